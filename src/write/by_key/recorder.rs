//! Appends events to the runs of accounts and slots.
//!
//! For each subject, the recorder takes the open run out of its pack, appends the new events, and
//! puts it back. A run that has become full is closed under the key of its last block, and a new
//! open run begins. Each event is also passed to a `ChangeListBatch`, which builds the change
//! lists.
//!
//! Subjects must come in key order, because each table is rewritten in a single pass. The events
//! come from `Writer::perform`, or from an upgrade.

use alloy_primitives::Address;

use super::editor::PackEditor;
use super::lists::ChangeListBatch;
use crate::Result;
use crate::kv::PutMode;
use crate::schema::account_run::AccountRunBuilder;
use crate::schema::changeset::AccountBefore;
use crate::schema::encoding::{Decoder, Word};
use crate::schema::entry::{self, Entry};
use crate::schema::pack::PackKey;
use crate::schema::slot::SlotKey;
use crate::schema::slot_run::{SlotEvent, SlotRun, SlotRunBuilder};
use crate::schema::{ACCOUNT_RUNS, SLOT_LIFECYCLE, SLOT_RUNS};
use crate::write::Writer;
use crate::write::effects::Recorder;

pub(crate) struct RunRecorder {
    /// Edits `account_runs`, whose subjects are 20-byte addresses.
    accounts: PackEditor<20>,
    /// Edits `slot_runs`, whose subjects are an address and a 32-byte slot.
    slots: PackEditor<52>,
    /// The account whose open run has been taken out of its pack and is in `account_run`.
    address: Option<Address>,
    account_run: AccountRunBuilder,
    /// The slot whose open run is in `slot_run`, and its value after the events so far.
    slot: Option<(SlotKey, Word)>,
    slot_run: SlotRunBuilder,
    batch: ChangeListBatch,
    scratch: Vec<u8>,
}

impl RunRecorder {
    /// `memory` is the number of bytes in which the change lists may be sorted.
    pub fn new(memory: usize) -> Self {
        Self {
            accounts: PackEditor::new(ACCOUNT_RUNS),
            slots: PackEditor::new(SLOT_RUNS),
            address: None,
            account_run: AccountRunBuilder::default(),
            slot: None,
            slot_run: SlotRunBuilder::default(),
            batch: ChangeListBatch::new(memory),
            scratch: Vec::new(),
        }
    }

    /// Leaves some free space in each pack. This is for a bulk load, which rewrites most packs and
    /// would otherwise leave them all full.
    pub fn leaving_room(self) -> Self {
        Self { accounts: self.accounts.leaving_room(), slots: self.slots.leaving_room(), ..self }
    }

    /// Writes out all that is buffered, ahead of a commit after which more addresses will follow.
    /// The change lists so far go to `pending`.
    pub fn pause(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        self.flush_runs(writer)?;
        self.batch.write_to_pending(&mut writer.txn)
    }

    /// Writes out all that is buffered, after the last address. If any change lists went to
    /// `pending`, the caller must still merge them with `merge_pending_lists`.
    pub fn finish(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        self.flush_runs(writer)?;
        self.batch.finish(&mut writer.txn)
    }

    fn flush_runs(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        self.end_slot(writer)?;
        self.end_account(writer)?;
        self.slots.flush(&mut writer.txn)?;
        self.accounts.flush(&mut writer.txn)
    }

    /// Makes `address` the current account, and takes its open run out of its pack.
    #[inline]
    fn select_account(&mut self, writer: &mut Writer<'_>, address: Address) -> Result<()> {
        if self.address == Some(address) {
            return Ok(());
        }
        self.end_account(writer)?;
        let open = PackKey::open(address.0.0);
        self.accounts.seek(&mut writer.txn, &open)?;
        let run = self.accounts.take(|key| *key == open)?;
        self.account_run.restart(run.map_or(&[], |(_, run)| run))?;
        self.batch.select_account(address, self.accounts.key_prefix_len(&open.subject));
        self.address = Some(address);
        Ok(())
    }

    /// Puts the current account's open run back.
    fn end_account(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        let run = &self.account_run.bytes;
        let Some(address) = self.address.take().filter(|_| !run.is_empty()) else { return Ok(()) };
        self.accounts.push(&mut writer.txn, &PackKey::open(address.0.0), run)
    }

    /// Finishes the previous slot, and takes the open run of `key` out of its pack.
    #[inline]
    fn begin_slot(&mut self, writer: &mut Writer<'_>, key: &SlotKey) -> Result<()> {
        self.end_slot(writer)?;
        self.select_account(writer, Decoder(key).address()?)?;
        let open = PackKey::open(*key);
        self.slots.seek(&mut writer.txn, &open)?;
        match self.slots.take(|key| *key == open)? {
            Some((_, run)) => self.slot_run.add_run(&SlotRun::parse(run, true)?),
            None => writer.meta.totals.slots += 1,
        }
        self.batch.select_slot(&key[20..], self.slots.key_prefix_len(key).saturating_sub(20));
        Ok(())
    }

    /// Puts the current slot's open run back, with its new value at the head.
    #[inline]
    fn end_slot(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        let Some((key, value)) = self.slot.take() else { return Ok(()) };
        self.slot_run.finish(Some(&value), &mut self.scratch);
        self.slots.push(&mut writer.txn, &PackKey::open(key), &self.scratch)
    }

    /// Stores the full run under its last block. Its creations and deletions are copied to
    /// `slot_lifecycle`, which lists those of every closed run.
    fn close_slot_run(&mut self, writer: &mut Writer<'_>, key: &SlotKey) -> Result<()> {
        let entries = &self.slot_run.entries;
        let last = entries.last().map_or(0, entry::block);
        let rare: Vec<Entry> = entries.iter().copied().filter(entry::is_lifecycle).collect();
        writer.txn.append_duplicates(PutMode::Anywhere, SLOT_LIFECYCLE, key, &rare)?;
        self.slot_run.finish(None, &mut self.scratch);
        self.slots.push(&mut writer.txn, &PackKey { subject: *key, last }, &self.scratch)
    }
}

impl Recorder for RunRecorder {
    #[inline]
    fn account(
        &mut self,
        writer: &mut Writer<'_>,
        address: Address,
        block: u32,
        before: &AccountBefore,
    ) -> Result<()> {
        self.select_account(writer, address)?;
        if self.account_run.is_full() {
            let key = PackKey { subject: address.0.0, last: self.account_run.block };
            self.accounts.push(&mut writer.txn, &key, &self.account_run.bytes)?;
            self.account_run.restart(&[])?;
        }
        self.account_run.push(block, before);
        self.batch.add_account(&mut writer.txn, block)
    }

    #[inline]
    fn slot(
        &mut self,
        writer: &mut Writer<'_>,
        key: &SlotKey,
        mut events: Decoder<'_>,
        value: Word,
    ) -> Result<()> {
        if self.slot.as_ref().is_none_or(|(current, _)| current != key) {
            self.begin_slot(writer, key)?;
        }
        self.slot = Some((*key, value));
        while !events.0.is_empty() {
            let event = SlotEvent::take(&mut events)?;
            if self.slot_run.is_full() {
                self.close_slot_run(writer, key)?;
            }
            self.slot_run.push(&event);
            self.batch.add_slot(&mut writer.txn, event.block())?;
        }
        Ok(())
    }
}
