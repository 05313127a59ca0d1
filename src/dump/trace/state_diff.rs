//! The `stateDiff` of `trace_replayBlockTransactions`.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Trace, cell, key};
use crate::dump::Reading;
use crate::dump::cell::Cell;
use crate::json::Members;
use crate::write::row::Kind;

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
    fn read<T: Default>(&self, read: impl Fn(Cell<'a>) -> Reading<T>) -> Reading<Option<(T, T)>> {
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

impl Trace {
    /// Adds the next transaction, given its `stateDiff`.
    pub fn add_state_diff(&mut self, json: &[u8]) -> Reading<()> {
        let step = self.next_step()?;
        let accounts: Option<Members<'_, AccountDelta<'_>>> = serde_json::from_slice(json)?;
        for (address, delta) in
            accounts.ok_or("the trace has no stateDiff; ask the node for [\"stateDiff\"]")?.0
        {
            let address = key(&address).address()?;
            let code = delta.code.read(Cell::code)?;
            let mut account = self.block.account_at(address, step);
            match delta.balance {
                Delta::Added(_) if code.as_ref().is_some_and(|(_, code)| !code.is_empty()) => {
                    _ = account.mark(Kind::Deployed)
                }
                Delta::Added(_) => _ = account.mark(Kind::Born),
                Delta::Removed(_) => _ = account.destroy(),
                Delta::Same | Delta::Changed { .. } => {}
            }
            if let Some((from, to)) = delta.balance.read(|cell| cell.amount("balance"))? {
                account.value(Kind::Balance, Some(from), to);
            }
            if let Some((from, to)) = delta.nonce.read(Cell::nonce)? {
                account.value(Kind::Nonce, Some(from), to);
            }
            for (slot, delta) in delta.storage.iter().flat_map(|slots| &slots.0) {
                if let Some((from, to)) = delta.read(|cell| cell.hex("slot's value"))? {
                    account.storage_from(key(slot).hex("slot")?, from, to);
                }
            }
            if let Some((from, to)) = code {
                self.code(address, step, from.into(), to.into());
            }
        }
        Ok(())
    }
}
