//! Parses the changes in an EIP-7928 block access list, as `eth_getBlockAccessList` returns it.
//!
//! The list has one object for each account that the block accessed:
//!
//! ```text
//! {"address": "0xaa..",
//!  "balanceChanges": [{"index": "0x1", "value": "0x4"}],
//!  "nonceChanges": [], "codeChanges": [],
//!  "storageChanges": [{"key": "0x01..", "changes": [{"index": "0x1", "value": "0x02.."}]}]}
//! ```
//!
//! The execution-apis schema, geth, reth and Besu spell the inner keys differently, and all their
//! spellings are accepted. Unlike a trace, the list includes withdrawals and system calls. It has
//! no values before, so it says nothing about the state before the block.

use alloy_primitives::Address;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Trace, cell};
use crate::Field;
use crate::dump::ReadResult;
use crate::write::row::RowKind;

/// One change of a field or a slot: its index in the block, and the value after it.
#[derive(Deserialize)]
struct IndexedChange<'a> {
    #[serde(borrow, alias = "blockAccessIndex", alias = "block_access_index")]
    #[serde(alias = "txIndex", alias = "tx_index")]
    index: &'a RawValue,
    #[serde(alias = "postValue", alias = "post_value", alias = "newValue", alias = "new_value")]
    #[serde(alias = "postBalance", alias = "post_balance")]
    #[serde(alias = "postNonce", alias = "post_nonce", alias = "newNonce", alias = "new_nonce")]
    #[serde(alias = "code", alias = "newCode", alias = "new_code")]
    value: &'a RawValue,
}

/// The changes of one slot.
#[derive(Deserialize)]
struct SlotChanges<'a> {
    #[serde(borrow, alias = "slot")]
    key: &'a RawValue,
    #[serde(alias = "slotChanges", alias = "slot_changes")]
    changes: Vec<IndexedChange<'a>>,
}

/// Parses an array. `null` counts as empty, because that is how Go writes an empty list.
fn list<'a, T: Deserialize<'a>>(json: &'a [u8]) -> ReadResult<Vec<T>> {
    Ok(serde_json::from_slice::<Option<_>>(json)?.unwrap_or_default())
}

impl Trace {
    /// Parses the index of a change, which serves as its step, and widens the range of steps that
    /// are known to be transactions.
    ///
    /// Index 0 is the system calls before the transactions, 1 to n are the n transactions, and n +
    /// 1 is what follows them. The list does not state n. So the highest index counts as a
    /// transaction only if a nonce changes there: every transaction changes a nonce, and neither a
    /// withdrawal nor a system call does.
    fn listed_step(&mut self, index: &RawValue, field: Field) -> ReadResult<u32> {
        let (step, steps) = (cell(index).step()?, &mut self.block.transaction_steps);
        *steps = 1..steps.end.max(step + u32::from(field == Field::Nonce));
        Ok(step)
    }

    /// Adds one account's changes of one field, where `json` is the value of a member such as
    /// `balanceChanges`. For an account that was only read, these arrays are empty.
    pub fn add_access_list(
        &mut self,
        address: Address,
        field: Field,
        json: &[u8],
    ) -> ReadResult<()> {
        // This only enforces the limits on the block. The steps come from the list itself.
        self.next_step()?;
        if field == Field::Storage {
            for SlotChanges { key, changes } in list(json)? {
                for IndexedChange { index, value } in changes {
                    let step = self.listed_step(index, field)?;
                    self.block
                        .account_at(address, step)
                        .storage(cell(key).hex("slot")?, cell(value).hex("slot's value")?);
                }
            }
            return Ok(());
        }
        for IndexedChange { index, value } in list(json)? {
            let step = self.listed_step(index, field)?;
            let mut account = self.block.account_at(address, step);
            match field {
                Field::Balance => {
                    account.value(RowKind::Balance, None, cell(value).amount("balance")?)
                }
                Field::Nonce => account.value(RowKind::Nonce, None, cell(value).nonce()?),
                _ => {
                    account.code(cell(value).code().inspect(|code| self.code_bytes += code.len())?)
                }
            };
        }
        Ok(())
    }
}
