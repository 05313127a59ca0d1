//! A set of cursors, kept between reads.

use alloy_primitives::Address;

use super::PackCursor;
use super::gap_cache::GapCache;
use super::runs::RunPosition;
use crate::kv::{self, Table, Txn};
use crate::schema::account::AccountRecord;
use crate::schema::meta::Meta;
use crate::schema::{ACCOUNT, HISTORY, TABLES, address_filter};
use crate::{Error, Result};

/// Reads a [`Snapshot`](crate::Snapshot) and keeps its place.
///
/// The snapshot's own methods open a cursor for each call. Keeping one saves that, and makes
/// reads in address order much faster. Take one for each thread.
pub struct Cursor<'t> {
    pub(crate) txn: &'t Txn,
    pub(crate) meta: &'t Meta,
    /// What lies beyond this block is an unfinished load's.
    pub(super) last_visible_block: u32,
    open: [Option<kv::Cursor<'t>>; TABLES.len()],
    pub(super) account_runs: Option<PackCursor<'t, 20>>,
    pub(super) slot_runs: Option<PackCursor<'t, 52>>,
    pub(super) run_position: RunPosition<'t>,
    pub(super) gap_cache: GapCache,
}

impl<'t> Cursor<'t> {
    #[inline]
    pub(crate) fn new(txn: &'t Txn, meta: &'t Meta) -> Self {
        let last_visible_block = meta.last_visible_block();
        Self {
            txn,
            meta,
            last_visible_block,
            open: Default::default(),
            account_runs: None,
            slot_runs: None,
            run_position: RunPosition::new(),
            gap_cache: GapCache::default(),
        }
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
            || address_filter::stored(self.txn)?.binary_search(&address.0.0).is_ok())
    }

    /// An empty history would say that the address never changed.
    #[inline]
    pub(super) fn require_kept(&self, address: Address) -> Result<()> {
        match self.keeps(address)? {
            true => Ok(()),
            false => Err(Error::unknown(format!(
                "the history of {address:#x}, which is not on the list of addresses to keep,"
            ))),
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

    pub(crate) fn account_record(&mut self, address: Address) -> Result<AccountRecord> {
        let unseen = AccountRecord::unseen(self.meta.has_base);
        let stored = self.stored(ACCOUNT, address.as_slice())?;
        let mut record = stored.map_or(Ok(unseen), AccountRecord::decode)?;
        if let Some(beyond) = self.last_visible_block.checked_add(1)
            && let Some(event) = self.account_event(address, beyond, false)?
        {
            record.state = event.before()?.state;
            record.initial_values =
                record.initial_values.map(|origin| origin.filter(|it| it.block < beyond));
            record.blank.take_if(|blank| blank.block >= beyond);
        }
        Ok(record)
    }

    /// Whether an index without a base state has anything on the account.
    pub(super) fn is_recorded(&mut self, address: Address) -> Result<bool> {
        if self.meta.frozen.is_none() {
            return Ok(self.stored(ACCOUNT, address.as_slice())?.is_some());
        }
        Ok(self.account_record(address)? != AccountRecord::unseen(self.meta.has_base)
            || self.first_entry(HISTORY, address.as_slice(), 0)?.is_some())
    }
}

impl std::fmt::Debug for Cursor<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cursor").finish_non_exhaustive()
    }
}
