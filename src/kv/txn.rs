//! Reading inside a transaction.

use std::ffi::{CStr, c_int};
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, PoisonError};

use heed::DatabaseFlags;
use lmdb_master_sys as ffi;

use super::env::Begun;
use super::lmdb_cursor::LmdbCursor;
use super::map::{Map, View};
use super::tree::{Tree, TreeCursor};
use super::{
    BatchLookup, Cursor, Env, Handles, MAX_TABLES, NO_HANDLE, Pair, SharedEnv, Table, check, found,
    slice, val,
};
use crate::{Error, Result};

/// What read and write transactions share. Slices borrow it, so no write can move them.
pub(crate) struct Txn {
    begun: Begun,
    pub(super) dbis: Handles,
    /// Only for a read transaction whose pages can be read without LMDB.
    pages: Option<Box<Pages>>,
    checks_left: AtomicI32,
    /// Only for a transaction that threads share: LMDB's code for loading every table into it.
    tables_loaded: Option<OnceLock<c_int>>,
}

/// A checksum doubles the cost of a lone read. This many add a millisecond to a transaction.
const CHECKS: i32 = 1024;

struct Pages {
    view: View,
    /// By the table's id, once it is used.
    trees: [OnceLock<Tree>; MAX_TABLES],
}

impl Txn {
    pub(super) fn begin(env: &Env, flags: u32) -> Result<Self> {
        // A transaction knows only the handles that were open when it began.
        let dbis = *env.dbis.read().unwrap_or_else(PoisonError::into_inner);
        let begun = env.begin(flags)?;
        let view = if flags & ffi::MDB_RDONLY == 0 { None } else { env.view(&begun) };
        let pages = view.map(|view| Box::new(Pages { view, trees: Default::default() }));
        // A write checks each pack as it rewrites it.
        let checks_left = if flags & ffi::MDB_RDONLY == 0 { 0 } else { CHECKS }.into();
        Ok(Self { begun, dbis, pages, checks_left, tables_loaded: None })
    }

    /// Whether a read should spend a checksum on the page-sized value that it opens.
    #[inline]
    pub fn affords_check(&self) -> bool {
        self.checks_left.load(Relaxed) > 0 && self.checks_left.fetch_sub(1, Relaxed) > 0
    }

    pub(super) fn view(&self) -> Option<&View> {
        self.pages.as_ref().map(|pages| &pages.view)
    }

    #[inline]
    pub(super) fn map(&self) -> Option<Map<'_>> {
        // SAFETY: ending the transaction takes `pages` away, and `Env::view` measured the file.
        self.pages.as_ref().map(|pages| unsafe { pages.view.map() })
    }

    /// Where `table` lies in the map.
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

    pub fn has(&self, table: Table) -> bool {
        self.dbis[table.id] != NO_HANDLE
    }

    #[inline]
    pub(super) fn raw(&self) -> *mut ffi::MDB_txn {
        self.begun.raw
    }

    /// It must come before LMDB is asked about any table. LMDB writes to a transaction when a
    /// table is first used in it, so in a shared one, one thread has it do that for all of them.
    /// Most snapshots read the pages themselves, and never pay for this.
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

    /// For reads in a batch, where they can overlap.
    pub fn batch_lookup(&self) -> Option<BatchLookup<'_>> {
        self.map().map(BatchLookup::new)
    }

    /// Brings the first value at or after each of the sorted keys close to hand.
    pub fn prefetch<'t, 'k>(
        &'t self,
        batch_lookup: &mut BatchLookup<'t>,
        table: Table,
        keys: impl Iterator<Item = &'k [u8]>,
        in_batch: usize,
    ) -> Result<()> {
        let tree = self.tree(table)?;
        // Where many of a sorted batch's keys share each page, a few of them fetch it for all.
        let stride = (in_batch / 2).checked_div(tree.pages as usize).unwrap_or(0).max(1);
        batch_lookup.prefetch(tree, &mut keys.step_by(stride))
    }

    /// Tells `found` the place of each pair for which [`Cursor::duplicate_at_or_after`] gives a
    /// value, and that value. The table's duplicates sort from their last byte.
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
        self.pages = None;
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
