//! Erases all that was written together with an event.
//!
//! An event may come with a history entry, gaps, doubts, references to code and a change to the
//! account's record. Unwinding, pruning and rolling back all call this module for each event that
//! they remove, in every file format. The caller removes the event itself.

use alloy_primitives::Address;

use super::Writer;
use crate::kv::Table;
use crate::schema::account::{AccountRecord, InitialValue};
use crate::schema::changeset::{AccountBefore, SlotBefore};
use crate::schema::doubt::{self, DoubtKey};
use crate::schema::entry::{self, Entry};
use crate::schema::gap::{self, GapKey};
use crate::schema::{ACCOUNT, GAP, HISTORY, LIFECYCLE};
use crate::{Cursor, Doubt, Error, Field, Fields, Op, Result, Subject};

/// Which end of the index loses a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    /// The block is undone: the values before it come back.
    Newest,
    /// The block is forgotten: the values after it stay.
    Oldest,
}

impl Writer<'_> {
    /// Erases what came with the account's event in `block`. That must be the account's newest or
    /// oldest remaining event, as `end` says.
    pub(super) fn erase_account(
        &mut self,
        address: Address,
        block: u32,
        before: AccountBefore,
        end: End,
    ) -> Result<()> {
        let key = address.as_slice();
        self.touched.add(address);
        self.erase_gaps(address.into(), before.gaps, block)?;
        self.erase_doubts(address, block, end)?;
        if let Some(op) = before.op {
            self.erase_entry(HISTORY, key, entry::encode(op, block))?;
        }

        let unseen = AccountRecord::unseen(self.meta.has_base);
        let stored = self.txn.get(ACCOUNT, key)?.map(<[u8]>::to_vec);
        let old = stored.as_deref().map_or(Ok(unseen), AccountRecord::decode)?;
        let mut new = old;
        // An initial value goes with the block that showed it, at either end.
        let is_from_block = |initial: &mut InitialValue| initial.block == block;
        let [_, _, learned_code] = new
            .initial_values
            .each_mut()
            .map(|initial| initial.take_if(is_from_block).map(|initial| initial.value));
        let code = Field::Code as usize;
        if end == End::Newest {
            // Restore the account, and drop the references that this block added: to the code that
            // it showed first, and to the code that it set.
            new.state = before.state;
            new.zeroed_storage.take_if(|blank| blank.block == block);
            self.release_code(learned_code)?;
            self.release_code(old.state.fields[code].filter(|_| before.replaced_code))?;
        } else {
            self.release_code(
                before.state.fields[code].or(learned_code).filter(|_| before.replaced_code),
            )?;
        }

        // Without a base state, an account keeps its record for as long as it has a history.
        let keeps = new != unseen || !self.meta.has_base && self.txn.get(HISTORY, key)?.is_some();
        self.meta.totals.recount_account(
            stored.is_some() && old.state.may_exist(),
            keeps && new.state.may_exist(),
        );
        let mut record = Vec::new();
        new.encode(&mut record);
        self.replace_record(ACCOUNT, key, stored.as_deref(), keeps.then_some(&record))
    }

    /// Erases the gap that came with a slot's event, if any, and updates the count of slot changes.
    pub(super) fn erase_slot_event(
        &mut self,
        subject: Subject,
        block: u32,
        before: &SlotBefore,
    ) -> Result<()> {
        let changes = &mut self.meta.totals.storage_changes;
        *changes = changes.saturating_sub(before.op.is_some().into());
        self.erase_gaps(subject, before.gaps, block)
    }

    /// Deletes a history entry from `table`, and from `lifecycle` if it is a creation or deletion.
    pub(super) fn erase_entry(&mut self, table: Table, key: &[u8], entry: Entry) -> Result<()> {
        if entry::op(&entry) != Op::Update {
            self.txn.delete(LIFECYCLE, key, Some(&entry))?;
        }
        match self.txn.delete(table, key, Some(&entry))? {
            true => Ok(()),
            false => Err(Error::corrupt(format!(
                "the history of 0x{} lacks block {}",
                hex::encode(key),
                entry::block(&entry)
            ))),
        }
    }

    /// Deletes the subject's gaps in `fields` at `block`. A gap in code also releases both codes.
    fn erase_gaps(&mut self, subject: Subject, fields: Fields, block: u32) -> Result<()> {
        for field in fields.iter() {
            let key = GapKey::new(subject, field, block);
            if field == Field::Code
                && let Some(stored) = self.txn.get(GAP, key.bytes())?
            {
                let gap = gap::decode(key.bytes(), stored)?;
                [gap.known, gap.found]
                    .into_iter()
                    .try_for_each(|hash| self.release_code(Some(hash.into())))?;
            }
            self.txn.delete(GAP, key.bytes(), None)?;
        }
        Ok(())
    }

    /// Updates the account's doubts for the loss of `block`.
    ///
    /// Undoing the block deletes the doubts that it raised, and reopens those that it settled.
    /// Pruning it deletes the doubts that it settled, since they cover only older blocks.
    pub(super) fn erase_doubts(&mut self, address: Address, block: u32, end: End) -> Result<()> {
        let (mut cursor, block) = (Cursor::new(&self.txn, &self.meta), u64::from(block));
        if !cursor.has_doubts() {
            return Ok(());
        }
        let mut touched = Vec::new();
        for field in Field::ALL {
            let mut before = block + 1;
            while let Some(doubt) = cursor.previous_doubt(address, field, before)?
                && (doubt.block == block || doubt.until == Some(block))
            {
                touched.push(doubt);
                before = doubt.block;
            }
        }
        drop(cursor);
        for doubt in touched {
            let key = DoubtKey::of(&doubt);
            let is_void = match end {
                End::Newest => doubt.block == block,
                End::Oldest => doubt.until == Some(block),
            };
            if is_void {
                self.txn.delete(GAP, &key.0, None)?;
                self.meta.totals.doubts = self.meta.totals.doubts.saturating_sub(1);
            } else if end == End::Newest {
                let mut reopened = Vec::new();
                doubt::encode(&Doubt { until: None, ..doubt }, &mut reopened);
                self.txn.put(GAP, &key.0, &reopened)?;
            }
        }
        Ok(())
    }

    /// Replaces the record `old` with `new`, where `None` is no record, and updates the state's
    /// digest.
    pub(super) fn replace_record(
        &mut self,
        table: Table,
        key: &[u8],
        old: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<()> {
        if old == new {
            return Ok(());
        }
        if let Some(old) = old {
            self.meta.totals.remove_record(key, old);
        }
        let Some(new) = new else { return self.txn.delete(table, key, None).map(drop) };
        self.meta.totals.add_record(key, new);
        self.txn.put(table, key, new)
    }
}
