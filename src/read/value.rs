//! Values at a block: the value before the next change, or else the current one.

use alloy_primitives::{Address, B256};

use super::Cursor;
use crate::schema::account::State;
use crate::schema::changeset::{self, AccountBefore, Chunk, SlotBefore};
use crate::schema::gap::{self, GapKey};
use crate::schema::slot::{self, SlotKey};
use crate::schema::wire::{self, Take, Word};
use crate::schema::{ACCOUNT_CHANGES, CODE, GAP, HISTORY, STORAGE_CHANGES, STORAGE_HISTORY, entry};
use crate::{Account, Error, Field, Fields, Gap, Result, SlotValue, Subject};

impl<'t> Cursor<'t> {
    /// The account after `block`.
    #[inline]
    pub fn account(&mut self, address: Address, block: u64) -> Result<Account> {
        self.meta.span()?.check(block)?;
        self.account_before(address, block + 1)
    }

    /// A storage slot after `block`.
    pub fn storage(&mut self, address: Address, slot: B256, block: u64) -> Result<SlotValue> {
        self.meta.span()?.check(block)?;
        self.slot_before(address, slot, block + 1)
    }

    /// The code with this hash, if the index has seen it.
    pub fn code_by_hash(&mut self, hash: B256) -> Result<Option<&'t [u8]>> {
        if wire::word_of_code_hash(hash).is_zero() {
            return Ok(Some(&[]));
        }
        let stored = self.stored(CODE, hash.as_slice())?;
        stored.map(|stored| stored.get(4..).ok_or_else(wire::malformed)).transpose()
    }

    /// The code behind a hash that the index itself gave.
    pub(crate) fn known_code(&mut self, hash: B256) -> Result<&'t [u8]> {
        self.code_by_hash(hash)?.ok_or_else(|| Error::corrupt(format!("code {hash} is missing")))
    }

    /// Reading "before a block" reaches the state before block 0, too.
    #[inline]
    pub(crate) fn account_before(&mut self, address: Address, block: u64) -> Result<Account> {
        if !self.keeps(address)? {
            return Ok(Account::default());
        }
        let is_past = self.meta.span.is_some_and(|span| block <= span.head.into());
        let next =
            if is_past { self.first_entry(HISTORY, address.as_slice(), block)? } else { None };
        match next {
            Some(next) => {
                let before = self.recorded_account(entry::block(next), address)?;
                self.complete_account(address, block, before)
            }
            None => {
                let state = self.account_record(address)?.state;
                self.with_gaps(address, block, state)
            }
        }
    }

    /// Adds what later blocks told to an account as a changeset recorded it.
    #[inline]
    pub(super) fn complete_account(
        &mut self,
        address: Address,
        block: u64,
        before: AccountBefore,
    ) -> Result<Account> {
        let mut state = before.state;
        state.live_slots += u64::from(before.showed_storage);
        if state.fields.contains(&None) {
            for (field, origin) in
                state.fields.iter_mut().zip(self.account_record(address)?.origins)
            {
                *field = field.or(origin.map(|origin| origin.value));
            }
        }
        self.with_gaps(address, block, state)
    }

    #[inline]
    fn with_gaps(&mut self, address: Address, block: u64, mut state: State) -> Result<Account> {
        let mut uncertain = Fields::NONE;
        let first_gap = self.table(GAP)?.at_or_after(address.as_slice())?;
        if first_gap.is_some_and(|(key, _)| key.starts_with(address.as_slice())) {
            for field in Field::SCALAR {
                if let Some(known) = self.uncertain_before(address.into(), field, block)? {
                    state.fields[field as usize] = Some(known);
                    uncertain.insert(field);
                }
            }
            // A gap can empty an account's last slot without a change that says it had one.
            let mut last = None;
            while !state.may_exist()
                && let Some(gap) = self.next_slot_gap(address, last, block)?
            {
                (state.live_slots, last) = ((!gap.known.is_zero()).into(), gap.slot);
            }
            if self.has_doubts() {
                self.doubt_fields(address, block, &mut state, &mut uncertain)?;
            }
        }
        Ok(state.masked(self.meta.visible_before(block)).to_account(uncertain))
    }

    pub(crate) fn slot_before(
        &mut self,
        address: Address,
        slot: B256,
        block: u64,
    ) -> Result<SlotValue> {
        let shown = self.undoubted_slot(address, slot, block)?;
        if self.has_doubts() { self.doubt_slot(address, slot, block, shown) } else { Ok(shown) }
    }

    #[inline]
    fn undoubted_slot(&mut self, address: Address, slot: B256, block: u64) -> Result<SlotValue> {
        if !self.meta.visible_before(block).contains(Field::Storage) || !self.keeps(address)? {
            return Ok(SlotValue::default());
        }
        if let Some(known) = self.uncertain_before((address, slot).into(), Field::Storage, block)? {
            return Ok(SlotValue { value: Some(known), uncertain: true });
        }
        let value = match self.shown_slot(&slot::key(address, slot), block)? {
            None if self.meta.has_base => Some(Word::ZERO),
            None => {
                let blank = self.account_record(address)?.blank;
                blank
                    .filter(|blank| blank.always || u64::from(blank.block) < block)
                    .map(|_| Word::ZERO)
            }
            shown => shown,
        };
        Ok(SlotValue { value, uncertain: false })
    }

    /// A slot before `block`, as far as its own record and changes tell.
    fn shown_slot(&mut self, key: &SlotKey, block: u64) -> Result<Option<Word>> {
        let Some(record) = self.slot_record(key)? else { return Ok(None) };
        if let Some(first) = record.first_seen.filter(|first| block <= first.block.into()) {
            return Ok(first.before);
        }
        let next = match record.entries {
            Some(entries) => entries.get(entry::count_before(entries, block)),
            None => self.first_entry(STORAGE_HISTORY, key, block)?,
        };
        Ok(Some(match next {
            Some(next) => self.recorded_slot(entry::block(next), key)?.value,
            None => record.value,
        }))
    }

    /// The last known value of a field, if a gap covers the moment before `block`.
    fn uncertain_before(
        &mut self,
        subject: Subject,
        field: Field,
        block: u64,
    ) -> Result<Option<Word>> {
        let gap = self.next_gap(subject, field, block)?;
        Ok(gap.filter(|gap| gap.since < block).map(|gap| gap.known.into()))
    }

    /// The gap of the first slot after `last` that one covers just before `block`.
    /// It takes two seeks a slot, however many gaps each has.
    pub(super) fn next_slot_gap(
        &mut self,
        address: Address,
        mut last: Option<B256>,
        block: u64,
    ) -> Result<Option<Gap>> {
        let any = GapKey::new(address.into(), Field::Storage, 0);
        loop {
            let beyond = last.map_or(any.prefix().to_vec(), |slot| {
                [any.prefix(), slot.as_slice(), &[u8::MAX; 5]].concat()
            });
            let found = self.table(GAP)?.at_or_after(&beyond)?;
            let Some((key, value)) = found.filter(|(key, _)| key.starts_with(any.prefix())) else {
                return Ok(None);
            };
            last = gap::decode(key, value)?.slot;
            let next = self.next_gap((address, last).into(), Field::Storage, block)?;
            if next.is_some_and(|gap| gap.since < block) {
                return Ok(next);
            }
        }
    }

    /// The field's first gap at or after `block`.
    pub(crate) fn next_gap(
        &mut self,
        subject: Subject,
        field: Field,
        block: u64,
    ) -> Result<Option<Gap>> {
        let Ok(block) = u32::try_from(block) else { return Ok(None) };
        let wanted = GapKey::new(subject, field, block);
        let found = self.table(GAP)?.at_or_after(wanted.bytes())?;
        found
            .filter(|(key, _)| key.starts_with(wanted.prefix()))
            .map(|(key, value)| gap::decode(key, value))
            .transpose()
    }

    /// The body that `block` recorded for the address that `subject` begins with.
    #[inline]
    fn recorded(
        &mut self,
        table: crate::kv::Table,
        block: u32,
        subject: &[u8],
    ) -> Result<Option<&'t [u8]>> {
        let mut buffer = [0; 56];
        match self.table(table)?.at_or_after(changeset::key(&mut buffer, block, subject))? {
            Some((key, chunk)) if key.starts_with(&block.to_be_bytes()) => {
                Chunk::parse(chunk)?.find(Take(subject).address()?)
            }
            _ => Ok(None),
        }
    }

    #[inline]
    pub(crate) fn recorded_account(
        &mut self,
        block: u32,
        address: Address,
    ) -> Result<AccountBefore> {
        let body = self.recorded(ACCOUNT_CHANGES, block, address.as_slice())?;
        AccountBefore::decode(body.ok_or_else(|| {
            Error::corrupt(format!("block {block} has no changeset for {address:#x}"))
        })?)
    }

    pub(crate) fn recorded_slot(&mut self, block: u32, key: &SlotKey) -> Result<SlotBefore> {
        let (address, slot) = slot::split_key(key)?;
        let mut body = Take(self.recorded(STORAGE_CHANGES, block, key)?.unwrap_or_default());
        while !body.0.is_empty() {
            let before = SlotBefore::decode(&mut body)?;
            if before.slot == slot {
                return Ok(before);
            }
        }
        Err(Error::corrupt(format!(
            "block {block} has no changeset for slot {slot} of {address:#x}"
        )))
    }
}
