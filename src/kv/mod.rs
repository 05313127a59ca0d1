//! The storage layer: a safe interface to LMDB's environment, transactions and cursors.
//!
//! This module calls `lmdb-master-sys` directly, because heed offers neither `MDB_GET_BOTH_RANGE`
//! nor `MDB_GET_MULTIPLE` and hides its raw handles. It is the only module that may use `unsafe`,
//! so the few other system calls that need it are here as well. It stores bytes without
//! interpreting them: `schema` defines the tables, and `read` and `write` use them.
//!
//! Writes always go through LMDB. Snapshots read the mapped pages themselves, through `tree`, which
//! has no `unsafe`. That depends on the layout of LMDB's private structures, which is checked as
//! each snapshot begins. If the layout is not recognised, the snapshot reads through LMDB instead.
//!
//! # Files
//!
//! - Opening: `open.rs` finds or creates the files, after `meta_pages.rs` has checked the meta
//!   pages. `shared.rs` keeps one environment for each index in a process. `env.rs` owns that
//!   environment and grows its map, with `resize_lock.rs` and `space.rs`.
//! - Working beside other processes: `lock_file.rs` registers this process in LMDB's lock file, and
//!   `reader_table.rs` reads the readers listed there. `read_only_reader.rs` protects readers that
//!   cannot write to that file. All three use `byte_lock.rs`. `writer_lock.rs` makes writers take
//!   turns.
//! - Reading: `txn.rs` has the transactions, and `map.rs` gives a snapshot its pages. `cursor.rs`
//!   reads through either `tree/` or `lmdb_cursor.rs`.
//! - Writing: `write_txn.rs` has the write transaction, and `writeback.rs` speeds up its commit.
//! - Checking: `inspect.rs` has the checks made on opening, and counts pages. `page_check.rs`
//!   checks every page for `verify`, in the ranges that `key_range.rs` defines.
//! - Other `unsafe` code: `cache.rs` prefetches memory, and `process.rs` sets up the process of the
//!   command line.
//!
//! # Terms
//!
//! - A *table* is a named LMDB database. *Duplicates* are the sorted values of one key in a table
//!   with `DUP_SORT`.
//! - The *map* is the memory mapping of the data file. Its size limits how large the file can grow.
//! - The *meta pages* are the first two pages of the data file. They describe the last two commits.
//! - A *snapshot* is a read transaction. Writers do not reuse the pages that a snapshot can reach,
//!   provided that they know of it.
//! - The *reader table*, in the lock file, is how they know: it has one *reader slot* for each
//!   snapshot.
//! - A *read-only reader* is a process that reads without a reader slot, usually because it may not
//!   write to the lock file.

mod byte_lock;
mod cache;
mod cursor;
mod env;
mod inspect;
mod key_range;
mod lmdb_cursor;
mod lock_file;
mod map;
mod meta_pages;
mod open;
mod page_check;
#[cfg(feature = "cli")]
mod process;
mod read_only_reader;
mod reader_table;
mod resize_lock;
mod shared;
mod space;
#[cfg(test)]
mod tests;
mod tree;
mod txn;
mod write_txn;
mod writeback;
mod writer_lock;

use std::ffi::{CStr, c_int};

use heed::{DatabaseFlags, MdbError};
use lmdb_master_sys as ffi;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use cache::{LINE, prefetch};
pub(crate) use cursor::{Cursor, Pair};
pub(crate) use env::Env;
pub(crate) use key_range::KeyRange;
pub(crate) use open::{OpenMode, TableSet};
pub(crate) use page_check::PageCheck;
#[cfg(feature = "cli")]
pub use process::prepare_process;
pub(crate) use shared::SharedEnv;
#[cfg(feature = "execute")]
pub(crate) use space::release_freed_memory;
pub(crate) use space::{affordable, prefer_huge_pages};
pub(crate) use tree::BatchLookup;
pub(crate) use txn::{ReadTxn, Txn};
pub(crate) use write_txn::{PutMode, WriteTxn};
pub(crate) use writer_lock::WriterLock;

use crate::{Error, Result};

pub(crate) const DATA_FILE: &str = "data.mdb";
const LOCK_FILE: &str = "lock.mdb";

/// The length of the longest key, or duplicate value, that LMDB accepts.
pub(crate) const MAX_KEY: usize = 511;
/// The most tables that an environment can open. It sizes the arrays that are indexed by table id.
const MAX_TABLES: usize = 24;

/// LMDB's handle for each table, indexed by the table's id.
type Handles = [ffi::MDB_dbi; MAX_TABLES];
/// The handle of a table that the file does not have. LMDB rejects any call that uses it.
const NO_HANDLE: ffi::MDB_dbi = ffi::MDB_dbi::MAX;

/// The definition of a table. `id` is its index in [`TableSet::tables`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Table {
    pub id: usize,
    pub name: &'static CStr,
    pub flags: DatabaseFlags,
    /// Whether the table is covered by the index's checksum, so that writes to it are added to
    /// [`WriteTxn::sum_change`]. Such a table must not have duplicates.
    pub is_summed: bool,
}

impl Table {
    /// The table's name, for messages and reports.
    pub fn label(&self) -> &'static str {
        self.name.to_str().unwrap_or_default()
    }

    /// The hash that one record contributes to the checksum. It also depends on the table's id.
    pub fn hash(&self, key: &[u8], value: &[u8]) -> u64 {
        xxh3_64_with_seed(value, xxh3_64_with_seed(key, self.id as u64))
    }
}

/// Converts an LMDB return code to a result.
#[inline]
fn check(code: c_int) -> Result<()> {
    if code == ffi::MDB_SUCCESS { Ok(()) } else { Err(failure(code)) }
}

/// Like [`check`], but returns `false` for "not found" and `true` for success.
#[inline]
fn found(code: c_int) -> Result<bool> {
    match code {
        ffi::MDB_SUCCESS => Ok(true),
        ffi::MDB_NOTFOUND => Ok(false),
        _ => Err(failure(code)),
    }
}

#[cold]
fn failure(code: c_int) -> Error {
    match MdbError::from_err_code(code) {
        MdbError::Other(errno) => Error::Io {
            // LMDB reports a write that a full disk cut short as EIO.
            context: match errno {
                libc::EIO => "accessing the index (is the disk full?)".into(),
                _ => "accessing the index".into(),
            },
            cause: std::io::Error::from_raw_os_error(errno),
        },
        damage @ (MdbError::Corrupted | MdbError::PageNotFound) => {
            Error::corrupt(damage.to_string())
        }
        other => Error::Lmdb(other),
    }
}

/// Describes `bytes` to LMDB. The result has no lifetime, so it must not outlive them.
#[inline]
fn val(bytes: &[u8]) -> ffi::MDB_val {
    ffi::MDB_val { mv_size: bytes.len(), mv_data: bytes.as_ptr().cast_mut().cast() }
}

/// # Safety
/// `value` must describe bytes that stay readable and unchanged for `'a`.
#[inline]
unsafe fn slice<'a>(value: ffi::MDB_val) -> &'a [u8] {
    if value.mv_size == 0 {
        return &[];
    }
    // SAFETY: the caller's promise, and a value with bytes has a pointer that is not null.
    unsafe { std::slice::from_raw_parts(value.mv_data.cast(), value.mv_size) }
}
