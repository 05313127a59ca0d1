//! Finds events in the changesets of format 1, where past values are stored by block.
//!
//! Reading a past value takes two steps there: the history gives the block of the next change, and
//! that block's changeset has the value before it. `runs` does the same job for later formats.

use std::ops::RangeInclusive;

use alloy_primitives::Address;

use super::Cursor;
use crate::kv::{self, Table, Txn};
use crate::schema::changeset::{self, AccountBefore, ChangesetChunk, SlotBefore};
use crate::schema::encoding::{Decoder, Word};
use crate::schema::slot::{self, SlotKey, SlotRecord};
use crate::schema::{ACCOUNT_CHANGES, STORAGE, STORAGE_CHANGES, STORAGE_HISTORY, checksum, entry};
use crate::{Error, Field, Result};

/// Parses a chunk, and verifies its checksum if the transaction still allows for that.
#[inline]
fn open<'t>(txn: &Txn, chunk: &'t [u8]) -> Result<ChangesetChunk<'t>> {
    checksum::require(!txn.affords_check() || ChangesetChunk::is_intact(chunk))?;
    ChangesetChunk::parse(chunk)
}

impl<'t> Cursor<'t> {
    #[inline]
    pub(super) fn slot_record(&mut self, key: &SlotKey) -> Result<Option<SlotRecord<'t>>> {
        self.stored(STORAGE, key)?.map(SlotRecord::decode).transpose()
    }

    /// A slot just before `block`, going only by its own record and events. `None` means that it
    /// has no record, or that its value was unknown then.
    pub(super) fn slot_in_changesets(&mut self, key: &SlotKey, block: u64) -> Result<Option<Word>> {
        let Some(record) = self.slot_record(key)? else { return Ok(None) };
        if let Some(first) = record.first_seen.filter(|first| block <= first.block.into()) {
            return Ok(first.before);
        }
        let next = match record.entries {
            Some(entries) => entries.get(entry::count_before(entries, block)),
            None => self.first_entry(STORAGE_HISTORY, key, block)?,
        };
        // A gap may have moved the value in a block that changed nothing, and so is not in the
        // history. The next event is the earlier of the next change and the next gap.
        let gap = self.next_gap(slot::split_key(key)?.into(), Field::Storage, block)?;
        Ok(Some(
            match next.map(entry::block).into_iter().chain(gap.map(|gap| gap.block as u32)).min() {
                Some(next) => self.recorded_slot(next, key)?.value,
                None => record.value,
            },
        ))
    }

    /// Finds the chunk of `block` that can hold `subject`, an address or a slot key, and returns
    /// the body of that address's group in it.
    #[inline]
    fn recorded(&mut self, table: Table, block: u32, subject: &[u8]) -> Result<Option<&'t [u8]>> {
        let mut buffer = [0; changeset::MAX_KEY_LEN];
        match self.table(table)?.at_or_after(changeset::key(&mut buffer, block, subject))? {
            Some((key, chunk)) if key.starts_with(&block.to_be_bytes()) => {
                open(self.txn, chunk)?.find(Decoder(subject).address()?)
            }
            _ => Ok(None),
        }
    }

    /// The account's event in `block`, if it has one.
    #[inline]
    pub(super) fn account_in_changeset(
        &mut self,
        block: u32,
        address: Address,
    ) -> Result<Option<AccountBefore>> {
        self.recorded(ACCOUNT_CHANGES, block, address.as_slice())?
            .map(AccountBefore::decode)
            .transpose()
    }

    /// The slot's event in `block`, which must exist.
    pub(crate) fn recorded_slot(&mut self, block: u32, key: &SlotKey) -> Result<SlotBefore> {
        let (address, slot) = slot::split_key(key)?;
        let mut body = Decoder(self.recorded(STORAGE_CHANGES, block, key)?.unwrap_or_default());
        while !body.0.is_empty() {
            let before = SlotBefore::decode(&mut body)?;
            if before.slot == slot {
                return Ok(before);
            }
        }
        Err(Error::corrupt(format!(
            "block {block} has no changeset for slot {slot} of {address:#x}"
        )))
    }
}

/// A cursor over the groups that a changeset table has for some blocks, by block and then by
/// address.
pub(super) struct ChangesetCursor<'t> {
    txn: &'t Txn,
    cursor: kv::Cursor<'t>,
    blocks: RangeInclusive<u32>,
    /// The block of `chunk`, once one is read.
    block: Option<u32>,
    chunk: ChangesetChunk<'t>,
    /// The next group of `chunk`.
    index: usize,
}

impl<'t> ChangesetCursor<'t> {
    pub fn new(txn: &'t Txn, table: Table, blocks: RangeInclusive<u32>) -> Result<Self> {
        Ok(Self {
            txn,
            cursor: txn.cursor(table)?,
            blocks,
            block: None,
            chunk: ChangesetChunk::default(),
            index: 0,
        })
    }

    /// The block, address and body of the next group.
    pub fn next(&mut self) -> Result<Option<(u32, Address, &'t [u8])>> {
        loop {
            let found = match self.block {
                Some(block) if self.index < self.chunk.len() => {
                    let (address, body) = self.chunk.group(self.index)?;
                    self.index += 1;
                    return Ok(Some((block, address, body)));
                }
                Some(_) => self.cursor.next()?,
                None => self.cursor.at_or_after(&self.blocks.start().to_be_bytes())?,
            };
            let Some((key, chunk)) = found else { return Ok(None) };
            let block = Decoder(key).u32()?;
            if block > *self.blocks.end() {
                return Ok(None);
            }
            (self.block, self.chunk, self.index) = (Some(block), open(self.txn, chunk)?, 0);
        }
    }
}
