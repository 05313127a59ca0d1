//! One consistent state of an index.

use std::sync::Arc;

use alloy_primitives::{Address, B256};

use super::Cursor;
use crate::kv::{ReadTxn, SharedEnv};
use crate::progress::Watcher;
use crate::schema::address_filter::AddressFilter;
use crate::schema::meta::{self, CountsAtHead, FORMAT_VERSION, Format, Meta};
use crate::schema::{BODY, GAP, HEADER, HISTORY, LAYOUT, execution};
use crate::{Account, Change, Error, Field, Fields, Result, Seek, SlotValue, Status};

/// The index as of one commit. Threads may share it, and no writer disturbs it.
///
/// Drop it when done: LMDB cannot reuse pages that a snapshot still sees, so one held for long
/// makes the file grow.
pub struct Snapshot {
    pub(crate) txn: ReadTxn,
    pub(crate) meta: Meta,
    pub(crate) watcher: Watcher,
}

impl Snapshot {
    pub(crate) fn take(env: &Arc<SharedEnv>, watcher: &Watcher) -> Result<Self> {
        let txn = ReadTxn::begin(env)?;
        let meta = Meta::load(&txn)?;
        // Another process has upgraded the index.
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

    /// A cursor, for many reads in a row.
    #[inline]
    pub fn cursor(&self) -> Cursor<'_> {
        Cursor::new(&self.txn, &self.meta)
    }

    /// The newest block, unless there is none.
    pub fn head(&self) -> Option<u64> {
        self.meta.span.map(|span| span.head.into())
    }

    /// The blocks, fields and totals that the index holds.
    pub fn status(&self) -> Result<Status> {
        let Meta { span, has_base, chain_id, tracked, totals, frozen, .. } = self.meta;
        let entries = |table| span.map_or(Ok(0), |_| self.txn.entries(table));
        let now = CountsAtHead { changes: entries(HISTORY)?, gap_records: entries(GAP)? };
        let CountsAtHead { changes, gap_records } = frozen.unwrap_or(now);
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

    /// The addresses that the index keeps, in order, unless it keeps all. Any other is unknown.
    pub fn only(&self) -> Result<Option<Vec<Address>>> {
        Ok(AddressFilter::load(&self.txn, &self.meta)?.map(|only| only.addresses().to_vec()))
    }

    /// The version of the index's file format.
    pub fn format(&self) -> Result<u32> {
        match self.meta.format {
            Format::One => Ok(1),
            Format::Two => Ok(meta::version(&self.txn)?.unwrap_or(FORMAT_VERSION)),
        }
    }

    /// See [`Cursor::seek`].
    pub fn seek(&self, seek: Seek) -> Result<Option<Change>> {
        self.cursor().seek(seek)
    }

    /// The account after `block`.
    pub fn account(&self, address: Address, block: u64) -> Result<Account> {
        self.cursor().account(address, block)
    }

    /// A storage slot after `block`.
    pub fn storage(&self, address: Address, slot: B256, block: u64) -> Result<SlotValue> {
        self.cursor().storage(address, slot, block)
    }

    /// An account's code after `block`. Bytes cannot carry a doubt, so code that is unknown or
    /// uncertain is an error; [`account`](Self::account) tells which beforehand.
    pub fn code(&self, address: Address, block: u64) -> Result<&[u8]> {
        let mut cursor = self.cursor();
        let account = cursor.account(address, block)?;
        cursor.known_code(account.certain(Field::Code, account.code_hash, address, block)?)
    }

    /// The code with this hash, if the index has seen it.
    pub fn code_by_hash(&self, hash: B256) -> Result<Option<&[u8]>> {
        self.cursor().code_by_hash(hash)
    }
}

/// A value, or the error that says why it cannot be relied on.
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
