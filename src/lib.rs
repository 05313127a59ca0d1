//! An embedded history index for Ethereum-style state, on LMDB.
//!
//! It answers "when did this account change?" with one seek, and "what was it at block N?"
//! with a few. Where its input leaves something open, the answer says so.
//!
//! ```
//! use blockseek::{Address, Block, Change, Database, Op, Seek, U256};
//!
//! # let dir = tempfile::tempdir()?;
//! let db = Database::create(dir.path())?;
//! let alice = Address::repeat_byte(0xa1);
//!
//! db.apply(&Block::base_state(0))?;
//! for number in 1..=3 {
//!     let mut block = Block::new(number);
//!     block.account(alice).balance(U256::from(100 * number.min(2)));
//!     db.apply(&block)?;
//! }
//!
//! let snapshot = db.snapshot()?;
//! assert_eq!(snapshot.seek(Seek::forward(alice, 0))?, Some(Change::new(1, Op::Create)));
//! assert_eq!(snapshot.seek(Seek::back(alice, 3))?, Some(Change::new(2, Op::Update)));
//! assert_eq!(snapshot.account(alice, 1)?.balance, Some(U256::from(100)));
//! assert_eq!(snapshot.history(alice).count()?, 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! "Block N" is the state after N, and ranges are inclusive.
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | none | the index, bulk loading from memory, audits, [`search`] and [`storage`] |
//! | `dump` | reading dump files, and export |
//! | `revm` | snapshots as revm databases, and revm's output as blocks |
//! | `archive` | that, and calls, tokens and time series |
//! | `execute` | those three, and executing chain dumps, also from a URL |
//! | `rpc` | all of those; following a node, filling in from one, and serving JSON-RPC and a page |
//! | `cli` (default) | everything, and the `blockseek` binary |

#[cfg(not(all(unix, target_pointer_width = "64", target_endian = "little")))]
compile_error!("blockseek needs a 64-bit little-endian Unix");

#[cfg(feature = "archive")]
pub mod archive;
mod audit;
mod backup;
mod bulk;
mod chain;
mod database;
#[cfg(feature = "dump")]
pub mod dump;
mod error;
#[cfg(feature = "execute")]
mod execute;
#[cfg(feature = "dump")]
mod export;
#[cfg(feature = "archive")]
#[doc(hidden)]
pub mod frontend;
mod json;
#[allow(unsafe_code)]
mod kv;
mod progress;
mod read;
#[cfg(feature = "revm")]
pub mod revm;
#[cfg(feature = "rpc")]
pub mod rpc;
mod schema;
pub mod search;
mod sort;
pub mod storage;
mod transaction;
mod trie;
mod types;
mod verify;
mod write;

pub use alloy_primitives::{Address, B256, Bytes, U256};

pub use self::audit::{Audit, Audited};
#[cfg(feature = "rpc")]
pub use self::audit::{Comparison, Difference};
pub use self::bulk::{LoadOptions, Summary};
pub use self::chain::ChainSpec;
pub use self::database::{Database, OpenOptions};
pub use self::error::{Error, Result};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use self::kv::prepare_process;
pub use self::progress::{ExecutedBlock, Phase, Progress};
pub use self::read::{
    Cursor, History, HistoryIter, OldestReader, Page, Pages, Snapshot, TableUsage, Usage,
};
pub use self::schema::codec;
pub use self::schema::meta::FORMAT_VERSION;
pub use self::transaction::Transaction;
pub use self::types::{
    Account, AccountChange, Activation, BlobLimits, Change, Doubt, Field, Fields, Fork, FullHeader,
    Gap, Header, HeaderField, MAX_BLOCK, MAX_CODE_SIZE, Op, Seek, SlotChange, SlotValue, Status,
    Subject,
};
pub use self::verify::Verdict;
pub use self::write::{AccountDiff, Block};
