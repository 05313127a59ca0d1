//! Format 1's own checks: changesets, and the slots' records.

use super::Verifier;
use crate::Result;
use crate::read::{AccountEntries, SlotEntries};
use crate::schema::changeset::Chunk;
use crate::schema::slot::{self, SlotRecord};
use crate::schema::wire::Take;
use crate::schema::{ACCOUNT_CHANGES, STORAGE, STORAGE_CHANGES, STORAGE_HISTORY};

impl Verifier<'_> {
    pub(super) fn check_chunks(&mut self) -> Result<()> {
        for table in [ACCOUNT_CHANGES, STORAGE_CHANGES] {
            let mut chunks = self.snapshot.txn.cursor(table)?;
            while let Some((key, chunk)) = chunks.next()? {
                let block = Take(key).u32()?;
                self.expect(Chunk::is_intact(chunk), || {
                    format!("{}: a changeset of block {block} fails its checksum", table.label())
                });
            }
        }
        Ok(())
    }

    pub(super) fn check_account_changes(&mut self) -> Result<()> {
        let mut entries = AccountEntries::new(self.snapshot, 0..=u32::MAX)?;
        while let Some((block, address, before)) = entries.next()? {
            self.check_account_event(block, address, &before)?;
        }
        Ok(())
    }

    pub(super) fn check_storage_changes(&mut self) -> Result<()> {
        let mut entries = SlotEntries::new(self.snapshot, 0..=u32::MAX)?;
        while let Some((block, address, before)) = entries.next()? {
            self.check_slot_event(block, address, &before)?;
        }
        Ok(())
    }

    pub(super) fn check_storage(&mut self) -> Result<()> {
        let mut found = self.snapshot.txn.entries(STORAGE_HISTORY)?;
        let mut records = self.snapshot.txn.cursor(STORAGE)?;
        while let Some((key, bytes)) = records.next()? {
            let subject = slot::split_key(key)?.into();
            let entries = SlotRecord::decode(bytes)?.entries.unwrap_or_default();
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
