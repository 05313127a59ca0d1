//! Reads LMDB's B+trees straight from the memory map, in safe Rust and without calling LMDB.
//!
//! LMDB's cursor does a binary search of each page through a comparator function, and trusts
//! whatever it finds there. The code here is used by snapshots instead, for two reasons. It is
//! faster, because it estimates where a key lies in a page and prefetches that part. It also checks
//! every page number and offset, so a damaged page gives an error instead of a crash. It never
//! writes, and it relies on LMDB not to reuse a page while a snapshot can reach it.
//!
//! # Files
//!
//! - `page` decodes tree records, pages and nodes.
//! - `search` finds a key within one page.
//! - `descent` moves from a page to the right child.
//! - `position` keeps a position in one tree, and moves it to neighbouring keys.
//! - `cursor` combines two such positions, for keys and for duplicates, into a table's cursor.
//!   `roots` is its cache of sub-tree roots.
//! - `batch_lookup` runs many descents together, so that their waits for memory or disk overlap.
//! - `check` validates whole pages and trees, and `split` divides a tree into ranges for that.
//!
//! # Terms
//!
//! - The *height* of a page is 1 for a leaf, 2 for the parent of leaves, and so on.
//! - The *bounds* of a page are the range of keys that its ancestors assign to it.
//! - The *rank* of a key is eight of its bytes read as an integer, so that most comparisons are
//!   integer comparisons and the distance between two keys can be measured.
//! - *Duplicates* are the sorted values of one key in a `DUP_SORT` table. LMDB keeps a few of them
//!   in a *sub-page* inside the leaf, and many in a *sub-tree* whose keys are the values.
//! - A *line* is a cache line of the processor.

#![forbid(unsafe_code)]

mod batch_lookup;
mod check;
mod cursor;
mod descent;
mod page;
mod position;
mod roots;
mod search;
mod split;

pub(crate) use batch_lookup::BatchLookup;
pub(super) use check::{ClaimedPages, TreeChecker, TreeCounts};
pub(super) use cursor::TreeCursor;
pub(super) use page::{PAGE_HEADER, RECORD_SIZE, Tree};
pub(super) use split::split_keys;

use crate::Error;

/// The number of a page that is malformed or lies outside the file. It is much smaller than
/// `Error`, which keeps the results of the hot functions small.
#[derive(Clone, Copy, Debug)]
pub(super) struct Damaged(pub u64);

/// The result of reading pages that may be damaged.
pub(super) type Checked<T> = Result<T, Damaged>;

impl From<Damaged> for Error {
    #[cold]
    fn from(Damaged(page): Damaged) -> Self {
        Self::corrupt(format!("page {page} is malformed, or lies outside the data file"))
    }
}
