//! The queries of an archive node: contract calls at any block, the history of a call, token
//! balances and time series.
//!
//! Start with [`Snapshot::archive`], which gives an [`Archive`]. Calls run on revm and never change
//! the index. An index may know only a part of the state, so a call fails for an unknown or
//! uncertain value only if it actually reads that value.
//!
//! ```
//! use blockseek::archive::{Call, Function};
//! use blockseek::{Address, B256, Block, Database, U256};
//!
//! # let dir = tempfile::tempdir()?;
//! let (db, counter) = (Database::create(dir.path())?, Address::repeat_byte(0xcc));
//! let mut genesis = Block::base_state(0);
//! // This contract returns the value of slot 0.
//! genesis.account(counter).code([0x5f, 0x54, 0x5f, 0x52, 0x60, 0x20, 0x5f, 0xf3]);
//! db.apply(&genesis)?;
//! let mut block = Block::new(900).empty_from(1);
//! block.account(counter).storage(B256::ZERO, B256::with_last_byte(7));
//! db.apply(&block)?;
//!
//! let (snapshot, count) = (db.snapshot()?, "count()(uint256)".parse::<Function>()?);
//! let (archive, call) = (snapshot.archive(), Call::new(counter).data(count.encode(&[""; 0])?));
//! assert_eq!(archive.call(&call, 900)?.number(), Some(U256::from(7)));
//! // The slot changes only once, so this runs the call twice, not 901 times.
//! let history = archive.call_history(&call, 0..=900)?;
//! let blocks: Vec<u64> = history.map(|it| it.unwrap().block).collect();
//! assert_eq!(blocks, [0, 900]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # How the source is organised
//!
//! A call passes through these files, in this order:
//!
//! - `call.rs` describes the request, and `function.rs` ABI-encodes its arguments.
//! - `rules.rs` finds the block's fork, and `family.rs` lists how other chains' EVMs differ.
//! - `run.rs` builds the transaction and runs it on revm, restarting it when necessary.
//! - `inspector.rs` inspects each instruction, and requests the values that it depends on.
//! - `state.rs` is revm's database, and loads those values lazily. It explains the restarts.
//!   `block_env.rs` and `precompiles.rs` extend it to header fields and precompiles.
//! - `values.rs` reads one value from the index, or from a node if the index lacks it.
//! - `called.rs` holds the outcome.
//!
//! The other files build on calls and values: `estimate.rs` estimates gas, `history.rs` follows a
//! call over a range of blocks, `token.rs` and `balances.rs` read ERC-20 tokens, and `periods.rs`
//! picks the blocks of a time series. `series.rs` and `downsample.rs` supply the explorer's tables
//! and charts.
//!
//! In these files, a *value* is one slot or one field of an account. It is handled as a 32-byte
//! word, with code represented by its hash. A call's *read set* is the values that its outcome
//! depends on. The *node* is an optional JSON-RPC endpoint that supplies what the index lacks.

mod balances;
mod block_env;
mod call;
mod called;
#[cfg(feature = "rpc")]
pub(crate) mod downsample;
mod estimate;
mod family;
mod function;
mod history;
mod inspector;
mod periods;
mod precompiles;
mod rules;
mod run;
#[cfg(feature = "rpc")]
pub(crate) mod series;
mod state;
mod token;
mod values;

use alloy_primitives::Bytes;

pub use self::balances::Balance;
#[cfg(feature = "rpc")]
pub(crate) use self::call::BlockOverride;
pub use self::call::{Call, Override};
pub use self::called::{Called, Ending};
pub use self::function::Function;
pub use self::periods::{Every, Period};
pub use self::token::Token;
pub use crate::read::ValueDiff;
use crate::read::ValueKey;
use crate::{FullHeader, Result, Snapshot};

/// The gas limit of a call that sets none, and the highest that one may set. It is geth's default.
pub const MAX_GAS: u64 = 50_000_000;

/// A node that can be asked for what an index does not know. `rpc::Fill` implements it, and the
/// trait lets this module be built without the `rpc` feature.
pub(crate) trait Remote: Sync {
    /// Fetches a value after `block`: the whole bytecode for a code field, and otherwise a 32-byte
    /// word.
    ///
    /// The outer error means that the node could not be asked. The inner error is the node's reason
    /// for refusing, for example that it has pruned that block's state.
    fn value(
        &self,
        snapshot: &Snapshot,
        key: ValueKey,
        block: u64,
    ) -> Result<Result<Bytes, String>>;
    /// Fetches the header of `block`. Returns `None` if the node does not have it.
    fn header(&self, snapshot: &Snapshot, block: u64) -> Result<Option<FullHeader>>;
    /// Fetches the node's chain id. Fails if the index has a different one.
    fn chain_id(&self, snapshot: &Snapshot) -> Result<u64>;
}

/// A view of a [`Snapshot`] that runs calls and reads time series. It is cheap to copy.
///
/// [`Snapshot::archive`] creates one, and the [module's documentation](crate::archive) has an
/// example.
///
/// With the `rpc` feature, `fill_from` attaches a node, which is then asked for each value that is
/// unknown or uncertain in the index. Any method that reads values can then also fail with
/// `Error::Node`, or with `Error::ChainMismatch` if the node is on another chain.
#[derive(Clone, Copy)]
pub struct Archive<'s> {
    snapshot: &'s Snapshot,
    /// The node that supplies what the index lacks, if one is attached.
    pub(crate) remote: Option<&'s dyn Remote>,
    /// Called periodically during long work. If it returns an error, the work ends with that error.
    pub(crate) check_cancelled: &'s (dyn Fn() -> Result<()> + Sync),
    /// Whether calling a precompile fails with `Error::Interrupted`. The server sets this when a
    /// request has a strict deadline, because a precompile cannot be stopped once it has started.
    pub(crate) refuses_precompiles: bool,
}

impl Snapshot {
    /// Returns an [`Archive`], which runs calls and reads tokens and time series on this snapshot.
    pub fn archive(&self) -> Archive<'_> {
        Archive {
            snapshot: self,
            remote: None,
            check_cancelled: &|| Ok(()),
            refuses_precompiles: false,
        }
    }
}

impl<'s> Archive<'s> {
    /// The underlying snapshot. Reads through it never ask a node.
    pub fn snapshot(&self) -> &'s Snapshot {
        self.snapshot
    }

    /// Makes long work cancellable. Calls, histories and time series invoke the function
    /// periodically, and if it returns an error, they stop and return that error.
    #[must_use]
    pub fn only_while(self, check_cancelled: &'s (dyn Fn() -> Result<()> + Sync)) -> Self {
        Self { check_cancelled, ..self }
    }
}

impl std::fmt::Debug for Archive<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Archive").field("snapshot", self.snapshot).finish_non_exhaustive()
    }
}
