//! Loading many blocks at once: an external sort, then one pass that appends to every table.

mod blocks;
mod headers;
mod load;
mod stage;
mod upgrade;

use std::sync::Arc;

pub(crate) use load::LoadPlan;
pub(crate) use stage::{Stage, StageWriter, clear_abandoned};

use crate::{Address, B256, ChainSpec, Fields, Gap, Progress};

/// The least memory that a load works with.
pub(crate) const LEAST_MEMORY: usize = 16 << 10;
pub(crate) const USUAL_MEMORY: usize = 1 << 30;

/// How to run a bulk load.
#[derive(Clone, Debug)]
#[must_use]
pub struct LoadOptions {
    pub(crate) memory: usize,
    pub(crate) strict: bool,
    pub(crate) keeps_transaction_hashes: bool,
    pub(crate) only: Option<Vec<Address>>,
    /// The chain that the caller says the input is of.
    chain_id: Option<u64>,
    pub(crate) chain: Option<ChainSpec>,
    pub(crate) progress: Arc<Progress>,
}

impl Default for LoadOptions {
    fn default() -> Self {
        Self {
            memory: USUAL_MEMORY,
            strict: false,
            keeps_transaction_hashes: true,
            only: None,
            chain_id: None,
            chain: None,
            progress: Arc::default(),
        }
    }
}

impl LoadOptions {
    /// 1 GiB of memory, and gaps allowed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Bytes to sort in, beyond which rows spill to disk. Execution also caches state in them.
    /// Less is taken where the address space is short.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: bytes.max(LEAST_MEMORY), ..self }
    }

    /// Makes a gap an error, and so a column or key of a native dump that means nothing.
    pub fn strict(self, strict: bool) -> Self {
        Self { strict, ..self }
    }

    /// Whether the transactions' hashes are kept where the input has them, as they are by default.
    /// They take about 34 bytes each.
    pub fn transaction_hashes(self, keep: bool) -> Self {
        Self { keeps_transaction_hashes: keep, ..self }
    }

    /// Has an empty index keep just these addresses, in this and every later write. Any other is
    /// unknown. An index that has blocks refuses a list that is not its own.
    pub fn only(self, addresses: impl IntoIterator<Item = Address>) -> Self {
        Self { only: Some(addresses.into_iter().collect()), ..self }
    }

    /// Names the chain that the input is of. What the load adds is committed together with
    /// [`set_chain`](crate::Database::set_chain), and a schedule in the files is passed over.
    pub fn chain(self, chain: ChainSpec) -> Self {
        Self { chain_id: chain.id, chain: Some(chain), ..self }
    }

    /// Lets another thread watch the load, and stop it.
    pub fn progress(self, progress: Arc<Progress>) -> Self {
        Self { progress, ..self }
    }
}

/// What a bulk load did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Summary {
    /// Blocks added, a base state included.
    pub blocks: u64,
    /// Blocks passed over because the index had them.
    pub skipped_blocks: u64,
    /// Account changes added.
    pub changes: u64,
    /// Slot changes added.
    pub storage_changes: u64,
    /// Gaps found.
    pub gaps: u64,
    /// The fields that have them.
    pub gap_fields: Fields,
    /// The one in the earliest block.
    pub first_gap: Option<Gap>,
    /// [`Doubt`](crate::Doubt)s raised.
    pub doubts: u64,
    /// Bytes that did not fit in memory while sorting.
    pub spilled_bytes: u64,
    /// Transactions executed.
    pub transactions: u64,
    /// The gas that they used.
    pub gas: u64,
    /// After a chain dump, the hash of the head. Consensus is not checked, so compare this with a
    /// source that you trust.
    pub head_hash: Option<B256>,
    /// What the caller should know about the input, a sentence each.
    pub warnings: Vec<String>,
}

#[cfg(feature = "execute")]
impl Summary {
    /// Adds what a later load of executed blocks did. Those have neither gaps nor doubts.
    pub(crate) fn add(&mut self, later: Self) {
        self.blocks += later.blocks;
        self.changes += later.changes;
        self.storage_changes += later.storage_changes;
        self.spilled_bytes += later.spilled_bytes;
        self.transactions += later.transactions;
        self.gas = self.gas.saturating_add(later.gas);
        self.head_hash = later.head_hash;
    }
}
