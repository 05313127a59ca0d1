//! EIP-7928 block access lists, in the JSON shape of the execution APIs.

use alloy_primitives::Address;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Trace, cell};
use crate::Field;
use crate::dump::Reading;
use crate::write::row::Kind;

/// A value after the step `index`: 0 before the transactions, then each, then one after them.
#[derive(Deserialize)]
struct Written<'a> {
    #[serde(borrow)]
    index: &'a RawValue,
    #[serde(alias = "code")]
    value: &'a RawValue,
}

#[derive(Deserialize)]
struct SlotWrites<'a> {
    #[serde(borrow)]
    key: &'a RawValue,
    changes: Vec<Written<'a>>,
}

impl Trace {
    /// Adds one of an account's lists of changes. An account that was only read has them empty.
    pub fn add_access_list(&mut self, address: Address, field: Field, json: &[u8]) -> Reading<()> {
        self.next_step()?;
        if field == Field::Storage {
            for SlotWrites { key, changes } in serde_json::from_slice::<Vec<_>>(json)? {
                for Written { index, value } in changes {
                    self.block
                        .account_at(address, cell(index).step()?)
                        .storage(cell(key).hex("slot")?, cell(value).hex("slot's value")?);
                }
            }
            return Ok(());
        }
        for Written { index, value } in serde_json::from_slice::<Vec<_>>(json)? {
            let mut account = self.block.account_at(address, cell(index).step()?);
            match field {
                Field::Balance => {
                    account.value(Kind::Balance, None, cell(value).amount("balance")?)
                }
                Field::Nonce => account.value(Kind::Nonce, None, cell(value).nonce()?),
                _ => {
                    account.code(cell(value).code().inspect(|code| self.code_bytes += code.len())?)
                }
            };
        }
        Ok(())
    }
}
