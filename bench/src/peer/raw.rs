//! What needs `unsafe`: a bare LMDB cursor on blockseek's own `history` table, and mapping files.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;

use alloy_primitives::Address;
use anyhow::{Result, ensure};
use epserde::deser::{Deserialize, Flags, MemCase};
use epserde::ser::Serialize;
use lmdb_master_sys::*;

use super::{Contender, Query};

pub struct Raw {
    env: *mut MDB_env,
    history: MDB_dbi,
}

// SAFETY: LMDB lets threads share an environment; each call has a transaction of its own.
unsafe impl Sync for Raw {}

fn val(bytes: &[u8]) -> MDB_val {
    MDB_val { mv_size: bytes.len(), mv_data: bytes.as_ptr().cast_mut().cast() }
}

fn block(entry: &[u8; 5]) -> u32 {
    u32::from_le_bytes([entry[1], entry[2], entry[3], entry[4]])
}

impl Raw {
    /// It takes no locks, so it must be dropped before anything writes to the index.
    pub fn open(path: &Path) -> Result<Self> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let (mut raw, mut txn) = (Self { env: null_mut(), history: 0 }, null_mut());
        // SAFETY: the calls are in LMDB's order, and each runs only if those before succeeded.
        ensure!(unsafe {
            mdb_env_create(&mut raw.env) == 0
                && mdb_env_set_maxdbs(raw.env, 1) == 0
                && mdb_env_open(raw.env, path.as_ptr(), MDB_RDONLY | MDB_NOLOCK, 0) == 0
                && mdb_txn_begin(raw.env, null_mut(), MDB_RDONLY, &mut txn) == 0
                && mdb_dbi_open(txn, c"history".as_ptr(), 0, &mut raw.history) == 0
                && mdb_txn_commit(txn) == 0
        });
        Ok(raw)
    }

    fn with_cursor<T>(&self, read: impl FnOnce(*mut MDB_cursor) -> T) -> Result<T> {
        let (mut txn, mut cursor) = (null_mut(), null_mut());
        // SAFETY: the environment is open, and the cursor is closed before its transaction ends.
        unsafe {
            ensure!(
                mdb_txn_begin(self.env, null_mut(), MDB_RDONLY, &mut txn) == 0
                    && mdb_cursor_open(txn, self.history, &mut cursor) == 0
            );
            let outcome = read(cursor);
            mdb_cursor_close(cursor);
            mdb_txn_abort(txn);
            Ok(outcome)
        }
    }
}

impl Contender for Raw {
    fn seek_each(&self, queries: &[Query], _: bool) -> Result<Vec<Option<u32>>> {
        self.with_cursor(|cursor| {
            let seek = |(address, from): &Query| {
                let [a, b, c, d] = from.to_le_bytes();
                let probe = [0, a, b, c, d];
                let mut entry = val(&probe);
                // SAFETY: the cursor is live, and a value found in `history` has five bytes.
                unsafe {
                    (mdb_cursor_get(
                        cursor,
                        &mut val(address.as_slice()),
                        &mut entry,
                        MDB_GET_BOTH_RANGE,
                    ) == 0)
                        .then(|| block(&*entry.mv_data.cast()))
                }
            };
            queries.iter().map(seek).collect()
        })
    }

    fn scan(&self, addresses: &[Address]) -> Result<u64> {
        self.with_cursor(|cursor| {
            let mut sum = 0;
            for address in addresses {
                let (mut key, mut page, mut op) =
                    (val(address.as_slice()), val(&[]), MDB_GET_MULTIPLE);
                // SAFETY: the cursor is live, and each page is a run of five-byte entries.
                unsafe {
                    let is_there = mdb_cursor_get(cursor, &mut key, &mut page, MDB_SET) == 0;
                    while is_there
                        && mdb_cursor_get(
                            cursor,
                            &mut key,
                            &mut page,
                            std::mem::replace(&mut op, MDB_NEXT_MULTIPLE),
                        ) == 0
                    {
                        sum += std::slice::from_raw_parts(page.mv_data.cast(), page.mv_size / 5)
                            .iter()
                            .map(|entry| u64::from(block(entry)))
                            .sum::<u64>();
                    }
                }
            }
            sum
        })
    }
}

impl Drop for Raw {
    fn drop(&mut self) {
        // SAFETY: no transaction outlives the call that began it.
        unsafe { mdb_env_close(self.env) }
    }
}

/// Opens a folder of the benchmark's own with heed.
pub fn heed_env(path: &Path) -> Result<heed::Env<heed::WithoutTls>> {
    let mut options = heed::EnvOpenOptions::new().read_txn_without_tls();
    // SAFETY: nothing else opens or changes these files, and the flag is only advice.
    Ok(unsafe { options.flags(heed::EnvFlags::NO_READ_AHEAD).map_size(1 << 38).open(path)? })
}

pub fn store_file(value: &impl Serialize, path: &Path) -> Result<()> {
    // SAFETY: the values stored are of plain integers, without padding.
    Ok(unsafe { value.store(path) }?)
}

/// Maps what [`store_file`] wrote.
pub fn map_file<T: Deserialize>(path: &Path) -> Result<MemCase<T>> {
    // SAFETY: this run wrote the file from a sound value, and nothing changes it.
    unsafe { T::mmap(path, Flags::RANDOM_ACCESS) }
}
