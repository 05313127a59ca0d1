//! What a range of blocks changed.

use std::ops::RangeInclusive;

use alloy_primitives::Address;

use super::Snapshot;
use super::scan::until_error;
use crate::kv::{self, Table, Txn};
use crate::schema::changeset::{AccountBefore, Chunk, SlotBefore};
use crate::schema::wire::Take;
use crate::schema::{ACCOUNT_CHANGES, STORAGE_CHANGES};
use crate::{AccountChange, Error, Result, SlotChange};

/// The groups of a changeset table, by block and then by address.
struct Groups<'t> {
    cursor: kv::Cursor<'t>,
    blocks: RangeInclusive<u32>,
    /// The block of `chunk`, once one is read.
    block: Option<u32>,
    chunk: Chunk<'t>,
    index: usize,
}

impl<'t> Groups<'t> {
    fn new(txn: &'t Txn, table: Table, blocks: RangeInclusive<u32>) -> Result<Self> {
        Ok(Self {
            cursor: txn.cursor(table)?,
            blocks,
            block: None,
            chunk: Chunk::default(),
            index: 0,
        })
    }

    fn next(&mut self) -> Result<Option<(u32, Address, &'t [u8])>> {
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
            let block = Take(key).u32()?;
            if block > *self.blocks.end() {
                return Ok(None);
            }
            (self.block, self.chunk, self.index) = (Some(block), Chunk::parse(chunk)?, 0);
        }
    }
}

/// Every account that some blocks recorded, changed or not.
pub(crate) struct AccountEntries<'t>(Groups<'t>);

impl<'t> AccountEntries<'t> {
    pub fn new(snapshot: &'t Snapshot, blocks: RangeInclusive<u32>) -> Result<Self> {
        Groups::new(&snapshot.txn, ACCOUNT_CHANGES, blocks).map(Self)
    }

    pub fn next(&mut self) -> Result<Option<(u32, Address, AccountBefore)>> {
        self.0
            .next()?
            .map(|(block, address, body)| Ok((block, address, AccountBefore::decode(body)?)))
            .transpose()
    }
}

/// Every slot that some blocks recorded, changed or not.
pub(crate) struct SlotEntries<'t> {
    groups: Groups<'t>,
    group: (u32, Address, Take<'t>),
}

impl<'t> SlotEntries<'t> {
    pub fn new(snapshot: &'t Snapshot, blocks: RangeInclusive<u32>) -> Result<Self> {
        Ok(Self {
            groups: Groups::new(&snapshot.txn, STORAGE_CHANGES, blocks)?,
            group: (0, Address::ZERO, Take(&[])),
        })
    }

    pub fn next(&mut self) -> Result<Option<(u32, Address, SlotBefore)>> {
        while self.group.2.0.is_empty() {
            let Some((block, address, body)) = self.groups.next()? else { return Ok(None) };
            self.group = (block, address, Take(body));
        }
        let (block, address, body) = &mut self.group;
        Ok(Some((*block, *address, SlotBefore::decode(body)?)))
    }
}

impl Snapshot {
    /// Changes carry values, so both ends must be blocks whose state can be read.
    pub(crate) fn readable(&self, blocks: RangeInclusive<u64>) -> Result<RangeInclusive<u32>> {
        let span = self.meta.span()?;
        match span.check(*blocks.start())? {
            // Without a base state, the state before the first block is known but not its changes.
            start if start < span.first => {
                Err(Error::Unknown { what: format!("what block {start} changed") })
            }
            start => Ok(start..=span.check(*blocks.end())?),
        }
    }

    /// The accounts that `blocks` changed, by block and then by address.
    pub fn changes(
        &self,
        blocks: RangeInclusive<u64>,
    ) -> Result<impl Iterator<Item = Result<AccountChange>> + '_> {
        let mut entries = AccountEntries::new(self, self.readable(blocks)?)?;
        let mut cursor = self.cursor();
        Ok(until_error(move || {
            while let Some((block, address, before)) = entries.next()? {
                let (Some(op), block) = (before.op, u64::from(block)) else { continue };
                let before = cursor.complete_account(address, block, before)?;
                let after = cursor.account_before(address, block + 1)?;
                return Ok(Some(AccountChange { block, address, op, before, after }));
            }
            Ok(None)
        }))
    }

    /// The slots that `blocks` changed, by block, address and slot.
    pub fn storage_changes(
        &self,
        blocks: RangeInclusive<u64>,
    ) -> Result<impl Iterator<Item = Result<SlotChange>> + '_> {
        let mut entries = SlotEntries::new(self, self.readable(blocks)?)?;
        let mut cursor = self.cursor();
        Ok(until_error(move || {
            while let Some((block, address, SlotBefore { slot, op, .. })) = entries.next()? {
                let (Some(op), block) = (op, u64::from(block)) else { continue };
                let before = cursor.slot_before(address, slot, block)?;
                let after = cursor.slot_before(address, slot, block + 1)?;
                return Ok(Some(SlotChange { block, address, slot, op, before, after }));
            }
            Ok(None)
        }))
    }
}
