//! Finds the accounts that are in the state trie although they hold nothing.
//!
//! Answers call such an account absent. But state roots count it, and before EIP-161 a call to it
//! costs less gas than a call to an absent one, so audits and execution need to know.
//!
//! The `gap` table lists the empty accounts of the base state, and `empty_account` records each
//! later block that made or removed one. Traces show neither, so any later change in the account's
//! history is also taken to end its emptiness.

use alloy_primitives::Address;

use super::{Cursor, Snapshot, until_error};
use crate::Result;
use crate::schema::body::{decode_is_empty, empty_account_key};
use crate::schema::doubt::{self, GapRecord};
use crate::schema::encoding::Decoder;
use crate::schema::{EMPTY_ACCOUNT, GAP, HISTORY, entry};
use crate::types::narrow_block;

impl Cursor<'_> {
    /// The address's newest record in `empty_account` up to `block`: the record's block, and
    /// whether that block left the account empty.
    fn last_emptiness(&mut self, address: Address, block: u32) -> Result<Option<(u32, bool)>> {
        if !self.txn.has(EMPTY_ACCOUNT) {
            return Ok(None);
        }
        // The longer key sorts just after the record for `block`.
        let mut just_after = [0; 25];
        just_after[..24].copy_from_slice(&empty_account_key(address, block));
        let found = self.table(EMPTY_ACCOUNT)?.before(&just_after)?;
        let own = found.and_then(|(key, value)| Some((key.strip_prefix(&address.0.0)?, value)));
        own.map(|(block, value)| Ok((Decoder(block).u32()?, decode_is_empty(value)?))).transpose()
    }

    fn is_empty_in_base_state(&mut self, address: Address) -> Result<bool> {
        Ok(self.meta.totals.empty_accounts > 0
            && self.stored(GAP, &doubt::empty_account_key(address))?.is_some())
    }

    /// Whether an account that holds nothing after `block` is in the state trie all the same.
    pub(crate) fn is_in_trie(&mut self, address: Address, block: u64) -> Result<bool> {
        // The first block in which a change would have ended the account's emptiness.
        let since = match self.last_emptiness(address, narrow_block(block)?)? {
            Some((recorded, true)) => u64::from(recorded) + 1,
            None if self.is_empty_in_base_state(address)? => 0,
            _ => return Ok(false),
        };
        let change = self.first_entry(HISTORY, address.as_slice(), since)?;
        Ok(change.is_none_or(|change| u64::from(entry::block(change)) > block))
    }
}

impl Snapshot {
    /// Each address that has a record in `empty_account`, once.
    fn ever_empty(&self) -> Result<impl Iterator<Item = Result<Address>> + '_> {
        let records = self.txn.has(EMPTY_ACCOUNT).then(|| self.txn.cursor(EMPTY_ACCOUNT));
        let (mut records, mut last) = (records.transpose()?, None);
        Ok(until_error(move || {
            while let Some(Some((key, _))) = records.as_mut().map(|it| it.next()).transpose()? {
                let address = Decoder(key).address()?;
                if last.replace(address) != Some(address) {
                    return Ok(Some(address));
                }
            }
            Ok(None)
        }))
    }

    /// The empty accounts in the state trie after `block`, which may be the last pruned one.
    pub(crate) fn empty_accounts(
        &self,
        block: u64,
    ) -> Result<impl Iterator<Item = Result<Address>> + '_> {
        let of_base =
            self.gap_records(GapRecord::EmptyAccount, |key, _| Decoder(key).address().map(Some));
        let of_base = of_base?.map(|address| address.map(|address| (address, true)));
        let later = self.ever_empty()?.map(|address| address.map(|address| (address, false)));
        let (mut candidates, mut cursor) = (of_base.chain(later), self.cursor());
        Ok(until_error(move || {
            while let Some((address, is_of_base)) = candidates.next().transpose()? {
                // An address can be among the candidates from both tables.
                let is_repeat = !is_of_base && cursor.is_empty_in_base_state(address)?;
                if !is_repeat
                    && cursor.is_in_trie(address, block)?
                    && cursor.account_before(address, block + 1)?.exists != Some(true)
                {
                    return Ok(Some(address));
                }
            }
            Ok(None)
        }))
    }
}
