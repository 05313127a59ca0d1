//! What nodes reply about one block, turned into a [`Block`].

mod access_list;
#[cfg(feature = "rpc")]
mod access_reply;
mod prestate;
mod state_diff;
mod transaction;

use std::collections::{BTreeSet, HashMap};

use alloy_primitives::{Address, Bytes};
use serde_json::value::RawValue;

pub(crate) use self::transaction::{AccountStep, Transaction};
use super::cell::Cell;
use super::{ReadResult, senders};
use crate::Block;
use crate::json::Text;
use crate::write::row::{Provenance, RowKind};

/// A block of a billion gas writes fewer values than this.
const MOST_STATEMENTS: usize = 1 << 20;
const MOST_CODE_BYTES: usize = 256 << 20;

/// Gathers the transactions of one block, in order.
pub(crate) struct Trace {
    pub block: Block,
    /// Accounts whose code is in doubt, unless a later step of the block states it.
    pub unsure_code: BTreeSet<Address>,
    /// A tracer's diff of some transaction was added, as opposed to an access list.
    pub is_traced: bool,
    steps: u32,
    code_bytes: usize,
    /// The code last stated for each address. prestateTracer repeats it for every call.
    codes: HashMap<Address, Bytes>,
}

fn cell(raw: &RawValue) -> Cell<'_> {
    Cell::of_json(raw.get().as_bytes())
}

fn key<'a>(name: &'a Text<'_>) -> Cell<'a> {
    Cell::Text(name.0.as_bytes())
}

impl Default for Trace {
    fn default() -> Self {
        let mut block = Block::new(0);
        block.provenance = Provenance::Traced;
        let (unsure_code, codes) = Default::default();
        Self { block, unsure_code, is_traced: false, steps: 0, code_bytes: 0, codes }
    }
}

impl Trace {
    /// Takes the step for the next transaction, or for something between two.
    pub fn next_step(&mut self) -> ReadResult<u32> {
        if self.block.len() > MOST_STATEMENTS
            || self.code_bytes > MOST_CODE_BYTES
            || self.steps as usize > MOST_STATEMENTS
        {
            return Err(format!(
                "the block is over the limit of {MOST_STATEMENTS} values or {} MiB of code",
                MOST_CODE_BYTES >> 20
            )
            .into());
        }
        self.steps += 1;
        Ok(self.steps - 1)
    }

    /// Adds the next transaction.
    pub fn add(&mut self, transaction: Transaction) -> ReadResult<()> {
        let (step, parties) = (self.next_step()?, transaction.parties());
        transaction
            .account_steps
            .into_iter()
            .for_each(|account_step| self.add_scene(account_step, step));
        for address in senders::unexplained(&parties) {
            self.block.account_at(address, step).mark(RowKind::UnexplainedNonce);
            self.unsure_code.insert(address);
            // The next transaction that shows the code settles the doubt, even with the same.
            self.codes.remove(&address);
        }
        let steps = &mut self.block.transaction_steps;
        *steps = if self.is_traced { steps.start } else { step }..step + 1;
        self.is_traced = true;
        Ok(())
    }

    /// The diff last added may be no transaction's: Erigon appends one for the withdrawals.
    /// It counts as one again if another follows.
    pub fn doubt_last_transaction(&mut self) {
        let steps = &mut self.block.transaction_steps;
        steps.end = steps.end.saturating_sub(1);
    }

    fn add_scene(&mut self, account_step: AccountStep, step: u32) {
        let mut account = self.block.account_at(account_step.address, step);
        let marks = [
            (account_step.is_born, RowKind::Created),
            (account_step.deploys(), RowKind::Deployed),
            (account_step.is_deleted, RowKind::Destroyed),
        ];
        marks.into_iter().filter(|(holds, _)| *holds).for_each(|(_, kind)| _ = account.mark(kind));
        if let Some((from, to)) = account_step.balance {
            account.value(RowKind::Balance, from, to);
        }
        if let Some((from, to)) = account_step.nonce {
            account.nonce_from(from, to);
        }
        for (slot, from, to) in account_step.slots {
            account.storage_from(slot, from, to);
        }
        let Some((from, to)) = account_step.code else { return };
        if from != to || self.codes.get(&account_step.address) != Some(&to) {
            self.code_bytes += from.len().max(to.len());
            self.codes.insert(account_step.address, to.clone());
            account.code_from(from, to);
        }
    }
}
