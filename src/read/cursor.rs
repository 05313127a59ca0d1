//! A set of LMDB cursors, kept between reads.

use alloy_primitives::Address;

use crate::kv::{self, Table, Txn};
use crate::schema::account::AccountRecord;
use crate::schema::meta::Meta;
use crate::schema::slot::{SlotKey, SlotRecord};
use crate::schema::{ACCOUNT, STORAGE, TABLES, selection};
use crate::{Error, Result};

/// Reads a [`Snapshot`](crate::Snapshot) and keeps its place.
///
/// The snapshot's own methods open a cursor for each call. Keeping one saves that, and makes
/// reads in address order much faster. Take one for each thread.
pub struct Cursor<'t> {
    pub(crate) txn: &'t Txn,
    pub(crate) meta: &'t Meta,
    open: [Option<kv::Cursor<'t>>; TABLES.len()],
}

impl<'t> Cursor<'t> {
    #[inline]
    pub(crate) fn new(txn: &'t Txn, meta: &'t Meta) -> Self {
        Self { txn, meta, open: Default::default() }
    }

    #[inline]
    pub(crate) fn table(&mut self, table: Table) -> Result<&mut kv::Cursor<'t>> {
        Ok(match &mut self.open[table.id] {
            Some(cursor) => cursor,
            unopened => unopened.insert(self.txn.cursor(table)?),
        })
    }

    #[inline]
    pub(crate) fn keeps(&self, address: Address) -> Result<bool> {
        Ok(!self.meta.is_selective
            || selection::stored(self.txn)?.binary_search(&address.0.0).is_ok())
    }

    /// An empty history would say that the address never changed.
    #[inline]
    pub(super) fn require_kept(&self, address: Address) -> Result<()> {
        match self.keeps(address)? {
            true => Ok(()),
            false => Err(Error::Unknown {
                what: format!(
                    "the history of {address:#x}, which is not on the list of addresses to keep,"
                ),
            }),
        }
    }

    /// A record of a chain table, which counts for nothing while the index has no blocks.
    #[inline]
    pub(crate) fn stored(&mut self, table: Table, key: &[u8]) -> Result<Option<&'t [u8]>> {
        match self.meta.span {
            Some(_) => self.table(table)?.get(key),
            None => Ok(None),
        }
    }

    #[inline]
    pub(crate) fn account_record(&mut self, address: Address) -> Result<AccountRecord> {
        match self.stored(ACCOUNT, address.as_slice())? {
            Some(bytes) => AccountRecord::decode(bytes),
            None => Ok(AccountRecord::unseen(self.meta.has_base)),
        }
    }

    #[inline]
    pub(crate) fn slot_record(&mut self, key: &SlotKey) -> Result<Option<SlotRecord<'t>>> {
        self.stored(STORAGE, key)?.map(SlotRecord::decode).transpose()
    }

    #[cfg(feature = "dump")]
    pub(crate) fn first_seen(
        &mut self,
        key: &SlotKey,
    ) -> Result<Option<crate::schema::slot::FirstSeen>> {
        Ok(self.slot_record(key)?.and_then(|record| record.first_seen))
    }
}

impl std::fmt::Debug for Cursor<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cursor").finish_non_exhaustive()
    }
}
