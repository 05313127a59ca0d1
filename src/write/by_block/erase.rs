//! Takes changesets off either end of their tables.

use alloy_primitives::Address;

use crate::Result;
use crate::kv::Table;
use crate::schema::changeset::{AccountBefore, ChangesetChunk, SlotBefore};
use crate::schema::encoding::{Decoder, malformed};
use crate::schema::entry::{self, Entry};
use crate::schema::slot::{self, INLINE_ENTRIES, SlotKey, SlotRecord};
use crate::schema::{ACCOUNT_CHANGES, LIFECYCLE, STORAGE, STORAGE_CHANGES, STORAGE_HISTORY};
use crate::write::Writer;
use crate::write::erase::End;

/// Slots go first, so that none outlasts its account's entry.
const CHANGESETS: [Table; 2] = [STORAGE_CHANGES, ACCOUNT_CHANGES];

impl Writer<'_> {
    /// Undoes whole blocks down to `target`, or until `budget` entries are gone.
    /// Gives the block that is the head then.
    pub(in crate::write) fn unwind_changesets(
        &mut self,
        target: u32,
        budget: usize,
    ) -> Result<u32> {
        let mut erased = 0;
        loop {
            // A block that records a slot records its account too.
            let newest = self.end_block(ACCOUNT_CHANGES, End::Newest)?;
            match newest.filter(|block| *block > target) {
                None => return Ok(target),
                Some(block) if erased >= budget => return Ok(block),
                Some(_) => {}
            }
            for table in CHANGESETS {
                while self.end_block(table, End::Newest)? == newest {
                    erased += self.erase_end(table, End::Newest)?;
                }
            }
        }
    }

    /// Erases about `budget` of the entries before `oldest`. Says whether none is left.
    pub(in crate::write) fn prune_changesets(
        &mut self,
        oldest: u32,
        budget: usize,
    ) -> Result<bool> {
        let mut erased = 0;
        for table in CHANGESETS {
            while self.end_block(table, End::Oldest)?.is_some_and(|block| block < oldest) {
                if erased >= budget {
                    return Ok(false);
                }
                erased += self.erase_end(table, End::Oldest)?;
            }
        }
        Ok(true)
    }

    /// The block at one end of a table that is keyed by block.
    fn end_block(&self, table: Table, end: End) -> Result<Option<u32>> {
        self.end_pair(table, end)?.map(|(key, _)| Decoder(key).u32()).transpose()
    }

    fn end_pair(&self, table: Table, end: End) -> Result<Option<crate::kv::Pair<'_>>> {
        let mut cursor = self.txn.cursor(table)?;
        if end == End::Newest { cursor.last() } else { cursor.next() }
    }

    /// Erases the record at one end of a changeset table. Gives its entry count.
    fn erase_end(&mut self, table: Table, end: End) -> Result<usize> {
        let Some((key, value)) =
            self.end_pair(table, end)?.map(|(key, value)| (key.to_vec(), value.to_vec()))
        else {
            return Ok(0);
        };
        // Callers would come back to a damaged key for ever.
        self.txn.delete(table, &key, None)?.then_some(()).ok_or_else(malformed)?;
        let (block, chunk, mut erased) = (Decoder(&key).u32()?, ChangesetChunk::parse(&value)?, 0);
        for index in 0..chunk.len() {
            let (address, body) = chunk.group(index)?;
            if table.id == ACCOUNT_CHANGES.id {
                self.erase_account(address, block, AccountBefore::decode(body)?, end)?;
                erased += 1;
                continue;
            }
            let mut body = Decoder(body);
            while !body.0.is_empty() {
                self.erase_slot(address, block, SlotBefore::decode(&mut body)?, end)?;
                erased += 1;
            }
        }
        Ok(erased)
    }

    fn erase_slot(
        &mut self,
        address: Address,
        block: u32,
        before: SlotBefore,
        end: End,
    ) -> Result<()> {
        let key = slot::key(address, before.slot);
        self.erase_slot_event((address, before.slot).into(), block, &before)?;
        let stored = self.txn.get(STORAGE, &key)?.map(<[u8]>::to_vec);
        let old = stored.as_deref().map_or(Ok(SlotRecord::EMPTY), SlotRecord::decode)?;

        let mut entries = old.entries.map(<[Entry]>::to_vec);
        if let Some(op) = before.op {
            match &mut entries {
                Some(entries) => entries.retain(|entry| entry::block(entry) != block),
                None => {
                    self.erase_entry(STORAGE_HISTORY, &key, entry::encode(op, block))?;
                    entries = self.take_short_history(&key)?;
                }
            }
        }
        let mut new = SlotRecord { entries: entries.as_deref(), ..old };
        let was_first = new.first_seen.take_if(|first| first.block == block).is_some();
        if end == End::Newest {
            new.value = before.value;
        }
        let is_void = was_first && end == End::Newest || self.meta.has_base && new.is_empty();
        let mut record = Vec::new();
        new.encode(&mut record);
        self.replace_record(STORAGE, &key, stored.as_deref(), (!is_void).then_some(&record))
    }

    /// Takes a slot's history out of `storage_history`, if it fits its record again.
    fn take_short_history(&mut self, key: &SlotKey) -> Result<Option<Vec<Entry>>> {
        let mut cursor = self.txn.cursor(STORAGE_HISTORY)?;
        let mut entries = Vec::new();
        if let Some(first) = cursor.get(key)? {
            if cursor.duplicates()? > INLINE_ENTRIES as u64 {
                return Ok(None);
            }
            cursor.for_each_page(first, |page| {
                entry::many(page).map(|page| entries.extend_from_slice(page))
            })?;
        }
        drop(cursor);
        self.txn.delete(STORAGE_HISTORY, key, None)?;
        self.txn.delete(LIFECYCLE, key, None)?;
        Ok(Some(entries))
    }
}
