//! Write transactions: putting, appending and deleting records.
//!
//! Besides calling LMDB, a write transaction has two duties. It protects the pages that read-only
//! readers still need, and it tracks how its writes change the index's checksum. Writes run inside
//! `Env::with_room`, which repeats them if the map turns out to be full.

use std::ops::Deref;
use std::ptr;

use heed::PutFlags;
use lmdb_master_sys as ffi;

use super::lock_file::ProxySlot;
use super::{Env, MAX_TABLES, Table, Txn, check, found, val};
use crate::{Error, Result};

/// What the caller knows about where a key belongs in its table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PutMode {
    Anywhere,
    /// The key sorts after every key in the table. LMDB then skips the search, and fills each page
    /// completely.
    Append,
}

impl PutMode {
    fn flags(self) -> PutFlags {
        match self {
            Self::Anywhere => PutFlags::empty(),
            Self::Append => PutFlags::APPEND,
        }
    }
}

/// A write transaction. Dropping it without [`commit`](Self::commit) aborts it. It cannot move to
/// another thread, because LMDB's writer mutex must be released by the thread that took it.
pub(crate) struct WriteTxn<'e> {
    txn: Txn,
    env: &'e Env,
    /// A cursor for each table that has been written to, by id, or null. Keeping it lets sorted
    /// keys usually find their page without a descent. LMDB frees the cursors with the transaction.
    cursors: [*mut ffi::MDB_cursor; MAX_TABLES],
    /// The proxy slot for the oldest read-only reader. It is held until after the commit, which
    /// allocates pages too.
    proxy_slot: Option<ProxySlot<'e>>,
    /// The wrapping amount by which the writes so far have changed the [`sum`](Txn::sum)s of the
    /// checksummed tables. `schema::sum` adds it to the stored checksum.
    pub sum_change: u64,
}

impl<'e> WriteTxn<'e> {
    pub fn begin(env: &'e Env) -> Result<Self> {
        if env.read_only {
            return Err(Error::ReadOnly);
        }
        env.clear_dead_readers()?;
        let cursors = [ptr::null_mut(); MAX_TABLES];
        let mut write =
            Self { txn: Txn::begin(env, 0)?, env, cursors, proxy_slot: None, sum_change: 0 };
        write.proxy_slot = env.protect_read_only_readers()?;
        Ok(write)
    }

    /// Commits, and returns once the writes are durable.
    pub fn commit(mut self) -> Result<()> {
        super::writeback::alongside(&self.env.data, || self.txn.end(self.env, true))
    }

    pub fn commit_and_begin(self) -> Result<Self> {
        let env = self.env;
        self.commit().and_then(|()| Self::begin(env))
    }

    /// Updates `sum_change` for replacing the value of `key` with `new`, or for deleting it if that
    /// is `None`. It must be called before the write, since it reads the old value.
    fn sum_replacement(&mut self, table: Table, key: &[u8], new: Option<&[u8]>) -> Result<()> {
        let [old, new] =
            [self.get(table, key)?, new].map(|it| it.map_or(0, |it| table.hash(key, it)));
        self.sum_change = self.sum_change.wrapping_add(new).wrapping_sub(old);
        Ok(())
    }

    /// Calls `mdb_cursor_put`. The second of `values` is used only with `MDB_MULTIPLE`, where it
    /// holds the number of duplicates.
    #[inline]
    fn put_values(
        &mut self,
        table: Table,
        key: &[u8],
        values: &mut [ffi::MDB_val; 2],
        flags: u32,
    ) -> Result<()> {
        let cursor = &mut self.cursors[table.id];
        // SAFETY: the transaction is live and exclusively borrowed, so no slice of it exists.
        // The callers describe readable bytes in `values`, with a count in the second for
        // MDB_MULTIPLE.
        unsafe {
            if cursor.is_null() {
                check(ffi::mdb_cursor_open(self.txn.raw(), self.txn.dbis[table.id], cursor))?;
            }
            check(ffi::mdb_cursor_put(*cursor, &mut val(key), values.as_mut_ptr(), flags))
        }
    }

    #[inline]
    pub fn put_at(&mut self, order: PutMode, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        if table.is_summed {
            self.sum_replacement(table, key, Some(value))?;
        }
        self.put_values(table, key, &mut [val(value), val(&[])], order.flags().bits())
    }

    pub fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.put_at(PutMode::Anywhere, table, key, value)
    }

    /// Adds `values` as duplicates of `key`. They must be sorted, and must all sort after the
    /// duplicates that it already has. Use [`PutMode::Append`] if the key is also new and sorts
    /// after every other.
    pub fn append_duplicates<const WIDTH: usize>(
        &mut self,
        order: PutMode,
        table: Table,
        key: &[u8],
        mut values: &[[u8; WIDTH]],
    ) -> Result<()> {
        if let (PutMode::Append, [first, rest @ ..]) = (order, values) {
            self.put_at(order, table, key, first)?;
            values = rest;
        }
        if values.is_empty() {
            return Ok(());
        }
        let first = ffi::MDB_val { mv_size: WIDTH, ..val(values.as_flattened()) };
        let count = ffi::MDB_val { mv_size: values.len(), mv_data: ptr::null_mut() };
        self.put_values(table, key, &mut [first, count], ffi::MDB_MULTIPLE | ffi::MDB_APPENDDUP)
    }

    /// Closes the table's write cursor before a deletion. Deleting moves records between pages, and
    /// LMDB would have to adjust every cursor that is open on them.
    fn close_cursor(&mut self, table: Table) {
        let cursor = std::mem::replace(&mut self.cursors[table.id], ptr::null_mut());
        // SAFETY: the cursor is live or null, which LMDB ignores, and is not used again.
        unsafe { ffi::mdb_cursor_close(cursor) }
    }

    /// Deletes one duplicate of `key`, or with `None` the key and all its values. Returns whether
    /// there was anything to delete.
    pub fn delete(&mut self, table: Table, key: &[u8], duplicate: Option<&[u8]>) -> Result<bool> {
        if table.is_summed {
            self.sum_replacement(table, key, None)?;
        }
        self.close_cursor(table);
        let mut duplicate = duplicate.map(val);
        let duplicate = duplicate.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
        // SAFETY: the transaction is live and exclusively borrowed; LMDB only reads the inputs.
        found(unsafe {
            ffi::mdb_del(self.txn.raw(), self.txn.dbis[table.id], &mut val(key), duplicate)
        })
    }

    /// Deletes every record of `table`, and keeps the table.
    pub fn clear(&mut self, table: Table) -> Result<()> {
        if table.is_summed {
            self.sum_change = self.sum_change.wrapping_sub(self.sum(table)?);
        }
        self.close_cursor(table);
        // SAFETY: the transaction is live and exclusively borrowed; 0 keeps the handle open.
        check(unsafe { ffi::mdb_drop(self.txn.raw(), self.txn.dbis[table.id], 0) })
    }
}

impl Deref for WriteTxn<'_> {
    type Target = Txn;

    fn deref(&self) -> &Txn {
        &self.txn
    }
}

impl Drop for WriteTxn<'_> {
    fn drop(&mut self) {
        let _ = self.txn.end(self.env, false);
    }
}
