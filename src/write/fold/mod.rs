//! Turns sorted rows into net changes, one address at a time.
//!
//! For each address it reads the marks, then folds each slot through all its blocks, and then
//! the account. So it holds one slot at a time, however many a contract has.

mod account;
mod cell;
mod doubts;
mod entries;
mod gaps;
mod marks;
mod open_doubts;
mod slots;

use alloy_primitives::Address;

use self::doubts::Past;
use self::entries::NewEntries;
use self::marks::Marks;
use self::open_doubts::OpenDoubts;
use self::slots::SlotActivity;
use super::dialect::Dialect;
use super::effects::{Action, Effects};
use super::row::SortedRows;
use crate::chain::Chain;
use crate::kv::PutMode;
use crate::schema::ACCOUNT;
use crate::schema::account::AccountRecord;
use crate::schema::meta::Totals;
use crate::{Cursor, Field, Fields, Gap, Result};

/// What the fold must know about the load as a whole.
#[derive(Clone, Debug)]
pub(crate) struct FoldRules {
    pub has_base: bool,
    /// The block of a base state among these rows.
    pub base_block: Option<u32>,
    pub tracked: Fields,
    /// No gap reaches back past this block.
    pub oldest: u32,
    /// The same, save that a base state's own block is beyond doubt.
    pub first_in_doubt: u32,
    pub is_pruned: bool,
    pub chain: &'static Chain,
}

/// What the rows came to.
#[derive(Clone, Debug, Default)]
pub(crate) struct FoldTotals {
    /// What they add to those of the index.
    pub totals: Totals,
    pub changes: u64,
    pub storage_changes: u64,
    pub gaps: u64,
    pub doubts: u64,
    pub gap_fields: Fields,
    pub earliest_gap: Option<Gap>,
}

impl FoldTotals {
    pub fn add(&mut self, later: &Self) {
        self.totals.add(&later.totals);
        self.changes += later.changes;
        self.storage_changes += later.storage_changes;
        self.gaps += later.gaps;
        self.doubts += later.doubts;
        later.gap_fields.iter().for_each(|field| self.gap_fields.insert(field));
        let gaps = self.earliest_gap.into_iter().chain(later.earliest_gap);
        self.earliest_gap = gaps.min_by_key(|gap| gap.block);
    }
}

#[derive(Clone, Copy)]
pub(crate) struct FoldLimits {
    /// The fold ends with the address at which this many rows have been read.
    pub stop_at: u64,
    /// The effects are drained whenever they reach this many bytes, and at the end.
    pub drain_at: usize,
}

/// Takes the effects so far, and hears how many rows have been read.
pub(crate) type Drain<'a> = &'a mut dyn FnMut(&mut Effects, u64) -> Result<()>;

pub(crate) struct Fold<'a, 'r> {
    rows: &'a mut SortedRows<'r>,
    /// The index before these rows.
    old: Cursor<'a>,
    rules: &'a FoldRules,
    dialect: &'a dyn Dialect,
    /// Appending is for an index that starts empty.
    order: PutMode,
    effects: Effects,
    drain: Drain<'a>,
    drain_at: usize,
    tally: FoldTotals,
    address: Address,
    marks: Marks,
    activity: SlotActivity,
    entries: NewEntries,
    /// Of the slot in hand, those not yet among the effects.
    slot_events: Vec<u8>,
    open_doubts: OpenDoubts,
    past: Past,
}

impl<'a, 'r> Fold<'a, 'r> {
    pub fn run(
        rows: &'a mut SortedRows<'r>,
        old: Cursor<'a>,
        rules: &'a FoldRules,
        dialect: &'a dyn Dialect,
        pace: FoldLimits,
        drain: Drain<'a>,
    ) -> Result<FoldTotals> {
        let mut fold = Self {
            order: if old.meta.span.is_none() { PutMode::Append } else { PutMode::Anywhere },
            tally: FoldTotals::default(),
            rows,
            old,
            rules,
            dialect,
            effects: Effects::default(),
            drain,
            drain_at: pace.drain_at,
            address: Address::ZERO,
            marks: Marks::default(),
            activity: SlotActivity::default(),
            entries: NewEntries::default(),
            slot_events: Vec::new(),
            open_doubts: OpenDoubts::default(),
            past: Past::default(),
        };
        while let Some(row) = fold.rows.peek().filter(|_| fold.rows.consumed < pace.stop_at) {
            fold.address = row.at.address;
            fold.fold_address()?;
        }
        (fold.drain)(&mut fold.effects, fold.rows.consumed)?;
        fold.tally.totals.storage_changes = fold.tally.storage_changes;
        fold.tally.totals.doubts = fold.tally.doubts;
        Ok(fold.tally)
    }

    #[inline]
    fn drain_if_full(&mut self) -> Result<()> {
        if self.effects.0.len() < self.drain_at {
            return Ok(());
        }
        (self.drain)(&mut self.effects, self.rows.consumed)
    }

    fn fold_address(&mut self) -> Result<()> {
        let address = self.address;
        let stored = self.old.stored(ACCOUNT, address.as_slice())?;
        let unseen = AccountRecord::unseen(self.rules.has_base);
        let old = stored.map_or(Ok(unseen), AccountRecord::decode)?;

        self.marks.read(self.rows, &address, old.blank)?;
        self.open_doubts.start(address, &mut self.old)?;
        self.past = Past::default();
        self.fold_slots(old.state.live_slots > 0 && self.rules.tracked.contains(Field::Storage))?;
        let (new, has_new_entries) = self.fold_account(old)?;

        // Without a base state, a history alone is reason to list an account.
        let keeps = new != unseen || !self.rules.has_base && (has_new_entries || stored.is_some());
        if keeps == stored.is_some() && new == old {
            return Ok(());
        }
        let totals = &mut self.tally.totals;
        totals.recount_account(
            stored.is_some() && old.state.may_exist(),
            keeps && new.state.may_exist(),
        );
        if let Some(stored) = stored {
            totals.remove_record(address.as_slice(), stored);
        }
        if keeps {
            let action = if self.order == PutMode::Append { Action::Append } else { Action::Put };
            let record =
                self.effects.push(action, ACCOUNT, address.as_slice(), |out| new.encode(out));
            totals.add_record(address.as_slice(), record);
        } else {
            self.effects.push(Action::Delete, ACCOUNT, address.as_slice(), |_| {});
        }
        self.drain_if_full()
    }
}
