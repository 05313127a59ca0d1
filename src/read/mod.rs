//! Snapshots: seeks, histories, values at a block, and batches of them.

mod batch;
mod blocks;
pub(crate) mod bodies;
mod changes;
mod changesets;
mod cursor;
#[cfg(feature = "archive")]
mod diff;
mod doubts;
mod empty_accounts;
#[cfg(feature = "dump")]
mod events;
mod gap_cache;
mod history;
mod history_values;
mod lists;
mod packs;
#[cfg(feature = "dump")]
pub(crate) mod proxies;
mod runs;
mod scan;
mod seek;
mod slot_walk;
mod snapshot;
mod usage;
mod value;
#[cfg(feature = "archive")]
mod value_key;

pub(crate) use changes::{AccountEntries, SlotEntries};
pub use cursor::Cursor;
#[cfg(feature = "archive")]
pub use diff::ValueDiff;
#[cfg(feature = "dump")]
pub(crate) use events::SlotTransition;
pub use history::{History, HistoryIter, Page, Pages};
pub(crate) use lists::{ChangeListCursor, ListedEvent};
pub(crate) use packs::PackCursor;
pub(crate) use scan::{ScanScope, until_error};
pub(crate) use slot_walk::SlotWalk;
pub use snapshot::Snapshot;
#[cfg(feature = "archive")]
pub(crate) use snapshot::certain;
pub use usage::{OldestReader, TableUsage, Usage};
#[cfg(feature = "archive")]
pub(crate) use value_key::ValueKey;
