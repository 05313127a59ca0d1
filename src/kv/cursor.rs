//! The read cursor that the rest of the crate uses, with moves among keys, duplicates and whole
//! pages of duplicates.
//!
//! In a snapshot it normally reads the mapped pages directly, through `TreeCursor`. In a write
//! transaction, or if LMDB's layout is not recognised, it uses LMDB's cursor. Both give the same
//! answers. The slices that it returns borrow the transaction, so they stay valid when the cursor
//! moves.

use std::ptr;

use super::lmdb_cursor::LmdbCursor;
use super::tree::TreeCursor;
use super::{KeyRange, Table, Txn};
use crate::{Error, Result};

/// A key and its value.
pub(crate) type Pair<'t> = (&'t [u8], &'t [u8]);

pub(crate) struct Cursor<'t>(Backend<'t>);

enum Backend<'t> {
    /// For a write transaction, or a snapshot whose page layout is not recognised.
    Lmdb(LmdbCursor<'t>),
    /// For every other snapshot.
    Direct(Box<DirectCursor<'t>>),
}

/// A cursor that reads the mapped pages directly.
struct DirectCursor<'t> {
    tree: TreeCursor<'t>,
    txn: &'t Txn,
    table: Table,
    /// The LMDB cursor that fetches pages of duplicates with `MDB_GET_MULTIPLE`, and the page that
    /// it last returned. It is opened by the first move to another page.
    pager: Option<(LmdbCursor<'t>, &'t [u8])>,
}

impl<'t> DirectCursor<'t> {
    /// Moves to the next or the previous page of duplicates, and returns it.
    ///
    /// The page is fetched with LMDB's cursor. LMDB would follow a damaged pointer anywhere, so the
    /// checked cursor in `tree` makes each move first, and LMDB must then arrive at the same page.
    #[inline]
    fn step_page(&mut self, is_forward: bool) -> Result<Option<&'t [u8]>> {
        let left = self.tree.page();
        if !self.tree.step_page(is_forward)? {
            return Ok(None);
        }
        let (mut pager, page);
        match self.pager.take().filter(|(_, given)| ptr::eq(*given, left)) {
            // LMDB's cursor is on the page that was just left, so it can take the same step.
            Some((following, _)) => {
                pager = following;
                page = if is_forward { pager.next_page()? } else { pager.previous_page()? };
            }
            // It is elsewhere or not open yet, so it has to seek the new position.
            None => {
                let (key, value) = self.tree.safe_pair()?;
                pager = self.txn.lmdb_cursor(self.table)?;
                page = pager
                    .duplicate_at_or_after(key, value)?
                    .map(|it| pager.page(it))
                    .transpose()?;
            }
        }
        let out_of_order =
            || Error::corrupt(format!("pages of {} are out of order", self.table.label()));
        let page = page.filter(|page| ptr::eq(*page, self.tree.page())).ok_or_else(out_of_order)?;
        self.pager = Some((pager, page));
        Ok(Some(page))
    }
}

/// Forwards a call to whichever implementation the cursor has.
macro_rules! either {
    ($cursor:ident.$method:ident($($argument:expr),*)) => {
        match &mut $cursor.0 {
            Backend::Direct(direct) => Ok(direct.tree.$method($($argument),*)?),
            Backend::Lmdb(lmdb) => lmdb.$method($($argument),*),
        }
    };
}

impl<'t> Cursor<'t> {
    #[inline]
    pub(super) fn open(txn: &'t Txn, table: Table) -> Result<Self> {
        let Some(map) = txn.map() else { return Self::of_lmdb(txn, table) };
        let tree = TreeCursor::new(map, txn.tree(table)?, table.flags)?;
        Ok(Self(Backend::Direct(Box::new(DirectCursor { tree, txn, table, pager: None }))))
    }

    /// Opens a cursor that uses LMDB even in a snapshot. The tests use it as their reference.
    pub(super) fn of_lmdb(txn: &'t Txn, table: Table) -> Result<Self> {
        txn.lmdb_cursor(table).map(|cursor| Self(Backend::Lmdb(cursor)))
    }

    /// The value of `key`, or its first duplicate.
    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Result<Option<&'t [u8]>> {
        either!(self.get(key))
    }

    /// The first pair whose key is at least `key`.
    #[inline]
    pub fn at_or_after(&mut self, key: &[u8]) -> Result<Option<Pair<'t>>> {
        either!(self.at_or_after(key))
    }

    /// Visits each pair whose key is in `range`.
    #[inline]
    pub fn for_each_in(
        &mut self,
        range: &KeyRange,
        mut visit: impl FnMut(&'t [u8], &'t [u8]) -> Result<()>,
    ) -> Result<()> {
        let mut found = self.at_or_after(&range.start)?;
        while let Some((key, value)) = found.filter(|(key, _)| range.ends_after(key)) {
            visit(key, value)?;
            found = self.next()?;
        }
        Ok(())
    }

    /// The last pair whose key is less than `key`.
    pub fn before(&mut self, key: &[u8]) -> Result<Option<Pair<'t>>> {
        let found = match self.at_or_after(key)? {
            Some(_) => self.previous_key()?,
            None => self.last()?,
        };
        match found {
            Some((found, _)) if found >= key => Err(Error::corrupt("keys are out of order")),
            _ => Ok(found),
        }
    }

    pub fn last(&mut self) -> Result<Option<Pair<'t>>> {
        either!(self.last())
    }

    /// The next pair, counting each duplicate. On a new cursor, it is the first pair.
    #[inline]
    pub fn next(&mut self) -> Result<Option<Pair<'t>>> {
        either!(self.next())
    }

    /// The next key, with its first duplicate.
    #[inline]
    pub fn next_key(&mut self) -> Result<Option<Pair<'t>>> {
        either!(self.next_key())
    }

    /// The previous key, with its last duplicate.
    pub fn previous_key(&mut self) -> Result<Option<Pair<'t>>> {
        either!(self.previous_key())
    }

    /// The first duplicate of `key` that is at least `value`. It takes one seek, like
    /// `MDB_GET_BOTH_RANGE`.
    #[inline]
    pub fn duplicate_at_or_after(&mut self, key: &[u8], value: &[u8]) -> Result<Option<&'t [u8]>> {
        either!(self.duplicate_at_or_after(key, value))
    }

    /// Gives the same answer as `duplicate_at_or_after`, but faster for a key that was sought
    /// before. It leaves no position to step from, so the next move must be a seek.
    #[inline]
    pub fn find_duplicate(&mut self, key: &[u8], value: &[u8]) -> Result<Option<&'t [u8]>> {
        match &mut self.0 {
            Backend::Direct(direct) => Ok(direct.tree.find_duplicate(key, value)?),
            Backend::Lmdb(lmdb) => lmdb.duplicate_at_or_after(key, value),
        }
    }

    pub fn previous_duplicate(&mut self) -> Result<Option<&'t [u8]>> {
        either!(self.previous_duplicate())
    }

    /// The last duplicate of `key`. Do not call [`page`](Self::page) next, since LMDB returns no
    /// page from this position.
    pub fn last_duplicate(&mut self, key: &[u8]) -> Result<Option<&'t [u8]>> {
        either!(self.last_duplicate(key))
    }

    /// How many duplicates the current key has.
    pub fn duplicates(&mut self) -> Result<u64> {
        either!(self.duplicates())
    }

    /// All the duplicates in the current page, end to end. `current` must be the duplicate that the
    /// cursor is on.
    #[inline]
    pub fn page(&mut self, current: &'t [u8]) -> Result<&'t [u8]> {
        match &mut self.0 {
            Backend::Direct(direct) => Ok(direct.tree.page()),
            Backend::Lmdb(lmdb) => lmdb.page(current),
        }
    }

    /// Visits all duplicates of the current key, a page at a time. The cursor must be on the key's
    /// first duplicate, `first`.
    #[inline]
    pub fn for_each_page(
        &mut self,
        first: &'t [u8],
        mut visit: impl FnMut(&'t [u8]) -> Result<()>,
    ) -> Result<()> {
        visit(self.page(first)?)?;
        while let Some(page) = self.next_page()? {
            visit(page)?;
        }
        Ok(())
    }

    /// The page of duplicates after the one last read.
    #[inline]
    pub fn next_page(&mut self) -> Result<Option<&'t [u8]>> {
        match &mut self.0 {
            Backend::Direct(direct) => direct.step_page(true),
            Backend::Lmdb(lmdb) => lmdb.next_page(),
        }
    }

    /// The page of duplicates before the one last read.
    pub fn previous_page(&mut self) -> Result<Option<&'t [u8]>> {
        match &mut self.0 {
            Backend::Direct(direct) => direct.step_page(false),
            Backend::Lmdb(lmdb) => lmdb.previous_page(),
        }
    }
}
