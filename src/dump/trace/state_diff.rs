//! The `stateDiff` of `trace_replayBlockTransactions`.

use alloy_primitives::Address;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Trace, cell, key};
use crate::dump::Reading;
use crate::dump::cell::Cell;
use crate::dump::senders::{CodeSeen, Party};
use crate::json::Members;
use crate::schema::wire;
use crate::types::is_contract;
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
            self.add_delta(key(&address).address()?, step, &delta)?;
        }
        self.end_transaction(step);
        Ok(())
    }

    fn add_delta(&mut self, address: Address, step: u32, delta: &AccountDelta<'_>) -> Reading<()> {
        let mut balance = delta.balance.read(|cell| cell.amount("balance"))?;
        let (mut nonce, mut code) = (delta.nonce.read(Cell::nonce)?, delta.code.read(Cell::code)?);
        let mut slots = Vec::new();
        for (slot, delta) in delta.storage.iter().flat_map(|slots| &slots.0) {
            if let Some(shift) = delta.read(|cell| cell.hex("slot's value"))? {
                slots.push((key(slot).hex("slot")?, shift));
            }
        }
        match delta.balance {
            Delta::Added(_) => _ = self.block.account_at(address, step).mark(Kind::Born),
            Delta::Removed(_) if !self.delete(address, step, slots.iter().map(|slot| slot.0)) => {
                let slots = slots.iter_mut().map(|(_, shift)| shift);
                slots.chain(&mut balance).chain(&mut nonce).for_each(|(from, to)| *to = *from);
                code.iter_mut().for_each(|(from, to)| to.clone_from(from));
            }
            _ => {}
        }
        if code.as_ref().is_some_and(|(from, to)| from.is_empty() && is_contract(to)) {
            self.deploy(address, step);
        }
        if let Some((from, to)) = nonce.filter(|(from, to)| from < to) {
            self.parties.push(Party {
                address,
                nonce_rise: wire::u64_of(&to) - wire::u64_of(&from),
                balance_moved: balance.is_some_and(|(from, to)| from != to),
                code: code
                    .as_ref()
                    .map_or(CodeSeen::Nothing, |(from, to)| CodeSeen::of_change(from, to)),
            });
        }

        let mut account = self.block.account_at(address, step);
        for (kind, shift) in [(Kind::Balance, balance), (Kind::Nonce, nonce)] {
            if let Some((from, to)) = shift {
                account.value(kind, Some(from), to);
            }
        }
        for (slot, (from, to)) in slots {
            account.storage_from(slot, from, to);
        }
        if let Some((from, to)) = code {
            self.code(address, step, from.into(), to.into());
        }
        Ok(())
    }
}
