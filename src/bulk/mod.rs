//! Bulk loading: adding many blocks at once, in bounded memory.
//!
//! A bulk load takes the write path that `crate::write` describes, and uses its terms. It differs
//! from applying blocks one by one in that it sorts the rows of the whole input first, on disk if
//! need be. Each table is then written in one pass, in key order.
//!
//! ```text
//!  input ─► Stage ─────────────► merge ─► fold ─► write ─► last commit
//!           sorts rows, code     └─ a thread each ──┘      code, headers
//!           and headers            many commit steps       and the new head
//! ```
//!
//! A load has two phases. While it *stages* the input, it holds the writer lock but writes nothing
//! to the tables, so an unreadable file leaves nothing to undo. It then *loads* the sorted rows in
//! *commit steps*, each of which covers a range of addresses. Readers see the old head until the
//! last commit.
//!
//! A *job* is a fingerprint of the input, the options and the index. If a load that has one is
//! stopped, a later load with the same job resumes it. Any other write rolls it back.
//!
//! - `blocks.rs` has `Database::bulk_load`, which stages a program's `Block`s. `crate::dump` and
//!   `crate::execute` stage their input themselves.
//! - `stage.rs` holds the sorters, and `stage/checkpoint.rs` saves them for resuming.
//! - `load.rs` folds and writes the sorted rows, with `load/pipe.rs` between its threads.
//! - `headers.rs` stages headers, bodies and fork schedules, and writes them in the last commit.
//! - `upgrade.rs` converts an index of format 1, with the same sorter and commit steps.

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
pub(crate) const MIN_MEMORY: usize = 16 << 10;
/// The memory that a load uses by default.
pub(crate) const USUAL_MEMORY: usize = 1 << 30;

/// A load or an upgrade sorts its change lists in its memory divided by this. A larger share would
/// mean fewer batches to merge, and leave less for the sorted input, which is in use meanwhile.
const CHANGE_LIST_MEMORY_DIVISOR: usize = 8;
/// The last commit may use the memory divided by this to rebuild the secondary indexes.
const INDEX_MEMORY_DIVISOR: usize = 4;

/// Settings for a bulk load, such as [`Database::bulk_load`](crate::Database::bulk_load).
///
/// ```
/// use blockseek::{Address, Block, Database, LoadOptions, U256};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let blocks = (1..=100u64).map(|number| {
///     let mut block = Block::new(number);
///     block.account(Address::repeat_byte(1)).balance(U256::from(number));
///     block
/// });
///
/// let options = LoadOptions::new().memory(64 << 20).strict(true);
/// let summary = db.bulk_load(blocks, &options)?;
/// assert_eq!((summary.blocks, summary.changes), (100, 100));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct LoadOptions {
    pub(crate) memory: usize,
    pub(crate) strict: bool,
    pub(crate) keeps_transaction_hashes: bool,
    pub(crate) only: Option<Vec<Address>>,
    /// The id of the chain that the caller named.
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
    /// The defaults: 1 GiB of memory, gaps allowed, and all addresses and transaction hashes kept.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets how many bytes the load may sort in. Rows that do not fit spill to disk, in the index's
    /// directory. Executing a chain dump also takes its state cache from this amount.
    ///
    /// A value below 16 KiB is raised to that. The load uses less than it is given if the process
    /// is short of address space.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: bytes.max(MIN_MEMORY), ..self }
    }

    /// With `true`, a [`Gap`] fails the load instead of being recorded. So does input that would
    /// otherwise be skipped with a warning, such as an unknown column or key in a native dump.
    pub fn strict(self, strict: bool) -> Self {
        Self { strict, ..self }
    }

    /// Sets whether to store the transactions' hashes where the input has them. They are stored by
    /// default, and take about 34 bytes each.
    pub fn transaction_hashes(self, keep: bool) -> Self {
        Self { keeps_transaction_hashes: keep, ..self }
    }

    /// Makes an empty index keep only these addresses, in this load and in every later write. The
    /// values of any other address are then unknown.
    ///
    /// The list cannot be changed later: if the index has blocks, the load fails unless this is the
    /// list that it already has.
    pub fn only(self, addresses: impl IntoIterator<Item = Address>) -> Self {
        Self { only: Some(addresses.into_iter().collect()), ..self }
    }

    /// Names the chain that the input belongs to. The load's last commit also does what
    /// [`set_chain`](crate::Database::set_chain) does. If `chain` has a fork schedule, any schedule
    /// in the input files is ignored.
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
    /// Blocks skipped because the index already had them.
    pub skipped_blocks: u64,
    /// Account changes added.
    pub changes: u64,
    /// Slot changes added.
    pub storage_changes: u64,
    /// Gaps found.
    pub gaps: u64,
    /// The fields in which gaps were found.
    pub gap_fields: Fields,
    /// The gap with the lowest block number.
    pub first_gap: Option<Gap>,
    /// [`Doubt`](crate::Doubt)s raised.
    pub doubts: u64,
    /// Bytes that did not fit in memory while sorting.
    pub spilled_bytes: u64,
    /// Transactions executed. Only a chain dump has any.
    pub transactions: u64,
    /// The gas that those transactions used.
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
