//! A history's changes, with the values on either side of each.

use alloy_primitives::B256;

use super::{History, SlotEntries, until_error};
use crate::{AccountChange, Change, Op, Result, SlotChange};

impl<'s> History<'s> {
    /// The changes, each with the account before and after it.
    pub fn with_accounts(self) -> Result<impl Iterator<Item = Result<AccountChange>> + 's> {
        let (address, mut cursor) = (self.subject.address, self.snapshot.cursor());
        Ok(self.iter()?.map(move |change| {
            let Change { block, op } = change?;
            let before = cursor.account_before(address, block)?;
            let after = cursor.account_before(address, block + 1)?;
            Ok(AccountChange { block, address, op, before, after })
        }))
    }

    /// In place of the subject's changes, those of one of its account's slots, each with the value
    /// before and after it.
    pub fn of_slot(self, slot: B256) -> Result<impl Iterator<Item = Result<SlotChange>> + 's> {
        let (address, mut cursor) = (self.subject.address, self.snapshot.cursor());
        Ok(Self { subject: (address, slot).into(), ..self }.iter()?.map(move |change| {
            let Change { block, op } = change?;
            let before = cursor.slot_before(address, slot, block)?;
            let after = cursor.slot_before(address, slot, block + 1)?;
            Ok(SlotChange { block, address, slot, op, before, after })
        }))
    }

    /// The changes of all the account's slots, by block and then by slot. Of each block that changed
    /// the account, it reads the list of slots as far as that account.
    pub fn slot_changes(self) -> Result<impl Iterator<Item = Result<SlotChange>> + 's> {
        let (snapshot, address) = (self.snapshot, self.subject.address);
        let mut blocks = Self { subject: address.into(), op: None, ..self }.iter()?;
        let (mut cursor, mut entries) = (snapshot.cursor(), None::<SlotEntries<'s>>);
        Ok(until_error(move || {
            loop {
                let entry = entries.as_mut().map_or(Ok(None), SlotEntries::next)?;
                let Some((block, owner, event)) = entry.filter(|(_, owner, _)| *owner <= address)
                else {
                    let Some(Change { block, .. }) = blocks.next().transpose()? else {
                        return Ok(None);
                    };
                    entries = Some(SlotEntries::new(snapshot, block as u32..=block as u32)?);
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
