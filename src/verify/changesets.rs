//! The checks that only format 1 needs.
//!
//! Format 1 stores events by block, in changesets, and has the `storage` table for slots at the
//! head. These tables are not divided into ranges, so they are checked in the last phase, on one
//! thread. Each event gets the same checks from `events.rs` as in later formats.

use super::Verifier;
use crate::kv::KeyRange;
use crate::read::{AccountEventsByBlock, SlotEventsByBlock};
use crate::schema::changeset::ChangesetChunk;
use crate::schema::encoding::Decoder;
use crate::schema::slot::{self, SlotRecord};
use crate::schema::{ACCOUNT_CHANGES, STORAGE, STORAGE_CHANGES, STORAGE_HISTORY};
use crate::{Result, Seek, Subject};

impl Verifier<'_> {
    pub(super) fn check_changesets(&mut self) -> Result<()> {
        self.run("changesets", Self::check_chunks)?;
        self.run("history", |it| it.check_history(STORAGE_HISTORY, &KeyRange::default(), 0))?;
        self.run("storage", Self::check_storage)?;
        self.run("account_changes", Self::check_account_changes)?;
        self.run("storage_changes", Self::check_storage_changes)
    }

    fn check_chunks(&mut self) -> Result<()> {
        for table in [ACCOUNT_CHANGES, STORAGE_CHANGES] {
            let mut chunks = self.snapshot.txn.cursor(table)?;
            while let Some((key, chunk)) = chunks.next()? {
                let block = Decoder(key).u32()?;
                self.expect(ChangesetChunk::is_intact(chunk), || {
                    format!("{}: a changeset of block {block} fails its checksum", table.label())
                });
            }
        }
        Ok(())
    }

    fn check_account_changes(&mut self) -> Result<()> {
        let mut entries = AccountEventsByBlock::new(self.snapshot, 0..=u32::MAX)?;
        while let Some((block, address, before)) = entries.next()? {
            self.check_account_event(block, address, &before)?;
        }
        Ok(())
    }

    fn check_storage_changes(&mut self) -> Result<()> {
        let mut entries = SlotEventsByBlock::new(self.snapshot, 0..=u32::MAX)?;
        while let Some((block, address, before)) = entries.next()? {
            self.check_slot_event(block, address, &before)?;
            let subject = Subject::from((address, before.slot));
            let next = self.cursor.nearest_entry(Seek::forward(subject, block.into()))?;
            self.check_entry(subject, block, before.op, next);
        }
        Ok(())
    }

    /// Checks the slots at the head, and the short histories that are stored in their records.
    fn check_storage(&mut self) -> Result<()> {
        let mut found = self.snapshot.txn.entries(STORAGE_HISTORY)?;
        let mut records = self.snapshot.txn.cursor(STORAGE)?;
        while let Some((key, bytes)) = records.next()? {
            let subject = Subject::from(slot::split_key(key)?);
            let record = SlotRecord::decode(bytes)?;
            self.counts.totals.add_record(key, bytes);
            self.counts.find_live_slots(subject.address, (!record.value.is_zero()).into());
            let entries = record.entries.unwrap_or_default();
            self.progress.step(entries.len() as u64)?;
            found += entries.len() as u64;
            entries.iter().try_for_each(|listed| self.check_recorded(subject, listed))?;
        }
        let written = self.snapshot.meta.totals.storage_changes;
        self.expect(found == written, || {
            format!("the slot histories have {found} entries, but {written} were written")
        });
        Ok(())
    }
}
