//! Reading an index: seeks, histories, values at a block, and listings.
//!
//! A `Snapshot` is a read transaction together with the index's `Meta`. Most of the work is done by
//! methods of `Cursor`, which holds the open table cursors, and which the files here extend by
//! topic. The write path uses a `Cursor` too, to read the index as it was. `schema` defines the
//! terms, such as event, run, pack and change list.
//!
//! # Rules that every read follows
//!
//! - Public methods take "block N" to mean the state after N. Events hold the value *before* their
//!   block, so the methods named `*_before` work in those terms, and are called with N + 1. That
//!   also lets them express the state before block 0.
//! - A large load commits in steps, and until it finishes the tables have records of blocks beyond
//!   the head. Readers ignore everything after the *last visible block*, which is then the head.
//!   During the first load there is no head, and they ignore the chain tables altogether.
//! - A value that the index cannot know is `None`, and one that a gap or a doubt covers is marked
//!   uncertain. Where the result has no room for that, as for code or a history, it is an error.
//!
//! # Files
//!
//! - `snapshot` and `cursor` are the starting points.
//! - `seek` finds the change nearest to a block, and `history` reads many in a row.
//! - `value` finds an account or a slot at a block. It gets the stored value from `runs`, which
//!   reads through `packs`, or in format 1 from `changesets`. Then it applies `gap_cache` and
//!   `doubts`.
//! - `history_values` adds values to a history, `batch` runs many reads together, and `value_key`
//!   finds how long one value stays the same.
//! - `changes` lists what blocks changed, by following the change lists with `lists`. `diff`
//!   compares the states after two blocks.
//! - `scan`, `slot_walk` and `events` go through whole tables in key order.
//! - `blocks` and `bodies` read what is kept of blocks. `empty_accounts`, `proxies` and `usage`
//!   each answer one special question.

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

pub(crate) use changes::{AccountEventsByBlock, SlotEventsByBlock};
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
