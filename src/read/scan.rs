//! Lists the whole state at a block: all accounts in address order, or all slots of one account.
//!
//! At the head, the `account` table has the answer. At an earlier block, an account may have
//! existed that has no record any more, so the scan also takes addresses from `history` and `gap`,
//! and reads each account as a point read would. Searches use the same scan, with the `label` table
//! merged in.

use std::ops::RangeInclusive;

use alloy_primitives::{Address, B256};

use super::{Cursor, Snapshot};
use crate::kv::{self, Pair, Table};
use crate::schema::account::AccountRecord;
use crate::schema::doubt::GapRecord;
use crate::schema::{ACCOUNT, GAP, HISTORY, LABEL, gap};
use crate::{Account, Fields, Gap, Result, SlotValue};

/// Turns a fallible `next` into an iterator that ends with its first error.
pub(crate) fn until_error<T>(
    mut next: impl FnMut() -> Result<Option<T>>,
) -> impl Iterator<Item = Result<T>> {
    let mut ended = false;
    std::iter::from_fn(move || {
        let item = if ended { None } else { next().transpose() };
        ended = !matches!(item, Some(Ok(_)));
        item
    })
}

/// A table whose keys begin with an address, read one address at a time.
struct ByAddress<'t> {
    cursor: kv::Cursor<'t>,
    current: Option<Pair<'t>>,
}

impl<'t> ByAddress<'t> {
    #[inline]
    fn address(&self) -> Option<&'t [u8; 20]> {
        self.current.and_then(|(key, _)| key.first_chunk())
    }

    /// If the cursor is on `address`, moves past all its keys and returns its first value.
    #[inline]
    fn take(&mut self, address: &[u8; 20]) -> Result<Option<&'t [u8]>> {
        let value =
            self.current.filter(|_| self.address() == Some(address)).map(|(_, value)| value);
        while self.address() == Some(address) {
            self.current = self.cursor.next_key()?;
        }
        Ok(value)
    }
}

/// Which addresses a scan yields.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ScanScope {
    /// The accounts not known to be absent.
    Accounts,
    /// The addresses that have labels. Their accounts are not read, and are given as if never seen.
    Labels,
    /// The addresses of either kind, each with its account and any label.
    Both,
}

/// An address, its account and its label.
pub(crate) type Scanned<'t> = (Address, Account, Option<&'t [u8]>);

impl<'t> Cursor<'t> {
    /// Opens `table` at the first address whose first byte is at least `start`. If it is not
    /// `wanted`, it appears empty.
    fn by_address(&self, table: Table, wanted: bool, start: u8) -> Result<ByAddress<'t>> {
        let mut cursor = self.txn.cursor(table)?;
        let current = if wanted { cursor.at_or_after(&[start])? } else { None };
        Ok(ByAddress { cursor, current })
    }

    /// The addresses in `scope` in order, with their accounts just before `block`. It covers only
    /// those whose first byte is in `first_bytes`, so that threads can divide a scan.
    pub(crate) fn scan_before(
        mut self,
        block: u64,
        scope: ScanScope,
        first_bytes: RangeInclusive<u8>,
    ) -> Result<impl Iterator<Item = Result<Scanned<'t>>>> {
        let (start, has_accounts) =
            (*first_bytes.start(), scope != ScanScope::Labels && self.meta.span.is_some());
        // Whether the records of `account` may be newer than the state that is asked for.
        let is_past = has_accounts
            && self.meta.span.is_some_and(|span| {
                block <= span.head.into() || self.meta.unfinished_load.is_some()
            });
        let visible = self.meta.visible_before(block);
        let unseen = AccountRecord::unseen(self.meta.has_base);
        let mut accounts = self.by_address(ACCOUNT, has_accounts, start)?;
        let mut labels = self.by_address(LABEL, scope != ScanScope::Accounts, start)?;
        // An account that has been deleted since has a change in `history`, or at least a gap. A
        // doubt can last up to the head, so `gap` is read even there if the index has any.
        let mut other_tables = [
            self.by_address(HISTORY, is_past, start)?,
            self.by_address(GAP, is_past || has_accounts && self.has_doubts(), start)?,
        ];
        Ok(until_error(move || {
            loop {
                let next = [&accounts, &labels]
                    .into_iter()
                    .chain(&other_tables)
                    .filter_map(ByAddress::address)
                    .min();
                let Some(key) = next.filter(|key| first_bytes.contains(&key[0])) else {
                    return Ok(None);
                };
                let (address, record, label) =
                    (Address::from(key), accounts.take(key)?, labels.take(key)?);
                let is_in_gap_table = other_tables[1].address() == Some(key);
                other_tables.iter_mut().try_for_each(|table| table.take(key).map(drop))?;
                // There are three cases: a label on an address that is not kept; an account that
                // needs a full read; and one whose record at the head is the answer.
                let (account, is_listed) = if record.is_none() && !self.keeps(address)? {
                    (Account::default(), false)
                } else if is_past || is_in_gap_table {
                    let account = self.account_before(address, block)?;
                    (account, self.is_listed(address, &account, block)?)
                } else {
                    let state = record.map_or(Ok(unseen), AccountRecord::decode)?.state;
                    let account = state.masked(visible).to_account(Fields::NONE);
                    (account, account.exists.unwrap_or(record.is_some() && state.may_exist()))
                };
                if is_listed || label.is_some() {
                    return Ok(Some((address, account, label)));
                }
            }
        }))
    }

    /// The first address after `last` that has an account record or a slot. Slots count because
    /// pruning can leave an address with nothing but slots that are zero.
    #[cfg(feature = "dump")]
    pub(crate) fn next_recorded(&mut self, last: Option<Address>) -> Result<Option<Address>> {
        use alloy_primitives::aliases::U160;
        let after =
            |last: Address| U160::from_be_bytes(last.0.0).checked_add(U160::ONE).map(Address::from);
        let mut slots = self.slot_walk()?;
        let mut from = last.map_or(Some(Address::ZERO), after);
        while let Some(start) = from {
            slots.seek(start.as_slice())?;
            let with_slots = slots.current.map(|(address, ..)| address);
            let found = self.table(ACCOUNT)?.at_or_after(start.as_slice())?;
            let account = found
                .map(|(key, _)| crate::schema::encoding::Decoder(key).address())
                .transpose()?;
            match account.filter(|account| with_slots.is_none_or(|other| *account < other)) {
                Some(account) if !self.is_recorded(account)? => from = after(account),
                first => return Ok(first.or(with_slots)),
            }
        }
        Ok(None)
    }

    /// Whether `account`, as read just before `block`, belongs in a listing of accounts. It does if
    /// it exists, or if that is unknown and the index has recorded something that suggests it may.
    pub(crate) fn is_listed(
        &mut self,
        address: Address,
        account: &Account,
        block: u64,
    ) -> Result<bool> {
        if let Some(exists) = account.exists {
            return Ok(exists);
        }
        if !self.meta.has_base {
            return self.is_recorded(address);
        }
        // With a base state, only untracked fields are unknown. The stored state still has their
        // values from the base state, and those decide.
        let next =
            u32::try_from(block).map_or(Ok(None), |block| self.next_change(address, block))?;
        let state = match next {
            Some(before) => before.state,
            None => self.account_record(address)?.state,
        };
        Ok(state.may_exist())
    }
}

impl Snapshot {
    /// The accounts after `block` in address order, leaving out those known to be absent.
    ///
    /// # Errors
    /// [`Error::Empty`](crate::Error::Empty) if the index has no blocks, and
    /// [`Error::AboveHead`](crate::Error::AboveHead) or
    /// [`Error::BelowOldest`](crate::Error::BelowOldest) if a block is outside its range.
    pub fn accounts(
        &self,
        block: u64,
    ) -> Result<impl Iterator<Item = Result<(Address, Account)>> + '_> {
        self.meta.span()?.check(block)?;
        let scan = self.cursor().scan_before(block + 1, ScanScope::Accounts, 0..=u8::MAX)?;
        Ok(scan.map(|scanned| scanned.map(|(address, account, _)| (address, account))))
    }

    /// The slots of an account after `block` in slot order, leaving out zero and unknown ones.
    ///
    /// # Errors
    /// [`Error::Empty`](crate::Error::Empty) if the index has no blocks, and
    /// [`Error::AboveHead`](crate::Error::AboveHead) or
    /// [`Error::BelowOldest`](crate::Error::BelowOldest) if a block is outside its range.
    pub fn slots(
        &self,
        address: Address,
        block: u64,
    ) -> Result<impl Iterator<Item = Result<(B256, SlotValue)>> + '_> {
        self.meta.span()?.check(block)?;
        let is_live = |slot: &SlotValue| slot.value.is_some_and(|value| !value.is_zero());
        Ok(self
            .slots_before(address, block + 1)?
            .filter(move |slot| slot.as_ref().map_or(true, |(_, value)| is_live(value))))
    }

    /// Every slot of `address` that has a record or is in a gap, in order, with its value just
    /// before `block`. That value may be zero or unknown.
    pub(crate) fn slots_before(
        &self,
        address: Address,
        block: u64,
    ) -> Result<impl Iterator<Item = Result<(B256, SlotValue)>> + '_> {
        let mut cursor = self.cursor();
        let mut records = cursor.slot_walk()?;
        records.seek(address.as_slice())?;
        // A gap ends before the block that showed it, so none covers the state at the head.
        let is_past = self.head().is_some_and(|head| block <= head);
        let mut in_gap = if is_past { cursor.next_slot_gap(address, None, block)? } else { None };
        Ok(until_error(move || {
            let recorded = records.of(address).map(|(slot, _)| slot);
            let Some(slot) = recorded.into_iter().chain(in_gap.and_then(|gap| gap.slot)).min()
            else {
                return Ok(None);
            };
            if in_gap.is_some_and(|gap| gap.slot == Some(slot)) {
                in_gap = cursor.next_slot_gap(address, Some(slot), block)?;
            }
            if recorded == Some(slot) {
                records.advance()?;
            }
            Ok(Some((slot, cursor.slot_before(address, slot, block)?)))
        }))
    }

    /// Every recorded gap, by address, field and block.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn gaps(&self) -> Result<impl Iterator<Item = Result<Gap>> + '_> {
        let counts = |gap: &Gap| gap.block <= self.meta.last_visible_block().into();
        self.gap_records(GapRecord::Gap, move |key, value| {
            Ok(Some(gap::decode(key, value)?).filter(counts))
        })
    }
}
