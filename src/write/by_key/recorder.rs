//! Adds events to the runs of accounts and slots, which must come in key order.

use alloy_primitives::Address;

use super::editor::Editor;
use super::lists::Batch;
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
    accounts: Editor<20>,
    slots: Editor<52>,
    /// Whose open run is out of its pack, and in the builder.
    address: Option<Address>,
    account_run: AccountRunBuilder,
    slot: Option<(SlotKey, Word)>,
    slot_run: SlotRunBuilder,
    batch: Batch,
    scratch: Vec<u8>,
}

impl RunRecorder {
    /// The blocks' lists are sorted in `memory`.
    pub fn new(memory: usize) -> Self {
        Self {
            accounts: Editor::new(ACCOUNT_RUNS),
            slots: Editor::new(SLOT_RUNS),
            address: None,
            account_run: AccountRunBuilder::default(),
            slot: None,
            slot_run: SlotRunBuilder::default(),
            batch: Batch::new(memory),
            scratch: Vec::new(),
        }
    }

    /// For a load, which rewrites most packs.
    pub fn leaving_room(self) -> Self {
        Self { accounts: self.accounts.leaving_room(), slots: self.slots.leaving_room(), ..self }
    }

    /// Readies a commit that more addresses will follow.
    pub fn pause(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        self.flush_runs(writer)?;
        self.batch.set_aside(&mut writer.txn)
    }

    /// Follows the last address. Lists that were set aside still have to be [filed](super::file_lists).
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

    #[inline]
    fn turn_to(&mut self, writer: &mut Writer<'_>, address: Address) -> Result<()> {
        if self.address == Some(address) {
            return Ok(());
        }
        self.end_account(writer)?;
        let open = PackKey::open(address.0.0);
        self.accounts.seek(&mut writer.txn, &open)?;
        let run = self.accounts.take(|key| *key == open)?;
        self.account_run.restart(run.map_or(&[], |(_, run)| run))?;
        self.batch.turn_to(address, self.accounts.needed_bytes(&open.subject));
        self.address = Some(address);
        Ok(())
    }

    fn end_account(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        let run = &self.account_run.bytes;
        let Some(address) = self.address.take().filter(|_| !run.is_empty()) else { return Ok(()) };
        self.accounts.push(&mut writer.txn, &PackKey::open(address.0.0), run)
    }

    #[inline]
    fn begin_slot(&mut self, writer: &mut Writer<'_>, key: &SlotKey) -> Result<()> {
        self.end_slot(writer)?;
        self.turn_to(writer, Decoder(key).address()?)?;
        let open = PackKey::open(*key);
        self.slots.seek(&mut writer.txn, &open)?;
        match self.slots.take(|key| *key == open)? {
            Some((_, run)) => self.slot_run.add_run(&SlotRun::parse(run, true)?),
            None => writer.meta.totals.slots += 1,
        }
        self.batch.turn_to_slot(&key[20..], self.slots.needed_bytes(key).saturating_sub(20));
        Ok(())
    }

    #[inline]
    fn end_slot(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        let Some((key, value)) = self.slot.take() else { return Ok(()) };
        self.slot_run.finish(Some(&value), &mut self.scratch);
        self.slots.push(&mut writer.txn, &PackKey::open(key), &self.scratch)
    }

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
        self.turn_to(writer, address)?;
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
