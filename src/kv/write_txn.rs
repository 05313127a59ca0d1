//! Write transactions.

use std::ops::Deref;
use std::ptr;

use heed::PutFlags;
use lmdb_master_sys as ffi;

use super::member::StandIn;
use super::{Env, MAX_TABLES, Table, Txn, check, found, val};
use crate::{Error, Result};

/// Where a key goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PutMode {
    Anywhere,
    /// After every key of the table, which spares the search and fills each page.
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

/// Dropping it without [`commit`](Self::commit) undoes it. It stays on its thread, as LMDB's
/// writer mutex requires.
pub(crate) struct WriteTxn<'e> {
    txn: Txn,
    env: &'e Env,
    /// One for each table written, so that sorted keys mostly find their page at hand.
    /// LMDB frees them with the transaction.
    cursors: [*mut ffi::MDB_cursor; MAX_TABLES],
    /// It outlasts the commit, which takes pages too.
    stand_in: Option<StandIn<'e>>,
    /// What the writes so far add to the [`sum`](Txn::sum)s of the tables that are summed.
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
            Self { txn: Txn::begin(env, 0)?, env, cursors, stand_in: None, sum_change: 0 };
        write.stand_in = env.stand_in_for_guests()?;
        Ok(write)
    }

    /// Makes everything durable.
    pub fn commit(mut self) -> Result<()> {
        super::writeback::alongside(&self.env.data, || self.txn.end(self.env, true))
    }

    pub fn commit_and_begin(self) -> Result<Self> {
        let env = self.env;
        self.commit().and_then(|()| Self::begin(env))
    }

    fn sum_replacement(&mut self, table: Table, key: &[u8], new: Option<&[u8]>) -> Result<()> {
        let [old, new] =
            [self.get(table, key)?, new].map(|it| it.map_or(0, |it| table.hash(key, it)));
        self.sum_change = self.sum_change.wrapping_add(new).wrapping_sub(old);
        Ok(())
    }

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

    /// Adds sorted `values`, which all sort after the duplicates that `key` has.
    /// [`PutMode::Append`] is for a key that is new, too.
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

    /// Deleting moves pages under other cursors; closing ours leaves LMDB none to repair.
    fn close_cursor(&mut self, table: Table) {
        let cursor = std::mem::replace(&mut self.cursors[table.id], ptr::null_mut());
        // SAFETY: the cursor is live or null, which LMDB ignores, and is not used again.
        unsafe { ffi::mdb_cursor_close(cursor) }
    }

    /// Deletes one duplicate of `key`, or with `None` the whole key. Says whether it was there.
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
