//! Values at a block: the value before the next change, or else the current one.

use alloy_primitives::{Address, B256};

use super::Cursor;
use crate::schema::account::State;
use crate::schema::changeset::AccountBefore;
use crate::schema::encoding::{self, Word};
use crate::schema::gap::{self, GapKey};
use crate::schema::meta::Format;
use crate::schema::slot::{self, SlotKey};
use crate::schema::{CODE, GAP, HISTORY, entry};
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

    /// The index in `block` of the last transaction that changed an account or a slot there.
    /// There is none if no transaction did, if the input did not tell, or in format 1.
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

    /// The code with this hash, if the index has seen it.
    pub fn code_by_hash(&mut self, hash: B256) -> Result<Option<&'t [u8]>> {
        if encoding::word_of_code_hash(hash).is_zero() {
            return Ok(Some(&[]));
        }
        let stored = self.stored(CODE, hash.as_slice())?;
        let code =
            stored.map(|stored| stored.get(4..).ok_or_else(encoding::malformed)).transpose()?;
        // An unfinished load has only counted who holds it.
        Ok(code.filter(|code| !code.is_empty()))
    }

    /// The code behind a hash that the index itself gave.
    pub(crate) fn known_code(&mut self, hash: B256) -> Result<&'t [u8]> {
        self.code_by_hash(hash)?.ok_or_else(|| Error::corrupt(format!("code {hash} is missing")))
    }

    /// Reading "before a block" reaches the state before block 0, too.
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
                self.with_gaps(address, block, state)
            }
        }
    }

    /// The account before its first change at or after `block`.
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

    /// The account before `block`, which must have recorded it.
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
            Error::corrupt(format!("block {block} has no changeset for {address:#x}"))
        })
    }

    /// Adds what later blocks told to an account as a block recorded it.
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
            for (field, origin) in
                state.fields.iter_mut().zip(self.account_record(address)?.initial_values)
            {
                *field = field.or(origin.map(|origin| origin.value));
            }
        }
        self.with_gaps(address, block, state)
    }

    fn with_gaps(&mut self, address: Address, block: u64, mut state: State) -> Result<Account> {
        let mut uncertain = Fields::NONE;
        if self.has_gap_records(address)? {
            for field in Field::SCALAR {
                match self.next_gap(address.into(), field, block)? {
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
            // A gap can empty an account's last slot without a change that says it had one.
            let mut last = None;
            while !state.may_exist()
                && let Some(gap) = self.next_slot_gap(address, last, block)?
            {
                (state.live_slots, last) = ((!gap.known.is_zero()).into(), gap.slot);
            }
            if self.may_have_doubts(address) {
                self.doubt_fields(address, block, &mut state, &mut uncertain)?;
            }
        }
        Ok(state.masked(self.meta.visible_before(block)).to_account(uncertain))
    }

    /// A gap inside a block puts no earlier one in doubt. If that block changed nothing, `state`
    /// comes from after it, where further gaps may have moved the field.
    #[cold]
    fn before_inner_gap(&mut self, gap: &Gap, block: u64, state: &mut State) -> Result<()> {
        let next = self.first_entry(HISTORY, gap.address.as_slice(), block)?;
        if next.is_none_or(|next| u64::from(entry::block(next)) > gap.block) {
            let place = gap.field as usize;
            let origin = self.account_record(gap.address)?.initial_values[place].map(|it| it.value);
            let before = self.recorded_account(gap.block as u32, gap.address)?;
            state.fields[place] = before.state.fields[place].or(origin);
        }
        Ok(())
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

    fn undoubted_slot(&mut self, address: Address, slot: B256, block: u64) -> Result<SlotValue> {
        if !self.meta.visible_before(block).contains(Field::Storage) || !self.keeps(address)? {
            return Ok(SlotValue::default());
        }
        let gap = self.next_gap((address, slot).into(), Field::Storage, block)?;
        if let Some(gap) = gap.filter(|gap| gap.since < block) {
            return Ok(SlotValue { value: Some(gap.known.into()), uncertain: true });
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

    /// A slot before `block`, as far as its own events tell.
    #[inline]
    fn shown_slot(&mut self, key: &SlotKey, block: u64) -> Result<Option<Word>> {
        match self.meta.format {
            Format::One => self.slot_in_changesets(key, block),
            Format::Two => self.slot_in_runs(key, block),
        }
    }

    /// The value last stored for a slot, if any was.
    #[inline]
    pub(crate) fn slot_at_head(&mut self, key: &SlotKey) -> Result<Option<Word>> {
        self.meta.span.map_or(Ok(None), |span| self.shown_slot(key, u64::from(span.head) + 1))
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
}
