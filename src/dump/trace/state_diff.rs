//! The `stateDiff` of `trace_replayBlockTransactions`.

use alloy_primitives::{Address, Bytes};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{AccountStep, Transaction, cell, key};
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::json::Members;

#[derive(Default, Deserialize)]
enum Delta<'a> {
    #[default]
    #[serde(rename = "=")]
    Same,
    #[serde(rename = "+", borrow)]
    Added(&'a RawValue),
    #[serde(rename = "-")]
    Removed(&'a RawValue),
    #[serde(rename = "*")]
    Changed { from: &'a RawValue, to: &'a RawValue },
}

impl<'a> Delta<'a> {
    /// The values before and after, unless they are the same and not given.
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
            is_born: matches!(self.balance, Delta::Added(_)),
            is_deleted: matches!(self.balance, Delta::Removed(_)),
        })
    }
}
