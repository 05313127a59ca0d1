//! `Cursor`, which holds the table cursors and caches that reads in a row can share.
//!
//! It opens each table on first use, so it is cheap to make. It borrows any transaction, which lets
//! the write path read with the same code. This file has the basic lookups, and `seek`, `value`,
//! `runs` and other files add the queries.

use alloy_primitives::Address;

use super::PackCursor;
use super::gap_cache::GapCache;
use super::runs::RunPosition;
use crate::kv::{self, Table, Txn};
use crate::schema::account::AccountRecord;
use crate::schema::meta::Meta;
use crate::schema::{ACCOUNT, HISTORY, TABLES, address_filter};
use crate::{Error, Result};

/// Reads a [`Snapshot`](crate::Snapshot), and keeps its position in the tables between reads.
///
/// The snapshot's own methods open a cursor for each call. Keeping one saves that work, and makes
/// reads in address order much faster. The answers are the same in any order. Take one for each
/// thread.
///
/// ```
/// use blockseek::{Address, Block, Database, U256};
///
/// # let dir = tempfile::tempdir()?;
/// # let db = Database::create(dir.path())?;
/// let alice = Address::repeat_byte(0xa1);
/// db.apply(&Block::base_state(0))?;
/// for number in 1..=3 {
///     let mut block = Block::new(number);
///     block.account(alice).balance(U256::from(number));
///     db.apply(&block)?;
/// }
///
/// let snapshot = db.snapshot()?;
/// let mut cursor = snapshot.cursor();
/// for number in 0..=3 {
///     assert_eq!(cursor.account(alice, number)?.balance, Some(U256::from(number)));
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Cursor<'t> {
    pub(crate) txn: &'t Txn,
    pub(crate) meta: &'t Meta,
    /// Records of later blocks belong to an unfinished load, and must be ignored.
    pub(super) last_visible_block: u32,
    /// A cursor for each table that has been used, by table id.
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

    /// The shared cursor of `table`. Any other read may move it.
    #[inline]
    pub(crate) fn table(&mut self, table: Table) -> Result<&mut kv::Cursor<'t>> {
        Ok(match &mut self.open[table.id] {
            Some(cursor) => cursor,
            unopened => unopened.insert(self.txn.cursor(table)?),
        })
    }

    /// Whether the address passes the index's address filter, or there is no filter.
    #[inline]
    pub(crate) fn keeps(&self, address: Address) -> Result<bool> {
        Ok(!self.meta.has_address_filter
            || address_filter::stored(self.txn)?.binary_search(&address.0.0).is_ok())
    }

    /// Refuses an address that the index does not keep. An empty history would wrongly say that it
    /// never changed.
    #[inline]
    pub(super) fn require_kept(&self, address: Address) -> Result<()> {
        match self.keeps(address)? {
            true => Ok(()),
            false => Err(Error::unknown(format!(
                "the history of {address:#x}, which is not on the list of addresses to keep,"
            ))),
        }
    }

    /// Looks up a key in a chain table. It finds nothing while the index has no blocks, because any
    /// records then belong to an unfinished first load.
    #[inline]
    pub(crate) fn stored(&mut self, table: Table, key: &[u8]) -> Result<Option<&'t [u8]>> {
        match self.meta.span {
            Some(_) => self.table(table)?.get(key),
            None => Ok(None),
        }
    }

    /// The account's record at the head, or that of an account never seen if it has none.
    pub(crate) fn account_record(&mut self, address: Address) -> Result<AccountRecord> {
        let unseen = AccountRecord::unseen(self.meta.has_base);
        let stored = self.stored(ACCOUNT, address.as_slice())?;
        let mut record = stored.map_or(Ok(unseen), AccountRecord::decode)?;
        // An unfinished load may have overwritten the record. The account at the head is then the
        // one before the load's first event, without what the load's blocks revealed.
        if let Some(beyond) = self.last_visible_block.checked_add(1)
            && let Some(event) = self.account_event(address, beyond, false)?
        {
            record.state = event.before()?.state;
            record.initial_values =
                record.initial_values.map(|initial| initial.filter(|it| it.block < beyond));
            record.zeroed_storage.take_if(|zeroed_storage| zeroed_storage.block >= beyond);
        }
        Ok(record)
    }

    /// Whether the index has a record of the account as of the head. Without a base state, that
    /// means that some block mentioned it.
    pub(super) fn is_recorded(&mut self, address: Address) -> Result<bool> {
        if self.meta.unfinished_load.is_none() {
            return Ok(self.stored(ACCOUNT, address.as_slice())?.is_some());
        }
        // The stored record may be one that only the unfinished load has made.
        Ok(self.account_record(address)? != AccountRecord::unseen(self.meta.has_base)
            || self.first_entry(HISTORY, address.as_slice(), 0)?.is_some())
    }
}

impl std::fmt::Debug for Cursor<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cursor").finish_non_exhaustive()
    }
}
