//! Executes Ethereum blocks on the index's own state, so that no archive node is needed.
//!
//! ```text
//!  raw blocks ─► prepare ─► execute ─► check receipts, stage rows ─► load ─► check the state root
//!               many threads  one thread          one thread         └── beside the next batch ──┘
//! ```
//!
//! [`Executor`] runs one block after another, and returns each as a [`Block`](crate::Block) for the
//! ordinary write path. `follow` drives it directly, a few blocks at a time. [`ChainLoad`] drives
//! it for a chain dump, with the other threads of the diagram. It works in *batches*, which are
//! consecutive blocks that are committed as one bulk load.
//!
//! These invariants hold throughout:
//! - No block is written unless it is the child of the one before, and its body and its results
//!   match its header. Only the state root is checked later, and for some blocks only.
//! - Execution reads no value that is unknown or uncertain. Such a read is an error.
//! - Consensus is not checked: not the proof of work or stake, nor the rules for difficulty, gas
//!   limits and base fees. The head's hash is what ties the result to the real chain.
//!
//! The files, in the order of the data flow:
//! - `start.rs` checks that the index has a complete state, and `load.rs` coordinates the rest.
//! - `feed.rs` reads blocks and hands them to worker threads. There `prepared.rs` decodes them,
//!   `rules.rs` finds their fork, and `prefetch.rs` reads the pages that they will need.
//! - `executor.rs` links each block to its parent, and runs it through `evm.rs`. The EVM's database
//!   is `state.rs`, which reads from `cache.rs` and then from `index_state.rs`.
//! - `receipts.rs` checks the results against the header, and `batch.rs` stages and commits them.
//! - `roots.rs` checks the state root.

mod batch;
mod cache;
mod evm;
mod executor;
mod feed;
mod index_state;
mod load;
mod prefetch;
mod prepared;
mod receipts;
mod roots;
mod rules;
mod start;
mod state;

#[cfg(feature = "rpc")]
pub(crate) use self::executor::Executor;
pub(crate) use self::feed::RawBlock;
pub(crate) use self::load::{ChainLoad, Start};
#[cfg(feature = "rpc")]
pub(crate) use self::prepared::Prepared;
pub(crate) use self::prepared::{MAX_BLOCK_SIZE, number_of};
#[cfg(feature = "rpc")]
pub(crate) use self::roots::{RootCheck, RootChecks};
#[cfg(feature = "rpc")]
pub(crate) use self::{rules::Schedule, start::require_executable};
use crate::Error;

/// Why a block was rejected.
#[derive(Debug)]
pub(crate) enum Rejection {
    /// The block is damaged, or cannot be executed here. The blocks before it are not in question.
    Invalid(String),
    /// The block does not fit the chain or the state before it, so those may be what is wrong.
    Mismatch(String),
    /// `BLOCKHASH` asked for the hash of this block, which neither the index nor the input has.
    MissingHash(u64),
    /// The index or the system failed.
    Other(Error),
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl Rejection {
    /// Converts this into an error that names `place`, which is where the block came from.
    pub fn at(self, place: impl ToString) -> Error {
        match self {
            Self::Invalid(cause) | Self::Mismatch(cause) => Error::input(place, cause),
            Self::MissingHash(block) => Error::input(
                place,
                format!(
                    "it needs the hash of block {block}, which is older than the index; give the 256 blocks before it as well"
                ),
            ),
            Self::Other(error) => error,
        }
    }
}
