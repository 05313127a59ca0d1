//! Finds the value of an account or a slot at a block.
//!
//! The state after block N is the state before N + 1, and is found in these steps:
//!
//! 1. Take the value that was kept by the first change from N + 1 on, or the value at the head if
//!    there is no such change.
//! 2. If that is unknown, use what the index learned later: a field's initial value, or that the
//!    account's storage was zero. With a base state, a slot without a record is zero.
//! 3. If a gap covers N, answer with the gap's last known value, and mark it uncertain.
//! 4. If a doubt covers N, mark the value uncertain, or make it unknown: see `doubts`.
//!
//! A field that the index does not track is unknown after the base state, and so is every value of
//! an address that it does not keep.
//!
//! For example, say that block 3 sets a balance to 2, and block 8 changes it from 5 to 6. A change
//! from 2 to 5 is missing, and may be anywhere in between. The gap is stored under block 8 with
//! `since` 3, and the balance after blocks 3 to 7 reads as 2, uncertain.

use alloy_primitives::{Address, B256};

use super::Cursor;
use crate::schema::account::AccountState;
use crate::schema::changeset::AccountBefore;
use crate::schema::encoding::{self, Word};
use crate::schema::gap::{self, GapKey};
use crate::schema::meta::Format;
use crate::schema::slot::{self, SlotKey};
use crate::schema::{CODE, GAP, HISTORY, entry};
use crate::{Account, Error, Field, Fields, Gap, Result, SlotValue, Subject};

/// A record of the `code` table starts with a reference count of this many bytes.
const REFERENCE_COUNT_LEN: usize = 4;

impl<'t> Cursor<'t> {
    /// The account after `block`. A field that is unknown or uncertain is marked so in the result,
    /// and is not an error.
    ///
    /// # Errors
    /// [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    /// [`Error::BelowOldest`] if a block is outside its range.
    #[inline]
    pub fn account(&mut self, address: Address, block: u64) -> Result<Account> {
        self.meta.span()?.check(block)?;
        self.account_before(address, block + 1)
    }

    /// A storage slot after `block`. A value that is unknown or uncertain is marked so in the
    /// result, and is not an error.
    ///
    /// # Errors
    /// [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    /// [`Error::BelowOldest`] if a block is outside its range.
    pub fn storage(&mut self, address: Address, slot: B256, block: u64) -> Result<SlotValue> {
        self.meta.span()?.check(block)?;
        self.slot_before(address, slot, block + 1)
    }

    /// The index within `block` of the last transaction that changed an account or a slot there.
    ///
    /// It is `None` if no transaction did, if the input did not say which, or if the index has
    /// format 1.
    ///
    /// # Errors
    /// [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    /// [`Error::BelowOldest`] if a block is outside its range.
    pub fn transaction(&mut self, subject: impl Into<Subject>, block: u64) -> Result<Option<u32>> {
        let (Subject { address, slot }, block) = (subject.into(), self.meta.span()?.check(block)?);
        if self.meta.format == Format::One {
            return Ok(None);
        }
        let Some(slot) = slot else {
            let event = self.account_event(address, block, false)?.filter(|it| it.block == block);
            return event.map_or(Ok(None), |event| Ok(event.before()?.transaction));
        };
        let event =
            self.slot_event(&slot::key(address, slot), block)?.filter(|it| it.block() == block);
        event.map_or(Ok(None), |event| Ok(event.before(slot)?.transaction))
    }

    /// The code with this Keccak-256 hash, if the index has it.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn code_by_hash(&mut self, hash: B256) -> Result<Option<&'t [u8]>> {
        if encoding::word_of_code_hash(hash).is_zero() {
            return Ok(Some(&[]));
        }
        let stored = self.stored(CODE, hash.as_slice())?;
        let code = stored
            .map(|stored| stored.get(REFERENCE_COUNT_LEN..).ok_or_else(encoding::malformed))
            .transpose()?;
        // A record without code is an unfinished load's, which has so far only counted its
        // references.
        Ok(code.filter(|code| !code.is_empty()))
    }

    /// The code for a hash that was read from the index, where missing code means damage.
    pub(crate) fn known_code(&mut self, hash: B256) -> Result<&'t [u8]> {
        self.code_by_hash(hash)?.ok_or_else(|| Error::corrupt(format!("code {hash} is missing")))
    }

    /// The account just before `block`, with gaps and doubts applied. The caller checks the range.
    pub(crate) fn account_before(&mut self, address: Address, block: u64) -> Result<Account> {
        if !self.keeps(address)? {
            return Ok(Account::default());
        }
        let is_past = self.meta.span.is_some_and(|span| block <= span.head.into());
        let next = if is_past { self.next_change(address, block as u32)? } else { None };
        match next {
            Some(before) => self.complete_account(address, block, before),
            None => {
                let state = self.account_record(address)?.state;
                self.apply_gaps_and_doubts(address, block, state)
            }
        }
    }

    /// The event of the account's first visible change at or after `block`. Events without an op
    /// are skipped.
    pub(super) fn next_change(
        &mut self,
        address: Address,
        block: u32,
    ) -> Result<Option<AccountBefore>> {
        if self.meta.format == Format::One {
            let next = self.first_entry(HISTORY, address.as_slice(), block.into())?;
            return next.map(|next| self.recorded_account(entry::block(next), address)).transpose();
        }
        let (last_visible_block, event) =
            (self.last_visible_block, self.account_event(address, block, true)?);
        event
            .filter(|event| event.block <= last_visible_block)
            .map(|event| event.before())
            .transpose()
    }

    /// The account's event in `block`, which must exist.
    pub(crate) fn recorded_account(
        &mut self,
        block: u32,
        address: Address,
    ) -> Result<AccountBefore> {
        let before = match self.meta.format {
            Format::One => self.account_in_changeset(block, address)?,
            Format::Two => {
                let event = self.account_event(address, block, false)?;
                event
                    .filter(|event| event.block == block)
                    .map(|event| event.before())
                    .transpose()?
            }
        };
        before.ok_or_else(|| {
            Error::corrupt(format!("the record of {address:#x} before block {block} is missing"))
        })
    }

    /// Turns an event into the account just before `block`, by adding what the index learned only
    /// in or after the event's block, and then the gaps and doubts. No change may lie between
    /// `block` and the event.
    #[inline]
    pub(crate) fn complete_account(
        &mut self,
        address: Address,
        block: u64,
        before: AccountBefore,
    ) -> Result<Account> {
        let mut state = before.state;
        state.live_slots += u64::from(before.showed_storage);
        if state.fields.contains(&None) {
            for (field, initial) in
                state.fields.iter_mut().zip(self.account_record(address)?.initial_values)
            {
                *field = field.or(initial.map(|initial| initial.value));
            }
        }
        self.apply_gaps_and_doubts(address, block, state)
    }

    /// Applies gaps and doubts to `state`, the stored account just before `block`, and hides the
    /// fields that are not tracked.
    fn apply_gaps_and_doubts(
        &mut self,
        address: Address,
        block: u64,
        mut state: AccountState,
    ) -> Result<Account> {
        let mut uncertain = Fields::NONE;
        if self.has_gap_records(address)? {
            for field in Field::SCALAR {
                match self.next_gap(address.into(), field, block)? {
                    // The gap covers the state. `state` may come from after the gap, if the gap's
                    // block changed nothing, so the value is taken from the gap itself.
                    Some(gap) if gap.since < block => {
                        state.fields[field as usize] = Some(gap.known.into());
                        uncertain.insert(field);
                    }
                    Some(gap) if gap.since == gap.block => {
                        self.before_inner_gap(&gap, block, &mut state)?
                    }
                    _ => {}
                }
            }
            // A gap can take an account's last slot to zero without any change that shows it had
            // one. So if the account seems absent, look for a slot in a gap whose last known value
            // is not zero.
            let mut last = None;
            while !state.may_exist()
                && let Some(gap) = self.next_slot_gap(address, last, block)?
            {
                (state.live_slots, last) = ((!gap.known.is_zero()).into(), gap.slot);
            }
            if self.may_have_doubts(address) {
                self.apply_field_doubts(address, block, &mut state, &mut uncertain)?;
            }
        }
        Ok(state.masked(self.meta.visible_before(block)).to_account(uncertain))
    }

    /// Corrects `state` for a later gap that lies between two transactions of one block.
    ///
    /// Such a gap makes no earlier block uncertain. But if neither its block nor any other from
    /// `block` up to it changed the account, `state` comes from after it, where further gaps may
    /// have moved the field. The event in the gap's block has the right value.
    #[cold]
    fn before_inner_gap(&mut self, gap: &Gap, block: u64, state: &mut AccountState) -> Result<()> {
        let next = self.first_entry(HISTORY, gap.address.as_slice(), block)?;
        if next.is_none_or(|next| u64::from(entry::block(next)) > gap.block) {
            let place = gap.field as usize;
            let initial =
                self.account_record(gap.address)?.initial_values[place].map(|it| it.value);
            let before = self.recorded_account(gap.block as u32, gap.address)?;
            state.fields[place] = before.state.fields[place].or(initial);
        }
        Ok(())
    }

    /// A slot just before `block`, with gaps and doubts applied. The caller checks the range.
    pub(crate) fn slot_before(
        &mut self,
        address: Address,
        slot: B256,
        block: u64,
    ) -> Result<SlotValue> {
        let shown = self.slot_with_gaps(address, slot, block)?;
        if self.has_doubts() {
            self.apply_storage_doubts(address, slot, block, shown)
        } else {
            Ok(shown)
        }
    }

    /// A slot just before `block`, with gaps applied but not doubts.
    fn slot_with_gaps(&mut self, address: Address, slot: B256, block: u64) -> Result<SlotValue> {
        if !self.meta.visible_before(block).contains(Field::Storage) || !self.keeps(address)? {
            return Ok(SlotValue::default());
        }
        let gap = self.next_gap((address, slot).into(), Field::Storage, block)?;
        if let Some(gap) = gap.filter(|gap| gap.since < block) {
            return Ok(SlotValue { value: Some(gap.known.into()), uncertain: true });
        }
        let value = match self.stored_slot(&slot::key(address, slot), block)? {
            None if self.meta.has_base => Some(Word::ZERO),
            None => {
                // No input showed this value, but the account's creation or destruction may imply
                // zero.
                let zeroed_storage = self.account_record(address)?.zeroed_storage;
                zeroed_storage
                    .filter(|zeroed_storage| {
                        zeroed_storage.always || u64::from(zeroed_storage.block) < block
                    })
                    .map(|_| Word::ZERO)
            }
            shown => shown,
        };
        Ok(SlotValue { value, uncertain: false })
    }

    /// A slot just before `block`, going only by its own records. `None` means that they do not
    /// give it.
    #[inline]
    fn stored_slot(&mut self, key: &SlotKey, block: u64) -> Result<Option<Word>> {
        match self.meta.format {
            Format::One => self.slot_in_changesets(key, block),
            Format::Two => self.slot_in_runs(key, block),
        }
    }

    /// The value last stored for a slot, if any was.
    #[inline]
    pub(crate) fn slot_at_head(&mut self, key: &SlotKey) -> Result<Option<Word>> {
        self.meta.span.map_or(Ok(None), |span| self.stored_slot(key, u64::from(span.head) + 1))
    }

    /// Finds the account's first slot after `last` whose value just before `block` is in a gap, and
    /// returns that gap. It takes two seeks for each slot that has gaps, however many it has.
    pub(super) fn next_slot_gap(
        &mut self,
        address: Address,
        mut last: Option<B256>,
        block: u64,
    ) -> Result<Option<Gap>> {
        let any = GapKey::new(address.into(), Field::Storage, 0);
        loop {
            // One byte more than a block number takes makes this sort after every gap of the slot
            // `last`.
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
}
