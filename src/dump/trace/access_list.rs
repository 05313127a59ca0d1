//! EIP-7928 block access lists, as the execution APIs, geth, reth and Besu spell them in JSON.

use alloy_primitives::Address;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Trace, cell};
use crate::Field;
use crate::dump::ReadResult;
use crate::write::row::RowKind;

/// A value after the step `index`: 0 before the transactions, then each, then one after them.
#[derive(Deserialize)]
struct Written<'a> {
    #[serde(borrow, alias = "blockAccessIndex", alias = "block_access_index")]
    #[serde(alias = "txIndex", alias = "tx_index")]
    index: &'a RawValue,
    #[serde(alias = "postValue", alias = "post_value", alias = "newValue", alias = "new_value")]
    #[serde(alias = "postBalance", alias = "post_balance")]
    #[serde(alias = "postNonce", alias = "post_nonce", alias = "newNonce", alias = "new_nonce")]
    #[serde(alias = "code", alias = "newCode", alias = "new_code")]
    value: &'a RawValue,
}

#[derive(Deserialize)]
struct SlotWrites<'a> {
    #[serde(borrow, alias = "slot")]
    key: &'a RawValue,
    #[serde(alias = "slotChanges", alias = "slot_changes")]
    changes: Vec<Written<'a>>,
}

/// Go writes an empty list as `null`.
fn list<'a, T: Deserialize<'a>>(json: &'a [u8]) -> ReadResult<Vec<T>> {
    Ok(serde_json::from_slice::<Option<_>>(json)?.unwrap_or_default())
}

impl Trace {
    /// The highest step may be the one after the transactions, unless it moves a nonce: every
    /// transaction does that, and neither a withdrawal nor a system call.
    fn listed_step(&mut self, index: &RawValue, field: Field) -> ReadResult<u32> {
        let (step, steps) = (cell(index).step()?, &mut self.block.transaction_steps);
        *steps = 1..steps.end.max(step + u32::from(field == Field::Nonce));
        Ok(step)
    }

    /// Adds one of an account's lists of changes. An account that was only read has them empty.
    pub fn add_access_list(
        &mut self,
        address: Address,
        field: Field,
        json: &[u8],
    ) -> ReadResult<()> {
        self.next_step()?;
        if field == Field::Storage {
            for SlotWrites { key, changes } in list(json)? {
                for Written { index, value } in changes {
                    let step = self.listed_step(index, field)?;
                    self.block
                        .account_at(address, step)
                        .storage(cell(key).hex("slot")?, cell(value).hex("slot's value")?);
                }
            }
            return Ok(());
        }
        for Written { index, value } in list(json)? {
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
