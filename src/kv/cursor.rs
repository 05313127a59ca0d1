//! Read cursors, with the duplicate and whole-page operations.

use std::ptr;

use super::lmdb_cursor::LmdbCursor;
use super::tree::TreeCursor;
use super::{KeyRange, Table, Txn};
use crate::{Error, Result};

/// A key and its value.
pub(crate) type Pair<'t> = (&'t [u8], &'t [u8]);

pub(crate) struct Cursor<'t>(Kind<'t>);

enum Kind<'t> {
    /// In a write transaction, or where the layout of pages is not known.
    Lmdb(LmdbCursor<'t>),
    Own(Box<Own<'t>>),
}

struct Own<'t> {
    tree: TreeCursor<'t>,
    txn: &'t Txn,
    table: Table,
    /// For `GET_MULTIPLE`, with the page that it last gave.
    pager: Option<(LmdbCursor<'t>, &'t [u8])>,
}

impl<'t> Own<'t> {
    /// LMDB follows wherever a damaged page leads, so it goes only where `tree` has been.
    #[inline]
    fn turn_page(&mut self, is_onward: bool) -> Result<Option<&'t [u8]>> {
        let left = self.tree.page();
        if !self.tree.turn_page(is_onward)? {
            return Ok(None);
        }
        let (mut pager, page);
        match self.pager.take().filter(|(_, given)| ptr::eq(*given, left)) {
            Some((following, _)) => {
                pager = following;
                page = if is_onward { pager.next_page()? } else { pager.previous_page()? };
            }
            None => {
                let (key, value) = self.tree.safe_pair()?;
                pager = self.txn.lmdb_cursor(self.table)?;
                page = pager
                    .duplicate_at_or_after(key, value)?
                    .map(|it| pager.page(it))
                    .transpose()?;
            }
        }
        let astray = || Error::corrupt(format!("pages of {} are out of order", self.table.label()));
        let page = page.filter(|page| ptr::eq(*page, self.tree.page())).ok_or_else(astray)?;
        self.pager = Some((pager, page));
        Ok(Some(page))
    }
}

macro_rules! either {
    ($cursor:ident.$method:ident($($argument:expr),*)) => {
        match &mut $cursor.0 {
            Kind::Own(own) => Ok(own.tree.$method($($argument),*)?),
            Kind::Lmdb(lmdb) => lmdb.$method($($argument),*),
        }
    };
}

impl<'t> Cursor<'t> {
    #[inline]
    pub(super) fn open(txn: &'t Txn, table: Table) -> Result<Self> {
        let Some(map) = txn.map() else { return Self::of_lmdb(txn, table) };
        let tree = TreeCursor::new(map, txn.tree(table)?, table.flags)?;
        Ok(Self(Kind::Own(Box::new(Own { tree, txn, table, pager: None }))))
    }

    pub(super) fn of_lmdb(txn: &'t Txn, table: Table) -> Result<Self> {
        txn.lmdb_cursor(table).map(|cursor| Self(Kind::Lmdb(cursor)))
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

    /// The next pair; on a new cursor, the first.
    #[inline]
    pub fn next(&mut self) -> Result<Option<Pair<'t>>> {
        either!(self.next())
    }

    #[inline]
    pub fn next_key(&mut self) -> Result<Option<Pair<'t>>> {
        either!(self.next_key())
    }

    pub fn previous_key(&mut self) -> Result<Option<Pair<'t>>> {
        either!(self.previous_key())
    }

    /// The first duplicate of `key` that is at least `value`: one seek, as `MDB_GET_BOTH_RANGE`.
    #[inline]
    pub fn duplicate_at_or_after(&mut self, key: &[u8], value: &[u8]) -> Result<Option<&'t [u8]>> {
        either!(self.duplicate_at_or_after(key, value))
    }

    /// The same answer, sooner for a key that was sought before. The next move must be a seek.
    #[inline]
    pub fn find_duplicate(&mut self, key: &[u8], value: &[u8]) -> Result<Option<&'t [u8]>> {
        match &mut self.0 {
            Kind::Own(own) => Ok(own.tree.find_duplicate(key, value)?),
            Kind::Lmdb(lmdb) => lmdb.duplicate_at_or_after(key, value),
        }
    }

    pub fn previous_duplicate(&mut self) -> Result<Option<&'t [u8]>> {
        either!(self.previous_duplicate())
    }

    /// The last duplicate of `key`. LMDB gives no [`page`](Self::page) from this position.
    pub fn last_duplicate(&mut self, key: &[u8]) -> Result<Option<&'t [u8]>> {
        either!(self.last_duplicate(key))
    }

    /// How many duplicates the current key has.
    pub fn duplicates(&mut self) -> Result<u64> {
        either!(self.duplicates())
    }

    /// The whole page of duplicates around `current`, the one under the cursor.
    #[inline]
    pub fn page(&mut self, current: &'t [u8]) -> Result<&'t [u8]> {
        match &mut self.0 {
            Kind::Own(own) => Ok(own.tree.page()),
            Kind::Lmdb(lmdb) => lmdb.page(current),
        }
    }

    /// Visits all duplicates of the current key, of which `first` is under the cursor.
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
            Kind::Own(own) => own.turn_page(true),
            Kind::Lmdb(lmdb) => lmdb.next_page(),
        }
    }

    /// The page of duplicates before the one last read.
    pub fn previous_page(&mut self) -> Result<Option<&'t [u8]>> {
        match &mut self.0 {
            Kind::Own(own) => own.turn_page(false),
            Kind::Lmdb(lmdb) => lmdb.previous_page(),
        }
    }
}
