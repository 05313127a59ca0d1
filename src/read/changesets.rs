//! Format 1: past values in changesets, by block.

use std::ops::RangeInclusive;

use alloy_primitives::Address;

use super::Cursor;
use crate::kv::{self, Table, Txn};
use crate::schema::changeset::{self, AccountBefore, Chunk, SlotBefore};
use crate::schema::encoding::{Decoder, Word};
use crate::schema::slot::{self, SlotKey, SlotRecord};
use crate::schema::{ACCOUNT_CHANGES, STORAGE, STORAGE_CHANGES, STORAGE_HISTORY, checksum, entry};
use crate::{Error, Field, Result};

#[inline]
fn open<'t>(txn: &Txn, chunk: &'t [u8]) -> Result<Chunk<'t>> {
    checksum::require(!txn.affords_check() || Chunk::is_intact(chunk))?;
    Chunk::parse(chunk)
}

impl<'t> Cursor<'t> {
    #[inline]
    pub(super) fn slot_record(&mut self, key: &SlotKey) -> Result<Option<SlotRecord<'t>>> {
        self.stored(STORAGE, key)?.map(SlotRecord::decode).transpose()
    }

    /// A slot before `block`, as far as its own record and changes tell.
    pub(super) fn slot_in_changesets(&mut self, key: &SlotKey, block: u64) -> Result<Option<Word>> {
        let Some(record) = self.slot_record(key)? else { return Ok(None) };
        if let Some(first) = record.first_seen.filter(|first| block <= first.block.into()) {
            return Ok(first.before);
        }
        let next = match record.entries {
            Some(entries) => entries.get(entry::count_before(entries, block)),
            None => self.first_entry(STORAGE_HISTORY, key, block)?,
        };
        // A gap may have moved the value in a block that changed nothing.
        let gap = self.next_gap(slot::split_key(key)?.into(), Field::Storage, block)?;
        Ok(Some(
            match next.map(entry::block).into_iter().chain(gap.map(|gap| gap.block as u32)).min() {
                Some(next) => self.recorded_slot(next, key)?.value,
                None => record.value,
            },
        ))
    }

    /// The body that `block` recorded for the address that `subject` begins with.
    #[inline]
    fn recorded(&mut self, table: Table, block: u32, subject: &[u8]) -> Result<Option<&'t [u8]>> {
        let mut buffer = [0; 56];
        match self.table(table)?.at_or_after(changeset::key(&mut buffer, block, subject))? {
            Some((key, chunk)) if key.starts_with(&block.to_be_bytes()) => {
                open(self.txn, chunk)?.find(Decoder(subject).address()?)
            }
            _ => Ok(None),
        }
    }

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

/// The groups of a changeset table, by block and then by address.
pub(super) struct Groups<'t> {
    txn: &'t Txn,
    cursor: kv::Cursor<'t>,
    blocks: RangeInclusive<u32>,
    /// The block of `chunk`, once one is read.
    block: Option<u32>,
    chunk: Chunk<'t>,
    index: usize,
}

impl<'t> Groups<'t> {
    pub fn new(txn: &'t Txn, table: Table, blocks: RangeInclusive<u32>) -> Result<Self> {
        Ok(Self {
            txn,
            cursor: txn.cursor(table)?,
            blocks,
            block: None,
            chunk: Chunk::default(),
            index: 0,
        })
    }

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
