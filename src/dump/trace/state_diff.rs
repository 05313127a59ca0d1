//! Parses the `stateDiff` of one transaction, from `trace_replayBlockTransactions`.
//!
//! The format comes from Parity, and Erigon, Nethermind, reth and anvil write it too. It maps each
//! address to the changes of its fields:
//!
//! ```text
//! {"0xaa..": {"balance": {"*": {"from": "0xa", "to": "0x4"}},
//!             "nonce": "=",
//!             "code": "=",
//!             "storage": {"0x01..": {"*": {"from": "0x00..", "to": "0x02.."}}}}}
//! ```
//!
//! It does not give the value of an unchanged field, and cannot show changes outside transactions.
//! anvil 1.7.1 also omits self-destructs and EIP-7702 delegations.

use alloy_primitives::{Address, Bytes};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{AccountStep, Transaction, cell, key};
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::json::Members;

/// The change of one field or slot.
#[derive(Default, Deserialize)]
enum Delta<'a> {
    /// Unchanged. The value is not given.
    #[default]
    #[serde(rename = "=")]
    Same,
    /// It did not exist before, and has this value after.
    #[serde(rename = "+", borrow)]
    Added(&'a RawValue),
    /// It had this value before, and does not exist after.
    #[serde(rename = "-")]
    Removed(&'a RawValue),
    #[serde(rename = "*")]
    Changed { from: &'a RawValue, to: &'a RawValue },
}

impl<'a> Delta<'a> {
    /// Parses the values before and after, or returns `None` for `Same`. A side that does not exist
    /// is zero or empty.
    fn read<T: Default>(
        &self,
        read: impl Fn(Cell<'a>) -> ReadResult<T>,
    ) -> ReadResult<Option<(T, T)>> {
        Ok(Some(match self {
            Self::Same => return Ok(None),
            Self::Added(to) => (T::default(), read(cell(to))?),
            Self::Removed(from) => (read(cell(from))?, T::default()),
            Self::Changed { from, to } => (read(cell(from))?, read(cell(to))?),
        }))
    }
}

#[derive(Deserialize)]
struct AccountDelta<'a> {
    #[serde(default, borrow)]
    balance: Delta<'a>,
    #[serde(default)]
    nonce: Delta<'a>,
    #[serde(default)]
    code: Delta<'a>,
    storage: Option<Members<'a, Delta<'a>>>,
}

impl Transaction {
    /// Parses the value of a `stateDiff` member. That is `null` if the request did not ask for it.
    pub fn of_state_diff(json: &[u8]) -> ReadResult<Self> {
        let accounts: Option<Members<'_, AccountDelta<'_>>> = serde_json::from_slice(json)?;
        let accounts =
            accounts.ok_or("the trace has no stateDiff; ask the node for [\"stateDiff\"]")?.0;
        let account_steps =
            accounts.iter().map(|(address, delta)| delta.read(key(address).address()?));
        Ok(Self {
            account_steps: account_steps.collect::<ReadResult<_>>()?,
            has_whole_accounts: false,
        })
    }
}

impl AccountDelta<'_> {
    fn read(&self, address: Address) -> ReadResult<AccountStep> {
        let mut slots = Vec::new();
        for (slot, delta) in self.storage.iter().flat_map(|slots| &slots.0) {
            if let Some((from, to)) = delta.read(|cell| cell.hex("slot's value"))? {
                slots.push((key(slot).hex("slot")?, from, to));
            }
        }
        let balance = self.balance.read(|cell| cell.amount("balance"))?;
        Ok(AccountStep {
            address,
            balance: balance.map(|(from, to)| (Some(from), to)),
            nonce: self.nonce.read(|cell| cell.number("nonce"))?,
            code: self.code.read(|cell| cell.code().map(Bytes::from))?,
            slots,
            // Every account has a balance, so its delta shows whether the account came or went.
            is_created: matches!(self.balance, Delta::Added(_)),
            is_deleted: matches!(self.balance, Delta::Removed(_)),
        })
    }
}
