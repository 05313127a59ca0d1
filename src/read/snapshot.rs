//! `Snapshot`, the read-only view of an index that every query starts from.
//!
//! It owns one LMDB read transaction and the `Meta` that was loaded in it, so all its answers come
//! from the same commit. This file has its basic methods, and the other files of `read` add theirs.
//! It also has the helpers that turn an unknown or uncertain value into an error.

use std::sync::Arc;

use alloy_primitives::{Address, B256};

use super::Cursor;
use crate::kv::{ReadTxn, SharedEnv};
use crate::progress::Watcher;
use crate::schema::address_filter::AddressFilter;
use crate::schema::meta::{self, CountsAtHead, FORMAT_VERSION, Format, Meta};
use crate::schema::{BODY, GAP, HEADER, HISTORY, LAYOUT, execution};
use crate::{Account, Change, Error, Field, Fields, Result, Seek, SlotValue, Status};

/// A read-only view of the index as of one commit, from
/// [`Database::snapshot`](crate::Database::snapshot).
///
/// It can answer for every block that the index then had. Threads may share it, and later writes do
/// not affect it: take a new one to see them. Drop it when done, because LMDB cannot reuse pages
/// that a snapshot still sees, so one that is held for long makes the file grow.
///
/// ```
/// use blockseek::{Address, Block, Change, Database, Op, Seek, U256};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let alice = Address::repeat_byte(0xa1);
/// db.apply(&Block::base_state(0))?;
/// let mut block = Block::new(1);
/// block.account(alice).balance(U256::from(100));
/// db.apply(&block)?;
///
/// let snapshot = db.snapshot()?;
/// assert_eq!(snapshot.head(), Some(1));
/// assert_eq!(snapshot.account(alice, 0)?.exists, Some(false));
/// assert_eq!(snapshot.account(alice, 1)?.balance, Some(U256::from(100)));
/// assert_eq!(snapshot.seek(Seek::forward(alice, 0))?, Some(Change::new(1, Op::Create)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Snapshot {
    pub(crate) txn: ReadTxn,
    pub(crate) meta: Meta,
    /// Long reads report their progress to this, and stop if it is cancelled.
    pub(crate) watcher: Watcher,
}

impl Snapshot {
    pub(crate) fn take(env: &Arc<SharedEnv>, watcher: &Watcher) -> Result<Self> {
        let txn = ReadTxn::begin(env)?;
        let meta = Meta::load(&txn)?;
        // Another process may have upgraded the index since this one opened it, and added tables. A
        // transaction cannot use tables that were opened after it began, so it has to begin again.
        let lacks_tables = meta.format == Format::Two
            && (!txn.has(HEADER) || !txn.has(BODY) && meta::version(&txn)? == Some(FORMAT_VERSION));
        if lacks_tables {
            drop(txn);
            LAYOUT.open_remaining(env, false)?;
            let txn = ReadTxn::begin(env)?;
            return Ok(Self { meta: Meta::load(&txn)?, txn, watcher: watcher.clone() });
        }
        Ok(Self { meta, txn, watcher: watcher.clone() })
    }

    /// A cursor, which makes many reads in a row faster than this snapshot's own methods do.
    #[inline]
    pub fn cursor(&self) -> Cursor<'_> {
        Cursor::new(&self.txn, &self.meta)
    }

    /// The newest block, or `None` if the index has no blocks.
    pub fn head(&self) -> Option<u64> {
        self.meta.span.map(|span| span.head.into())
    }

    /// The blocks, fields and totals that the index holds.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn status(&self) -> Result<Status> {
        let Meta { span, has_base, chain_id, tracked, totals, unfinished_load, .. } = self.meta;
        let entries = |table| span.map_or(Ok(0), |_| self.txn.entries(table));
        let now = CountsAtHead { changes: entries(HISTORY)?, gap_records: entries(GAP)? };
        let CountsAtHead { changes, gap_records } = unfinished_load.unwrap_or(now);
        Ok(Status {
            first_block: span.map(|span| span.first_kept().into()),
            oldest_block: span.map(|span| span.oldest.into()),
            head: self.head(),
            base_block: span.filter(|_| has_base).map(|span| span.first.into()),
            pruned: span.is_some_and(|span| span.is_pruned()),
            chain_id,
            tracked: tracked.unwrap_or(Fields::ALL),
            accounts: totals.accounts,
            changes,
            storage_changes: totals.storage_changes,
            gaps: gap_records.saturating_sub(totals.doubts.saturating_add(totals.empty_accounts)),
            doubts: totals.doubts,
            proved_block: execution::last_proved(&self.txn)?.map(u64::from),
        })
    }

    /// The addresses that the index keeps, in order, or `None` if it keeps all. Every value of any
    /// other address is unknown.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn only(&self) -> Result<Option<Vec<Address>>> {
        Ok(AddressFilter::load(&self.txn, &self.meta)?.map(|only| only.addresses().to_vec()))
    }

    /// The version of the index's file format.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn format(&self) -> Result<u32> {
        match self.meta.format {
            Format::One => Ok(1),
            Format::Two => Ok(meta::version(&self.txn)?.unwrap_or(FORMAT_VERSION)),
        }
    }

    /// The change nearest to a block, as `seek` describes it, or `None` if there is no such change.
    ///
    /// # Errors
    /// As for [`Cursor::seek`].
    pub fn seek(&self, seek: Seek) -> Result<Option<Change>> {
        self.cursor().seek(seek)
    }

    /// The account after `block`. A field that is unknown or uncertain is marked so in the result,
    /// and is not an error.
    ///
    /// # Errors
    /// [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    /// [`Error::BelowOldest`] if a block is outside its range.
    pub fn account(&self, address: Address, block: u64) -> Result<Account> {
        self.cursor().account(address, block)
    }

    /// A storage slot after `block`. A value that is unknown or uncertain is marked so in the
    /// result, and is not an error.
    ///
    /// # Errors
    /// [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    /// [`Error::BelowOldest`] if a block is outside its range.
    pub fn storage(&self, address: Address, slot: B256, block: u64) -> Result<SlotValue> {
        self.cursor().storage(address, slot, block)
    }

    /// An account's code after `block`, which is empty if it has none.
    ///
    /// # Errors
    /// [`Error::Unknown`] or [`Error::Uncertain`] if the code is unknown or uncertain, since plain
    /// bytes cannot be marked so. [`account`](Self::account) shows that beforehand.
    ///
    /// [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    /// [`Error::BelowOldest`] if a block is outside its range.
    pub fn code(&self, address: Address, block: u64) -> Result<&[u8]> {
        let mut cursor = self.cursor();
        let account = cursor.account(address, block)?;
        cursor.known_code(account.certain(Field::Code, account.code_hash, address, block)?)
    }

    /// The code with this Keccak-256 hash, if the index has it.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn code_by_hash(&self, hash: B256) -> Result<Option<&[u8]>> {
        self.cursor().code_by_hash(hash)
    }
}

/// Returns `value` if it is known and certain, and otherwise `Error::Unknown` or
/// `Error::Uncertain`. `what` describes the value for that error.
pub(crate) fn certain<T>(
    value: Option<T>,
    uncertain: bool,
    what: impl FnOnce() -> String,
) -> Result<T> {
    match value {
        Some(_) if uncertain => Err(Error::Uncertain { what: what() }),
        Some(value) => Ok(value),
        None => Err(Error::unknown(what())),
    }
}

impl Account {
    /// Returns `value`, which is this account's `field`, if it is known and certain. `address` and
    /// `block` are for the error.
    pub(crate) fn certain<T>(
        &self,
        field: Field,
        value: Option<T>,
        address: Address,
        block: u64,
    ) -> Result<T> {
        certain(value, self.uncertain.contains(field), || {
            format!("the {field} of {address:#x} at block {block}")
        })
    }
}

#[cfg(feature = "revm")]
impl Cursor<'_> {
    /// A slot after `block`, or an error if it is unknown or uncertain.
    pub(crate) fn certain_storage(
        &mut self,
        address: Address,
        slot: B256,
        block: u64,
    ) -> Result<B256> {
        let SlotValue { value, uncertain } = self.storage(address, slot, block)?;
        certain(value, uncertain, || format!("slot {slot} of {address:#x} at block {block}"))
    }
}

impl std::fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Snapshot").field("head", &self.head()).finish_non_exhaustive()
    }
}
