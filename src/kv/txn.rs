//! Reading inside a transaction.

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::sync::{Arc, PoisonError};

use lmdb_master_sys as ffi;

use super::env::Begun;
use super::pages::Tree;
use super::{Cursor, Env, Handles, NO_HANDLE, SharedEnv, Table, check, found, slice, val};
use crate::{Error, Result};

/// LMDB's own two databases.
pub(super) const FREE_DBI: ffi::MDB_dbi = 0;
const MAIN_DBI: ffi::MDB_dbi = 1;

/// What read and write transactions share. Slices borrow it, so no write can move them.
pub(crate) struct Txn {
    begun: Begun,
    pub(super) dbis: Handles,
}

impl Txn {
    pub(super) fn begin(env: &Env, flags: u32) -> Result<Self> {
        // A transaction knows only the handles that were open when it began.
        let dbis = *env.dbis.read().unwrap_or_else(PoisonError::into_inner);
        Ok(Self { begun: env.begin(flags)?, dbis })
    }

    pub fn has(&self, table: Table) -> bool {
        self.dbis[table.id] != NO_HANDLE
    }

    #[inline]
    pub(super) fn raw(&self) -> *mut ffi::MDB_txn {
        self.begun.raw
    }

    fn get_in(&self, dbi: ffi::MDB_dbi, key: &[u8]) -> Result<Option<&[u8]>> {
        let mut value = val(&[]);
        // SAFETY: the transaction is live, and LMDB only reads the key. The value lies in the
        // map or a dirty page, which stay as they are while `self` is borrowed.
        unsafe {
            Ok(found(ffi::mdb_get(self.raw(), dbi, &mut val(key), &mut value))?
                .then(|| slice(value)))
        }
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<&[u8]>> {
        self.get_in(self.dbis[table.id], key)
    }

    pub fn cursor(&self, table: Table) -> Result<Cursor<'_>> {
        Cursor::open(self, self.dbis[table.id])
    }

    fn stat(&self, dbi: ffi::MDB_dbi) -> Result<ffi::MDB_stat> {
        let mut stat = MaybeUninit::uninit();
        // SAFETY: the transaction is live, and success fills `stat`.
        unsafe {
            check(ffi::mdb_stat(self.raw(), dbi, stat.as_mut_ptr()))?;
            Ok(stat.assume_init())
        }
    }

    /// The number of values in `table`, counting each duplicate.
    pub fn entries(&self, table: Table) -> Result<u64> {
        Ok(self.stat(self.dbis[table.id])?.ms_entries as u64)
    }

    /// The wrapping sum of the [hashes](Table::hash) of a table's records.
    pub fn sum(&self, table: Table) -> Result<u64> {
        let (mut records, mut sum) = (self.cursor(table)?, 0u64);
        while let Some((key, value)) = records.next()? {
            sum = sum.wrapping_add(table.hash(key, value));
        }
        Ok(sum)
    }

    pub fn id(&self) -> u64 {
        // SAFETY: the transaction is live.
        unsafe { ffi::mdb_txn_id(self.raw()) as u64 }
    }

    /// Where `table` lies in the file, as of the last commit.
    pub fn tree(&self, table: Table) -> Result<Tree> {
        let record = self.get_in(MAIN_DBI, table.name.to_bytes())?;
        record
            .and_then(Tree::parse)
            .ok_or_else(|| Error::corrupt(format!("table {} is missing", table.label())))
    }

    /// The pages that wait for reuse, and the pages that LMDB needs for itself.
    pub fn free_and_own_pages(&self) -> Result<(u64, u64)> {
        let mut free = 0;
        let mut lists = Cursor::open(self, FREE_DBI)?;
        while let Some((_, list)) = lists.next()? {
            free += list.first_chunk().map_or(0, |count| u64::from_ne_bytes(*count));
        }
        let mut own = 2;
        for dbi in [FREE_DBI, MAIN_DBI] {
            let stat = self.stat(dbi)?;
            own += (stat.ms_branch_pages + stat.ms_leaf_pages + stat.ms_overflow_pages) as u64;
        }
        Ok((free, own))
    }

    /// Only for one transaction of the process at a time, as LMDB requires.
    pub(super) fn open_dbi(&self, name: &CStr, flags: u32) -> Result<Option<(ffi::MDB_dbi, u32)>> {
        let (mut dbi, mut stored_flags) = (0, 0);
        // SAFETY: the transaction is live, and the outputs are valid places.
        unsafe {
            match ffi::mdb_dbi_open(self.raw(), name.as_ptr(), flags, &mut dbi) {
                ffi::MDB_NOTFOUND | ffi::MDB_INCOMPATIBLE => return Ok(None),
                code => check(code)?,
            }
            check(ffi::mdb_dbi_flags(self.raw(), dbi, &mut stored_flags))?;
        }
        Ok(Some((dbi, stored_flags)))
    }

    pub(super) fn end(&mut self, env: &Env, commit: bool) -> Result<()> {
        env.end(&mut self.begun, commit)
    }
}

/// A transaction for opening tables.
pub(super) struct SetupTxn<'e> {
    pub txn: Txn,
    env: &'e Env,
}

impl<'e> SetupTxn<'e> {
    pub fn begin(env: &'e Env, flags: u32) -> Result<Self> {
        Ok(Self { txn: Txn::begin(env, flags)?, env })
    }

    /// Keeps the tables that were opened.
    pub fn commit(mut self) -> Result<()> {
        self.txn.end(self.env, true)?;
        *self.env.dbis.write().unwrap_or_else(PoisonError::into_inner) = self.txn.dbis;
        Ok(())
    }
}

impl Drop for SetupTxn<'_> {
    fn drop(&mut self) {
        let _ = self.txn.end(self.env, false);
    }
}

/// A read transaction that threads may share.
pub(crate) struct ReadTxn {
    txn: Txn,
    pub env: Arc<SharedEnv>,
}

// SAFETY: with MDB_NOTLS a read transaction belongs to no thread.
unsafe impl Send for ReadTxn {}
// SAFETY: LMDB writes to a read transaction when a table is first used in it, which `begin`
// does for every table, and to set an error flag on finding a damaged page. All other state
// of a read lives in its cursor, and read cursors are not linked to the transaction.
unsafe impl Sync for ReadTxn {}

impl ReadTxn {
    pub fn begin(env: &Arc<SharedEnv>) -> Result<Self> {
        let txn = Txn::begin(env, ffi::MDB_RDONLY)?;
        let read = Self { txn, env: Arc::clone(env) };
        for dbi in read.dbis.into_iter().take_while(|dbi| *dbi != NO_HANDLE) {
            read.stat(dbi)?;
        }
        Ok(read)
    }
}

impl Deref for ReadTxn {
    type Target = Txn;

    fn deref(&self) -> &Txn {
        &self.txn
    }
}

impl Drop for ReadTxn {
    fn drop(&mut self) {
        let _ = self.txn.end(&self.env, false);
    }
}
