//! A safe wrapper around LMDB's own cursor, for reading.
//!
//! [`Cursor`](super::Cursor) documents each move. It uses this cursor in write transactions, when
//! the page layout is not recognised, and to step through pages of duplicates. Unlike `tree`, LMDB
//! does not check the pages that it reads.

use std::marker::PhantomData;
use std::ptr;

use lmdb_master_sys as ffi;

use super::{Pair, Txn, check, found, slice, val};
use crate::Result;

pub(super) struct LmdbCursor<'t> {
    raw: *mut ffi::MDB_cursor,
    txn: PhantomData<&'t Txn>,
}

impl<'t> LmdbCursor<'t> {
    pub fn open(txn: &'t Txn, dbi: ffi::MDB_dbi) -> Result<Self> {
        let mut raw = ptr::null_mut();
        // SAFETY: the transaction is live, and stays so for `'t`.
        check(unsafe { ffi::mdb_cursor_open(txn.raw(), dbi, &mut raw) })?;
        Ok(Self { raw, txn: PhantomData })
    }

    /// Runs one cursor operation, and returns `None` if it found nothing. Some operations leave the
    /// key or the value pointing at the caller's input, so only the parts that LMDB replaced may be
    /// used for `'t`.
    #[inline]
    fn call(
        &mut self,
        key: &[u8],
        value: &[u8],
        op: ffi::MDB_cursor_op,
    ) -> Result<Option<[ffi::MDB_val; 2]>> {
        let (mut key, mut value) = (val(key), val(value));
        // SAFETY: the cursor and its transaction are live, and LMDB only reads the inputs.
        let code = unsafe { ffi::mdb_cursor_get(self.raw, &mut key, &mut value, op) };
        Ok(found(code)?.then_some([key, value]))
    }

    /// Runs an operation and returns the key and value that it found. The operation must either
    /// take no key, or replace the given key with the stored one.
    #[inline]
    fn pair(&mut self, key: &[u8], op: ffi::MDB_cursor_op) -> Result<Option<Pair<'t>>> {
        // SAFETY: both point into pages of the transaction, unchanged while it is borrowed.
        Ok(self.call(key, &[], op)?.map(|[key, value]| unsafe { (slice(key), slice(value)) }))
    }

    /// Runs an operation and returns the value that it found. The operation must either take no
    /// value, or replace the given value with the stored one.
    #[inline]
    fn value(
        &mut self,
        key: &[u8],
        value: &[u8],
        op: ffi::MDB_cursor_op,
    ) -> Result<Option<&'t [u8]>> {
        // SAFETY: it points into a page of the transaction, unchanged while that is borrowed.
        Ok(self.call(key, value, op)?.map(|[_, value]| unsafe { slice(value) }))
    }

    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Result<Option<&'t [u8]>> {
        self.value(key, &[], ffi::MDB_SET)
    }

    #[inline]
    pub fn at_or_after(&mut self, key: &[u8]) -> Result<Option<Pair<'t>>> {
        self.pair(key, if key.is_empty() { ffi::MDB_FIRST } else { ffi::MDB_SET_RANGE })
    }

    pub fn last(&mut self) -> Result<Option<Pair<'t>>> {
        self.pair(&[], ffi::MDB_LAST)
    }

    #[inline]
    pub fn next(&mut self) -> Result<Option<Pair<'t>>> {
        self.pair(&[], ffi::MDB_NEXT)
    }

    #[inline]
    pub fn next_key(&mut self) -> Result<Option<Pair<'t>>> {
        self.pair(&[], ffi::MDB_NEXT_NODUP)
    }

    pub fn previous_key(&mut self) -> Result<Option<Pair<'t>>> {
        self.pair(&[], ffi::MDB_PREV_NODUP)
    }

    #[inline]
    pub fn duplicate_at_or_after(&mut self, key: &[u8], value: &[u8]) -> Result<Option<&'t [u8]>> {
        self.value(key, value, ffi::MDB_GET_BOTH_RANGE)
    }

    pub fn previous_duplicate(&mut self) -> Result<Option<&'t [u8]>> {
        self.value(&[], &[], ffi::MDB_PREV_DUP)
    }

    pub fn last_duplicate(&mut self, key: &[u8]) -> Result<Option<&'t [u8]>> {
        match self.get(key)? {
            Some(_) => self.value(&[], &[], ffi::MDB_LAST_DUP),
            None => Ok(None),
        }
    }

    pub fn duplicates(&mut self) -> Result<u64> {
        let mut count = 0;
        // SAFETY: the cursor is live, and LMDB refuses one that has no position.
        check(unsafe { ffi::mdb_cursor_count(self.raw, &mut count) })?;
        Ok(count as u64)
    }

    #[inline]
    pub fn page(&mut self, current: &'t [u8]) -> Result<&'t [u8]> {
        // A key with one value has no page: LMDB then succeeds and leaves `current` in place.
        Ok(self.value(&[], current, ffi::MDB_GET_MULTIPLE)?.unwrap_or(current))
    }

    #[inline]
    pub fn next_page(&mut self) -> Result<Option<&'t [u8]>> {
        self.value(&[], &[], ffi::MDB_NEXT_MULTIPLE)
    }

    pub fn previous_page(&mut self) -> Result<Option<&'t [u8]>> {
        self.value(&[], &[], ffi::MDB_PREV_MULTIPLE)
    }
}

impl Drop for LmdbCursor<'_> {
    fn drop(&mut self) {
        // SAFETY: the cursor is live, and so is the transaction it borrows.
        unsafe { ffi::mdb_cursor_close(self.raw) }
    }
}
