//! What nodes reply about one block, turned into a [`Block`].

mod access_list;
mod prestate;
mod state_diff;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use alloy_primitives::{Address, B256, Bytes};
use serde_json::value::RawValue;

use super::Reading;
use super::cell::Cell;
use super::senders::{self, Party};
use crate::Block;
use crate::json::Text;
use crate::write::row::{Kind, Trust};

/// A block of a billion gas writes fewer values than this.
const MOST_STATEMENTS: usize = 1 << 20;
const MOST_CODE_BYTES: usize = 256 << 20;

/// An account's deletions in a block, since it was last deployed there.
#[derive(Clone, Debug, Default)]
#[cfg_attr(not(feature = "rpc"), allow(dead_code, reason = "only a node can deny one"))]
pub(crate) struct Deletion {
    first_step: u32,
    /// The slots that the deleting transactions touched. If the account lives, their new values
    /// are lost, and so are its balance and nonce.
    pub slots: BTreeSet<B256>,
}

/// Gathers the transactions of one block, in order.
pub(crate) struct Trace {
    pub block: Block,
    /// Tracers report a reverted or harmless `SELFDESTRUCT` as a deletion too. An account that
    /// still has its code after the block belongs in [`spared`](Self::spared).
    pub deletions: BTreeMap<Address, Deletion>,
    /// Those of an earlier reading's `deletions` that did not happen. Set it before adding any
    /// transaction, and the values before are all that is taken from them.
    pub spared: BTreeMap<Address, Deletion>,
    /// Accounts whose code is in doubt, unless a later step of the block states it.
    pub unsure_code: BTreeSet<Address>,
    /// A tracer's diff of some transaction was added, as opposed to an access list.
    pub is_traced: bool,
    transactions: u32,
    code_bytes: usize,
    /// The code last stated for each address. prestateTracer repeats it for every call.
    codes: HashMap<Address, Bytes>,
    /// The accounts whose nonce the current transaction raised.
    parties: Vec<Party>,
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
        block.trust = Trust::Traced;
        Self {
            block,
            deletions: BTreeMap::new(),
            spared: BTreeMap::new(),
            unsure_code: BTreeSet::new(),
            is_traced: false,
            transactions: 0,
            code_bytes: 0,
            codes: HashMap::new(),
            parties: Vec::new(),
        }
    }
}

impl Trace {
    /// Takes the step for the next transaction, or for something between two.
    pub fn next_step(&mut self) -> Reading<u32> {
        if self.block.len() > MOST_STATEMENTS
            || self.code_bytes > MOST_CODE_BYTES
            || self.transactions as usize > MOST_STATEMENTS
        {
            return Err(format!(
                "the block is over the limit of {MOST_STATEMENTS} values or {} MiB of code",
                MOST_CODE_BYTES >> 20
            )
            .into());
        }
        self.transactions += 1;
        Ok(self.transactions - 1)
    }

    fn code(&mut self, address: Address, step: u32, from: Bytes, to: Bytes) {
        if from == to && self.codes.get(&address) == Some(&to) {
            return;
        }
        self.code_bytes += from.len().max(to.len());
        self.codes.insert(address, to.clone());
        self.block.account_at(address, step).code_from(from, to);
    }

    fn deploy(&mut self, address: Address, step: u32) {
        self.deletions.remove(&address);
        self.block.account_at(address, step).mark(Kind::Deployed);
    }

    /// Destroys the account and says so, unless it is spared.
    fn delete(&mut self, address: Address, step: u32, slots: impl Iterator<Item = B256>) -> bool {
        let first = Deletion { first_step: step, ..Deletion::default() };
        self.deletions.entry(address).or_insert(first).slots.extend(slots);
        let is_real = self.spared.get(&address).is_none_or(|spared| step < spared.first_step);
        if is_real {
            self.block.account_at(address, step).destroy();
        }
        is_real
    }

    fn doubt_code(&mut self, address: Address) {
        self.unsure_code.insert(address);
        // The next transaction that shows the code settles the doubt, even with the same.
        self.codes.remove(&address);
    }

    fn end_transaction(&mut self, step: u32) {
        let mut parties = std::mem::take(&mut self.parties);
        for address in senders::unexplained(&parties) {
            self.block.account_at(address, step).mark(Kind::UnexplainedNonce);
            self.doubt_code(address);
        }
        parties.clear();
        (self.parties, self.is_traced) = (parties, true);
    }
}
