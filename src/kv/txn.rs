//! Transactions, and the reads that they offer.
//!
//! `Txn` has the read operations, and is owned by one of three wrappers that end it when they are
//! dropped: `ReadTxn` for a snapshot, `WriteTxn` for a write, and `SetupTxn` for opening tables.
//! Code that takes a `&Txn` therefore works both in a snapshot and in the middle of a write. A read
//! transaction reads the mapped pages directly if it can, and a write transaction always reads
//! through LMDB.

use std::ffi::{CStr, c_int};
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, PoisonError};

use heed::DatabaseFlags;
use lmdb_master_sys as ffi;

use super::env::OpenTxn;
use super::lmdb_cursor::LmdbCursor;
use super::map::{Map, TxnView};
use super::tree::{Tree, TreeCursor};
use super::{
    BatchLookup, Cursor, Env, Handles, MAX_TABLES, NO_HANDLE, Pair, SharedEnv, Table, check, found,
    slice, val,
};
use crate::{Error, Result};

/// The part that read and write transactions have in common. Every slice that it returns borrows
/// it, and writes need `&mut`, so no write can move bytes that are still in use.
pub(crate) struct Txn {
    open_txn: OpenTxn,
    pub(super) dbis: Handles,
    /// Present only in a read transaction whose pages can be read without LMDB.
    pages: Option<Box<DirectAccess>>,
    /// How many more checksums `affords_check` will allow.
    checks_left: AtomicI32,
    /// Present only in a transaction that threads share. It holds the LMDB return code of
    /// `load_tables`, once that has run.
    tables_loaded: Option<OnceLock<c_int>>,
}

/// How many page-sized values a snapshot verifies the checksums of. A checksum doubles the cost of
/// a single read, so only the first ones are verified. This many add a millisecond to a
/// transaction.
const CHECKSUM_BUDGET: i32 = 1024;

/// What a snapshot needs to read its pages directly.
struct DirectAccess {
    view: TxnView,
    /// The tree record of each table, by id. It is looked up when the table is first used.
    trees: [OnceLock<Tree>; MAX_TABLES],
}

impl Txn {
    pub(super) fn begin(env: &Env, flags: u32) -> Result<Self> {
        // A transaction knows only the handles that were open when it began.
        let dbis = *env.dbis.read().unwrap_or_else(PoisonError::into_inner);
        let open_txn = env.begin(flags)?;
        let view = if flags & ffi::MDB_RDONLY == 0 { None } else { env.view(&open_txn) };
        let pages = view.map(|view| Box::new(DirectAccess { view, trees: Default::default() }));
        // A write needs no such budget, because it checks each pack as it rewrites it.
        let checks_left = if flags & ffi::MDB_RDONLY == 0 { 0 } else { CHECKSUM_BUDGET }.into();
        Ok(Self { open_txn, dbis, pages, checks_left, tables_loaded: None })
    }

    /// Whether a read should verify the checksum of the page-sized value that it is opening. Each
    /// `true` uses up one of the transaction's `CHECKSUM_BUDGET`.
    #[inline]
    pub fn affords_check(&self) -> bool {
        self.checks_left.load(Relaxed) > 0 && self.checks_left.fetch_sub(1, Relaxed) > 0
    }

    pub(super) fn view(&self) -> Option<&TxnView> {
        self.pages.as_ref().map(|pages| &pages.view)
    }

    /// The snapshot's pages, or `None` if this transaction must read through LMDB.
    #[inline]
    pub(super) fn map(&self) -> Option<Map<'_>> {
        // SAFETY: ending the transaction takes `pages` away, and `Env::view` measured the file.
        self.pages.as_ref().map(|pages| unsafe { pages.view.map() })
    }

    /// The tree record of `table`. Only for a transaction that reads its pages directly.
    #[inline]
    pub(super) fn tree(&self, table: Table) -> Result<&Tree> {
        let missing = || Error::corrupt(format!("table {} is missing", table.label()));
        let (pages, map) = self.pages.as_ref().zip(self.map()).ok_or_else(missing)?;
        if let Some(tree) = pages.trees[table.id].get() {
            return Ok(tree);
        }
        let mut tables = TreeCursor::new(map, &pages.view.tables, DatabaseFlags::empty())?;
        let record = tables.get(table.name.to_bytes())?.and_then(|record| record.try_into().ok());
        let tree = Tree::of(record.ok_or_else(missing)?);
        Ok(pages.trees[table.id].get_or_init(|| tree))
    }

    /// Whether `table` was open when this transaction began. A file of an older format lacks some
    /// tables.
    pub fn has(&self, table: Table) -> bool {
        self.dbis[table.id] != NO_HANDLE
    }

    #[inline]
    pub(super) fn raw(&self) -> *mut ffi::MDB_txn {
        self.open_txn.raw
    }

    /// Makes a shared transaction safe for LMDB to read from several threads. It must be called
    /// before LMDB is asked about any table.
    ///
    /// LMDB modifies a transaction when a table is first used in it, which would be a data race. So
    /// one thread uses every table once, while any others wait. Most snapshots read the pages
    /// directly, and never pay for this.
    fn load_tables(&self) -> Result<()> {
        let load = || {
            let open = self.dbis.into_iter().take_while(|dbi| *dbi != NO_HANDLE);
            // SAFETY: the transaction is live, and the output is a valid place.
            let stat =
                |dbi| unsafe { ffi::mdb_stat(self.raw(), dbi, MaybeUninit::uninit().as_mut_ptr()) };
            open.map(stat).find(|code| *code != ffi::MDB_SUCCESS).unwrap_or(ffi::MDB_SUCCESS)
        };
        self.tables_loaded.as_ref().map_or(Ok(()), |loaded| check(*loaded.get_or_init(load)))
    }

    /// The value of `key`, or its first duplicate.
    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<&[u8]>> {
        if let Some(map) = self.map() {
            return Ok(TreeCursor::new(map, self.tree(table)?, table.flags)?.get(key)?);
        }
        self.load_tables()?;
        let mut value = val(&[]);
        // SAFETY: the transaction is live, and LMDB only reads the key. The value lies in the
        // map or a dirty page, which stay as they are while `self` is borrowed.
        unsafe {
            Ok(found(ffi::mdb_get(self.raw(), self.dbis[table.id], &mut val(key), &mut value))?
                .then(|| slice(value)))
        }
    }

    #[inline]
    pub fn cursor(&self, table: Table) -> Result<Cursor<'_>> {
        Cursor::open(self, table)
    }

    pub(super) fn lmdb_cursor(&self, table: Table) -> Result<LmdbCursor<'_>> {
        self.load_tables()?;
        LmdbCursor::open(self, self.dbis[table.id])
    }

    /// The state for `prefetch` and `seek_duplicates`, or `None` if this transaction must read
    /// through LMDB.
    pub fn batch_lookup(&self) -> Option<BatchLookup<'_>> {
        self.map().map(BatchLookup::new)
    }

    /// Loads the pages that hold the first value at or after each of the sorted `keys`, so that the
    /// reads that follow find them cached.
    ///
    /// `in_batch` is the number of reads in the whole batch that `keys` are a part of. If it is
    /// large for the table, only a sample of the keys is looked up. Pass 0 to look up all.
    pub fn prefetch<'t, 'k>(
        &'t self,
        batch_lookup: &mut BatchLookup<'t>,
        table: Table,
        keys: impl Iterator<Item = &'k [u8]>,
        in_batch: usize,
    ) -> Result<()> {
        let tree = self.tree(table)?;
        // If many keys of a sorted batch fall on each page, about two for each page are enough.
        let stride = (in_batch / 2).checked_div(tree.pages as usize).unwrap_or(0).max(1);
        batch_lookup.prefetch(tree, &mut keys.step_by(stride))
    }

    /// Does [`Cursor::duplicate_at_or_after`] for all `pairs` together. For each pair that has an
    /// answer, it calls `found` with the pair's index and that answer, in no particular order. The
    /// table's duplicates must sort from their last byte.
    pub fn seek_duplicates<'t>(
        &'t self,
        batch_lookup: &mut BatchLookup<'t>,
        table: Table,
        pairs: &[Pair<'_>],
        found: impl FnMut(usize, &'t [u8]),
    ) -> Result<()> {
        debug_assert!(table.flags.contains(DatabaseFlags::REVERSE_DUP));
        batch_lookup.seek_duplicates(self.tree(table)?, pairs, found)
    }

    fn stat(&self, dbi: ffi::MDB_dbi) -> Result<ffi::MDB_stat> {
        self.load_tables()?;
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

    /// LMDB's transaction id. For a snapshot, it is the id of the commit that it sees.
    pub fn id(&self) -> u64 {
        // SAFETY: the transaction is live.
        unsafe { ffi::mdb_txn_id(self.raw()) as u64 }
    }

    /// The pages of `table`, without those of its duplicates' sub-trees.
    pub fn main_pages(&self, table: Table) -> Result<u64> {
        let stat = self.stat(self.dbis[table.id])?;
        let pages = [stat.ms_branch_pages, stat.ms_leaf_pages, stat.ms_overflow_pages];
        Ok(pages.into_iter().fold(0, usize::saturating_add) as u64)
    }

    /// Opens a table, and returns its handle and its stored flags. Returns `None` if it is missing
    /// or incompatible. LMDB allows only one transaction of the process at a time to do this.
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

    /// Commits or aborts the transaction. A second call does nothing.
    pub(super) fn end(&mut self, env: &Env, commit: bool) -> Result<()> {
        self.pages = None;
        env.end(&mut self.open_txn, commit)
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

    /// Commits, which keeps the new table handles open, and publishes them to later transactions.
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
// SAFETY: LMDB writes to a read transaction when a table is first used in it, which `load_tables`
// has one thread do for every table, and to set an error flag on finding a damaged page. All other
// state of a read lives in its cursor, and read cursors are not linked to the transaction.
unsafe impl Sync for ReadTxn {}

impl ReadTxn {
    pub fn begin(env: &Arc<SharedEnv>) -> Result<Self> {
        let mut txn = Txn::begin(env, ffi::MDB_RDONLY)?;
        txn.tables_loaded = Some(OnceLock::new());
        Ok(Self { txn, env: Arc::clone(env) })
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
