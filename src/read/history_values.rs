//! A history's changes, with the values on either side of each.

use alloy_primitives::B256;

use super::History;
use crate::{AccountChange, Change, Result, SlotChange};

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
}
