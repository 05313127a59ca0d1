//! Turns a node's description of one block's state changes into a [`Block`].
//!
//! The same code parses replies that were saved to files, for `dump::document`, and live replies,
//! for `rpc::follow`. There are three formats:
//!
//! - `state_diff` reads the `stateDiff` of `trace_replayBlockTransactions`.
//! - `prestate` reads the output of `prestateTracer` in diff mode.
//! - `access_list` reads EIP-7928 block access lists, and `access_reply` splits a live reply into
//!   its accounts.
//!
//! The first two are *tracers*. They describe one transaction at a time, with values before and
//! after, and both are parsed into the common form in `transaction`. They cannot show changes
//! outside transactions: block rewards, withdrawals, system calls and the DAO fork. An access list
//! includes such changes, but has no values before.
//!
//! A `Trace` collects the changes of one block. Each change gets a *step*, a number that orders it
//! within the block. The block's `transaction_steps` is the range of steps that are transactions,
//! from which each change's transaction index is derived.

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

/// The limit on the values, and on the steps, of one block, which is held in memory. Even a block
/// of a billion gas writes fewer values than this.
const MAX_BLOCK_VALUES: usize = 1 << 20;
/// The limit on the total size of the code in one block, for the same reason.
const MAX_BLOCK_CODE_BYTES: usize = 256 << 20;

/// Collects the changes of one block. Transactions must be added in order.
pub(crate) struct Trace {
    /// The changes so far. Its number is 0 until the caller sets it.
    pub block: Block,
    /// Accounts whose nonce rose without explanation, so that the tracer may have omitted an
    /// EIP-7702 delegation. Their code is in doubt unless a later step of the block states it.
    pub uncertain_code: BTreeSet<Address>,
    /// Whether a tracer's transaction has been added. It stays false for an access list.
    pub is_traced: bool,
    /// The number of steps handed out so far.
    steps: u32,
    /// The size of the code in `block`, to compare with `MAX_BLOCK_CODE_BYTES`.
    code_bytes: usize,
    /// The code last recorded for each address. `prestateTracer` repeats a contract's unchanged
    /// code in every transaction that changes the contract, and the repeats are dropped.
    codes: HashMap<Address, Bytes>,
}

/// Wraps a raw JSON value, so that it can be parsed as a number, an address or bytes.
fn cell(raw: &RawValue) -> Cell<'_> {
    Cell::of_json(raw.get().as_bytes())
}

/// Does the same for the name of an object's member.
fn key<'a>(name: &'a Text<'_>) -> Cell<'a> {
    Cell::Text(name.0.as_bytes())
}

impl Default for Trace {
    fn default() -> Self {
        let mut block = Block::new(0);
        block.provenance = Provenance::Traced;
        let (uncertain_code, codes) = Default::default();
        Self { block, uncertain_code, is_traced: false, steps: 0, code_bytes: 0, codes }
    }
}

impl Trace {
    /// Allocates the next step, for a transaction or for changes outside transactions. Fails if the
    /// block has outgrown its limits.
    pub fn next_step(&mut self) -> ReadResult<u32> {
        if self.block.len() > MAX_BLOCK_VALUES
            || self.code_bytes > MAX_BLOCK_CODE_BYTES
            || self.steps as usize > MAX_BLOCK_VALUES
        {
            return Err(format!(
                "the block is over the limit of {MAX_BLOCK_VALUES} values or {} MiB of code",
                MAX_BLOCK_CODE_BYTES >> 20
            )
            .into());
        }
        self.steps += 1;
        Ok(self.steps - 1)
    }

    /// Adds the block's next transaction, and marks each account whose nonce rose for no reason
    /// that the trace shows.
    pub fn add(&mut self, transaction: Transaction) -> ReadResult<()> {
        let (step, parties) = (self.next_step()?, transaction.parties());
        transaction
            .account_steps
            .into_iter()
            .for_each(|account_step| self.add_account_step(account_step, step));
        for address in senders::unexplained(&parties) {
            self.block.account_at(address, step).mark(RowKind::UnexplainedNonce);
            self.uncertain_code.insert(address);
            // The next transaction that shows this account's code settles the doubt, even if the
            // code is unchanged. So it must not be dropped as a repeat.
            self.codes.remove(&address);
        }
        let steps = &mut self.block.transaction_steps;
        *steps = if self.is_traced { steps.start } else { step }..step + 1;
        self.is_traced = true;
        Ok(())
    }

    /// Stops counting the diff that was added last as a transaction, so that its changes get no
    /// transaction index.
    ///
    /// Erigon appends a diff without a transaction hash for the block's withdrawals. If another
    /// diff follows, this one was not the last, and it counts as a transaction again.
    pub fn exclude_last_from_transactions(&mut self) {
        let steps = &mut self.block.transaction_steps;
        steps.end = steps.end.saturating_sub(1);
    }

    /// Records what one transaction did to one account: first its marks, and then its values.
    fn add_account_step(&mut self, account_step: AccountStep, step: u32) {
        let mut account = self.block.account_at(account_step.address, step);
        let marks = [
            (account_step.is_created, RowKind::Created),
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
