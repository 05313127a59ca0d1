//! A safe environment, transactions and cursors over `lmdb-master-sys`.
//!
//! heed offers neither `MDB_GET_BOTH_RANGE` nor `MDB_GET_MULTIPLE` and hides its handles, so
//! this module talks to LMDB itself. It is the only one that may use `unsafe`. Snapshots read the
//! mapped pages through `tree`, which has none.

mod byte_lock;
mod cache;
mod cursor;
mod data_file;
mod env;
mod key_range;
mod lmdb_cursor;
mod map;
mod member;
mod open;
mod page_check;
#[cfg(feature = "cli")]
mod process;
mod read_only_reader;
mod reader_table;
mod resize_lock;
mod shared;
mod space;
mod survey;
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

/// The longest key, or duplicate value, that LMDB takes.
pub(crate) const MAX_KEY: usize = 511;
const MAX_TABLES: usize = 24;

/// Each table's handle, by its id.
type Handles = [ffi::MDB_dbi; MAX_TABLES];
/// For a table that the file lacks. LMDB refuses it.
const NO_HANDLE: ffi::MDB_dbi = ffi::MDB_dbi::MAX;

/// A named database. `id` is its place in [`TableSet::tables`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Table {
    pub id: usize,
    pub name: &'static CStr,
    pub flags: DatabaseFlags,
    /// Writes to it count in [`WriteTxn::sum_change`]. It has no duplicates.
    pub is_summed: bool,
}

impl Table {
    pub fn label(&self) -> &'static str {
        self.name.to_str().unwrap_or_default()
    }

    pub fn hash(&self, key: &[u8], value: &[u8]) -> u64 {
        xxh3_64_with_seed(value, xxh3_64_with_seed(key, self.id as u64))
    }
}

#[inline]
fn check(code: c_int) -> Result<()> {
    if code == ffi::MDB_SUCCESS { Ok(()) } else { Err(failure(code)) }
}

/// Like [`check`], with "not found" as `false`.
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
