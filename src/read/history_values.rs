//! Adds the values before and after to each change of a history.
//!
//! A history entry has only a block and an op, so each value is a separate read. The reads share
//! one `Cursor`, which remembers its position in the runs.

use alloy_primitives::B256;

use super::{History, SlotEventsByBlock, until_error};
use crate::{AccountChange, Change, Op, Result, SlotChange};

impl<'s> History<'s> {
    /// The changes, each with the account before and after it.
    ///
    /// # Errors
    /// As for [`pages`](Self::pages).
    pub fn with_accounts(self) -> Result<impl Iterator<Item = Result<AccountChange>> + 's> {
        let (address, mut cursor) = (self.subject.address, self.snapshot.cursor());
        Ok(self.iter()?.map(move |change| {
            let Change { block, op } = change?;
            let before = cursor.account_before(address, block)?;
            let after = cursor.account_before(address, block + 1)?;
            Ok(AccountChange { block, address, op, before, after })
        }))
    }

    /// The changes of one slot of this history's account, each with the value before and after it.
    /// The range, op and direction apply to that slot's history.
    ///
    /// # Errors
    /// As for [`pages`](Self::pages).
    pub fn of_slot(self, slot: B256) -> Result<impl Iterator<Item = Result<SlotChange>> + 's> {
        let (address, mut cursor) = (self.subject.address, self.snapshot.cursor());
        Ok(Self { subject: (address, slot).into(), ..self }.iter()?.map(move |change| {
            let Change { block, op } = change?;
            let before = cursor.slot_before(address, slot, block)?;
            let after = cursor.slot_before(address, slot, block + 1)?;
            Ok(SlotChange { block, address, slot, op, before, after })
        }))
    }

    /// The changes of all the account's slots, by block and then by slot. The op applies to the
    /// slots' changes, and reversing affects only the order of the blocks.
    ///
    /// For each block that changed the account, this reads the block's slot changes up to those of
    /// the account, so it is slower than [`of_slot`](Self::of_slot).
    ///
    /// # Errors
    /// As for [`pages`](Self::pages).
    pub fn slot_changes(self) -> Result<impl Iterator<Item = Result<SlotChange>> + 's> {
        let (snapshot, address) = (self.snapshot, self.subject.address);
        // A change of a slot is also a change of its account, so the account's history has every
        // block that matters.
        let mut blocks = Self { subject: address.into(), op: None, ..self }.iter()?;
        let (mut cursor, mut entries) = (snapshot.cursor(), None::<SlotEventsByBlock<'s>>);
        Ok(until_error(move || {
            loop {
                let entry = entries.as_mut().map_or(Ok(None), SlotEventsByBlock::next)?;
                // A block's slots come in address order. Once they pass the account, go to the next
                // block.
                let Some((block, owner, event)) = entry.filter(|(_, owner, _)| *owner <= address)
                else {
                    let Some(Change { block, .. }) = blocks.next().transpose()? else {
                        return Ok(None);
                    };
                    entries = Some(SlotEventsByBlock::new(snapshot, block as u32..=block as u32)?);
                    continue;
                };
                let is_wanted = |op: &Op| owner == address && self.op.is_none_or(|it| it == *op);
                if let Some(op) = event.op.filter(is_wanted) {
                    let (block, slot) = (u64::from(block), event.slot);
                    let before = cursor.slot_before(address, slot, block)?;
                    let after = cursor.slot_before(address, slot, block + 1)?;
                    return Ok(Some(SlotChange { block, address, slot, op, before, after }));
                }
            }
        }))
    }
}
