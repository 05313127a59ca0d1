//! Snapshots: seeks, histories, values at a block, and batches of them.

mod batch;
mod blocks;
mod changes;
mod cursor;
mod doubts;
mod history;
mod scan;
mod seek;
mod snapshot;
mod usage;
mod value;

pub(crate) use changes::{AccountEntries, SlotEntries};
pub use cursor::Cursor;
pub use history::{History, HistoryIter, Page, Pages};
pub(crate) use scan::{Scope, until_error};
pub use snapshot::Snapshot;
pub use usage::{OldestReader, TableUsage, Usage};
