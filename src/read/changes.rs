//! Lists what a range of blocks changed, block by block.
//!
//! Format 1 stores events in that order, in changesets. Format 2 stores them by key, and finds them
//! through each block's change list. The two cursors here hide that difference, and yield every
//! event. The public methods leave out the events that changed nothing, and add the values before
//! and after.

use std::ops::RangeInclusive;

use alloy_primitives::Address;

use super::changesets::ChangesetCursor;
use super::scan::until_error;
use super::{ChangeListCursor, ListedEvent, Snapshot};
use crate::schema::changeset::{AccountBefore, SlotBefore};
use crate::schema::encoding::Decoder;
use crate::schema::meta::Format;
use crate::schema::{ACCOUNT_CHANGES, STORAGE_CHANGES};
use crate::{AccountChange, Error, Result, SlotChange};

/// The source of events in block order, which depends on the index's format.
enum EventCursor<'t> {
    Changesets(ChangesetCursor<'t>),
    ChangeLists(Box<ChangeListCursor<'t>>),
}

impl<'t> EventCursor<'t> {
    fn new(snapshot: &'t Snapshot, blocks: RangeInclusive<u32>, of_slots: bool) -> Result<Self> {
        let table = if of_slots { STORAGE_CHANGES } else { ACCOUNT_CHANGES };
        Ok(match snapshot.meta.format {
            Format::One => Self::Changesets(ChangesetCursor::new(&snapshot.txn, table, blocks)?),
            Format::Two => {
                Self::ChangeLists(Box::new(ChangeListCursor::new(&snapshot.txn, blocks, of_slots)?))
            }
        })
    }
}

/// The account events of some blocks, by block and address, including those without an op.
pub(crate) struct AccountEventsByBlock<'t>(EventCursor<'t>);

impl<'t> AccountEventsByBlock<'t> {
    pub fn new(snapshot: &'t Snapshot, blocks: RangeInclusive<u32>) -> Result<Self> {
        EventCursor::new(snapshot, blocks, false).map(Self)
    }

    pub fn next(&mut self) -> Result<Option<(u32, Address, AccountBefore)>> {
        match &mut self.0 {
            EventCursor::Changesets(groups) => groups
                .next()?
                .map(|(block, address, body)| Ok((block, address, AccountBefore::decode(body)?)))
                .transpose(),
            EventCursor::ChangeLists(lists) => Ok(match lists.next()? {
                Some((block, address, ListedEvent::Account(before))) => {
                    Some((block, address, before))
                }
                _ => None,
            }),
        }
    }
}

/// The slot events of some blocks, by block, address and slot, including those without an op.
pub(crate) struct SlotEventsByBlock<'t> {
    source: EventCursor<'t>,
    /// In format 1, the block, address and unread slots of the current group.
    group: (u32, Address, Decoder<'t>),
}

impl<'t> SlotEventsByBlock<'t> {
    pub fn new(snapshot: &'t Snapshot, blocks: RangeInclusive<u32>) -> Result<Self> {
        Ok(Self {
            source: EventCursor::new(snapshot, blocks, true)?,
            group: (0, Address::ZERO, Decoder(&[])),
        })
    }

    pub fn next(&mut self) -> Result<Option<(u32, Address, SlotBefore)>> {
        while self.group.2.0.is_empty() {
            match &mut self.source {
                EventCursor::Changesets(groups) => match groups.next()? {
                    Some((block, address, body)) => self.group = (block, address, Decoder(body)),
                    None => return Ok(None),
                },
                EventCursor::ChangeLists(lists) => match lists.next()? {
                    Some((block, address, ListedEvent::Slot(before))) => {
                        return Ok(Some((block, address, before)));
                    }
                    Some(_) => {}
                    None => return Ok(None),
                },
            }
        }
        let (block, address, body) = &mut self.group;
        Ok(Some((*block, *address, SlotBefore::decode(body)?)))
    }
}

impl Snapshot {
    /// Checks that the changes of `blocks` can be listed, and narrows the range to 32 bits. Changes
    /// carry values, so both ends must be blocks whose state can be read.
    pub(crate) fn readable(&self, blocks: RangeInclusive<u64>) -> Result<RangeInclusive<u32>> {
        let span = self.meta.span()?;
        match span.check(*blocks.start())? {
            // Without a base state, the block before the first has known values, but no known
            // changes.
            start if start < span.first => Err(Error::Unknown {
                what: format!("what block {start} changed"),
                detail: format!(
                    ", which has only the state after that block; start at block {} or later",
                    span.first
                ),
            }),
            start => Ok(start..=span.check(*blocks.end())?),
        }
    }

    /// The accounts that `blocks` changed, by block and then by address, each with its values
    /// before and after.
    ///
    /// # Errors
    /// [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    /// [`Error::BelowOldest`] if a block is outside its range.
    ///
    /// [`Error::Unknown`] if the range starts at the block before the first of an index without a
    /// base state. The index has values for that block, but not its changes.
    pub fn changes(
        &self,
        blocks: RangeInclusive<u64>,
    ) -> Result<impl Iterator<Item = Result<AccountChange>> + '_> {
        let mut entries = AccountEventsByBlock::new(self, self.readable(blocks)?)?;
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

    /// The slots that `blocks` changed, by block, address and slot, each with its value before and
    /// after.
    ///
    /// # Errors
    /// As for [`changes`](Self::changes).
    pub fn storage_changes(
        &self,
        blocks: RangeInclusive<u64>,
    ) -> Result<impl Iterator<Item = Result<SlotChange>> + '_> {
        let mut entries = SlotEventsByBlock::new(self, self.readable(blocks)?)?;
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
