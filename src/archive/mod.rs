//! What people ask of an archive node: calls at any block, their histories, and time series.
//!
//! ```
//! use blockseek::archive::{Call, Function};
//! use blockseek::{Address, B256, Block, Database, U256};
//!
//! # let dir = tempfile::tempdir()?;
//! let (db, counter) = (Database::create(dir.path())?, Address::repeat_byte(0xcc));
//! let mut genesis = Block::base_state(0);
//! // Returns slot 0.
//! genesis.account(counter).code([0x5f, 0x54, 0x5f, 0x52, 0x60, 0x20, 0x5f, 0xf3]);
//! db.apply(&genesis)?;
//! let mut block = Block::new(900).empty_from(1);
//! block.account(counter).storage(B256::ZERO, B256::with_last_byte(7));
//! db.apply(&block)?;
//!
//! let (snapshot, count) = (db.snapshot()?, "count()(uint256)".parse::<Function>()?);
//! let (archive, call) = (snapshot.archive(), Call::new(counter).data(count.encode(&[""; 0])?));
//! assert_eq!(archive.call(&call, 900)?.number(), Some(U256::from(7)));
//! // It runs twice, not 901 times.
//! let blocks: Vec<u64> = archive.call_history(&call, 0..=900)?.map(|it| it.unwrap().block).collect();
//! assert_eq!(blocks, [0, 900]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod balances;
mod block_env;
mod call;
mod called;
mod estimate;
mod family;
mod function;
mod history;
#[cfg(feature = "rpc")]
pub(crate) mod measure;
#[cfg(feature = "rpc")]
pub(crate) mod outline;
mod periods;
mod precompiles;
mod rules;
mod run;
mod state;
mod token;
mod values;
mod watch;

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

/// The most gas that a call gets, as in geth.
pub const MAX_GAS: u64 = 50_000_000;

/// A node that can be asked for what an index does not know.
pub(crate) trait Remote: Sync {
    /// A word, or code. The inner error says why the node has none.
    fn part(
        &self,
        snapshot: &Snapshot,
        part: ValueKey,
        block: u64,
    ) -> Result<Result<Bytes, String>>;
    fn header(&self, snapshot: &Snapshot, block: u64) -> Result<Option<FullHeader>>;
    fn chain_id(&self, snapshot: &Snapshot) -> Result<u64>;
}

/// A [`Snapshot`] that runs calls, and may have a node to fill in what it does not know.
#[derive(Clone, Copy)]
pub struct Archive<'s> {
    snapshot: &'s Snapshot,
    pub(crate) remote: Option<&'s dyn Remote>,
    /// Asked now and then. Its error ends the work.
    goes_on: &'s (dyn Fn() -> Result<()> + Sync),
    /// A precompile cannot be stopped, so a call to one is `Error::Interrupted`.
    pub(crate) is_hurried: bool,
}

impl Snapshot {
    /// Calls, tokens and time series on this state of the index.
    pub fn archive(&self) -> Archive<'_> {
        Archive { snapshot: self, remote: None, goes_on: &|| Ok(()), is_hurried: false }
    }
}

impl<'s> Archive<'s> {
    /// The index alone.
    pub fn snapshot(&self) -> &'s Snapshot {
        self.snapshot
    }

    /// Has long work ask `goes_on` now and then, and end with its error.
    #[must_use]
    pub fn only_while(self, goes_on: &'s (dyn Fn() -> Result<()> + Sync)) -> Self {
        Self { goes_on, ..self }
    }
}

impl std::fmt::Debug for Archive<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Archive").field("snapshot", self.snapshot).finish_non_exhaustive()
    }
}
