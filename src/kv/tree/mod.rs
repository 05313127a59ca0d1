//! Reads LMDB's B-trees without LMDB.
//!
//! Its cursor bisects each page through a comparator call, and trusts what it finds. This one
//! guesses its place from the parent's bounds, and checks every offset, so damage is an error.

#![forbid(unsafe_code)]

mod batch_lookup;
mod check;
mod cursor;
mod descent;
mod page;
mod roots;
mod search;
mod split;
mod walk;

pub(crate) use batch_lookup::BatchLookup;
pub(super) use check::{Claims, Count, Survey};
pub(super) use cursor::TreeCursor;
pub(super) use page::{PAGE_HEADER, RECORD_SIZE, Tree};
pub(super) use split::split_keys;

use crate::Error;

/// The number of a page that makes no sense.
#[derive(Clone, Copy, Debug)]
pub(super) struct Damaged(pub u64);

pub(super) type Checked<T> = Result<T, Damaged>;

impl From<Damaged> for Error {
    #[cold]
    fn from(Damaged(page): Damaged) -> Self {
        Self::corrupt(format!("page {page} is malformed, or lies outside the data file"))
    }
}
