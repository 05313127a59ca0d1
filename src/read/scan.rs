//! Walking whole tables in address order.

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

    /// Moves past `address`, and gives its first value if it has one.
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

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ScanScope {
    /// The accounts not known to be absent.
    Accounts,
    /// The addresses that have labels. Their accounts are not read, and come as if never seen.
    Labels,
    Both,
}

/// An address, its account and its label.
pub(crate) type Scanned<'t> = (Address, Account, Option<&'t [u8]>);

impl<'t> Cursor<'t> {
    fn by_address(&self, table: Table, wanted: bool, start: u8) -> Result<ByAddress<'t>> {
        let mut cursor = self.txn.cursor(table)?;
        let current = if wanted { cursor.at_or_after(&[start])? } else { None };
        Ok(ByAddress { cursor, current })
    }

    /// The addresses in `scope` before `block`, of those whose first byte is in `part`.
    pub(crate) fn scan_before(
        mut self,
        block: u64,
        scope: ScanScope,
        part: RangeInclusive<u8>,
    ) -> Result<impl Iterator<Item = Result<Scanned<'t>>>> {
        let (start, has_accounts) =
            (*part.start(), scope != ScanScope::Labels && self.meta.span.is_some());
        let is_past = has_accounts
            && self
                .meta
                .span
                .is_some_and(|span| block <= span.head.into() || self.meta.frozen.is_some());
        let visible = self.meta.visible_before(block);
        let unseen = AccountRecord::unseen(self.meta.has_base);
        let mut accounts = self.by_address(ACCOUNT, has_accounts, start)?;
        let mut labels = self.by_address(LABEL, scope != ScanScope::Accounts, start)?;
        // An account that has gone since left a change behind, or at least a gap.
        // Doubts can last up to the head.
        let mut traces = [
            self.by_address(HISTORY, is_past, start)?,
            self.by_address(GAP, is_past || has_accounts && self.has_doubts(), start)?,
        ];
        Ok(until_error(move || {
            loop {
                let next = [&accounts, &labels]
                    .into_iter()
                    .chain(&traces)
                    .filter_map(ByAddress::address)
                    .min();
                let Some(key) = next.filter(|key| part.contains(&key[0])) else { return Ok(None) };
                let (address, record, label) =
                    (Address::from(key), accounts.take(key)?, labels.take(key)?);
                let (account, is_listed) = if record.is_none() && !self.keeps(address)? {
                    (Account::default(), false)
                } else if is_past || traces[1].address() == Some(key) {
                    traces.iter_mut().try_for_each(|table| table.take(key).map(drop))?;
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

    /// The first address after `last` with a record. Pruning can leave one only slots that are zero.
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

    /// Whether an account belongs among "the accounts" before `block`: it exists, or it may
    /// and the index has something to say about it.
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
        // Only untracked fields are unknown, so what counts is whether the base state had any.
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
    pub fn accounts(
        &self,
        block: u64,
    ) -> Result<impl Iterator<Item = Result<(Address, Account)>> + '_> {
        self.meta.span()?.check(block)?;
        let scan = self.cursor().scan_before(block + 1, ScanScope::Accounts, 0..=u8::MAX)?;
        Ok(scan.map(|scanned| scanned.map(|(address, account, _)| (address, account))))
    }

    /// The slots of an account after `block` in slot order, leaving out zero and unknown ones.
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

    /// Every slot of `address` that has a record, or only a gap.
    pub(crate) fn slots_before(
        &self,
        address: Address,
        block: u64,
    ) -> Result<impl Iterator<Item = Result<(B256, SlotValue)>> + '_> {
        let mut cursor = self.cursor();
        let mut records = cursor.slot_walk()?;
        records.seek(address.as_slice())?;
        // No gap covers the head.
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
    pub fn gaps(&self) -> Result<impl Iterator<Item = Result<Gap>> + '_> {
        let counts = |gap: &Gap| gap.block <= self.meta.last_visible_block().into();
        self.gap_records(GapRecord::Gap, move |key, value| {
            Ok(Some(gap::decode(key, value)?).filter(counts))
        })
    }
}
