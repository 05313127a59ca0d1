//! The fold: turns sorted rows into net changes, gaps and doubts.
//!
//! Rows say what was written, possibly many times in one block. The index stores what differs
//! between the end of one block and the end of the next. The fold gets from one to the other by
//! replaying an address's rows on top of its stored state, and comparing at the end of each block.
//! It only reads the index, and returns its writes as `Effects`.
//!
//! # The three passes over an address
//!
//! ```text
//!              block 5     block 7     block 9
//!  1. marks                            destroyed    read into memory
//!  2. slot A   0 → 1                   (1 → 0)      each slot through all its blocks,
//!     slot B               0 → 8       (8 → 0)      including what the marks clear
//!                │           │           │
//!                ▼           ▼           ▼          summed up by block, as slot activity
//!  3. account  nonce 0 → 1             (nonce → 0)  fields, marks and slot activity
//!     op       C           U           D
//! ```
//!
//! The marks come first, because a destruction clears slots that no row mentions. The slots come
//! before the account, because an account has changed if any slot has, and exists if any slot is
//! nonzero. Only one slot is in memory at a time, however many a contract has.
//!
//! # Files
//!
//! - `marks.rs` reads the marks.
//! - `cell.rs` follows one value through a block, for both of the next two.
//! - `slots.rs` folds each slot, and sums up the slot activity.
//! - `account.rs` folds the balance, nonce and code, and decides the account's op.
//! - `gaps.rs` records gaps, and finds how far back each reaches.
//! - `doubts.rs` has the rules that raise and settle doubts, and `open_doubts.rs` their state.
//! - `entries.rs` writes the account's history.
//!
//! # Terms
//!
//! These add to the terms of the parent module.
//!
//! - **Cell**: the state of one field or slot during a block: its value at the start, and now.
//! - **Shown**: given by a row, whether or not it changed.
//! - **Live**: of a slot, known to be nonzero.
//! - **Learned**: unknown until a row of this block gave the value before. A learned value is taken
//!   to have held from the start of the index, and is stored as the **initial value**.
//! - **Mismatch**: a value before that differs from the last known value. It is stored as a gap.
//! - **Clearing mark**: a mark after which no slot holds its old value.
//! - **Zeroed storage**: the knowledge that an account's slots are zero unless shown otherwise. An
//!   index without a base state gains it when the account is created or destroyed.
//! - **Slot activity**: what one block did to all of an account's slots together.

mod account;
mod cell;
mod doubts;
mod entries;
mod gaps;
mod marks;
mod open_doubts;
mod slots;

use alloy_primitives::Address;

use self::doubts::DoubtContext;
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
    /// Whether the index has a base state, from this load or an earlier one.
    pub has_base: bool,
    /// The block of the base state, if it is among these rows.
    pub base_block: Option<u32>,
    pub tracked: Fields,
    /// The earliest block that a gap or a doubt can cover.
    pub oldest: u32,
    /// Like `oldest`, but it excludes the block of a base state, whose values are certain.
    pub first_in_doubt: u32,
    pub is_pruned: bool,
    pub chain: &'static Chain,
}

/// Counts of what a fold produced.
#[derive(Clone, Debug, Default)]
pub(crate) struct FoldTotals {
    /// The amounts to add to the index's totals. A decrease is stored wrapped around.
    pub totals: Totals,
    /// Entries added to the histories of accounts.
    pub changes: u64,
    pub storage_changes: u64,
    pub gaps: u64,
    pub doubts: u64,
    /// The fields that have any gap.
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

/// When a fold stops, and how often it hands over its effects.
#[derive(Clone, Copy)]
pub(crate) struct FoldLimits {
    /// Once this many rows have been read, the fold finishes its current address and returns.
    pub stop_at: u64,
    /// The effects are drained whenever they reach this many bytes, and at the end.
    pub drain_at: usize,
}

/// Receives the effects so far, and must leave the buffer empty. The second argument is the number
/// of rows that have been read.
pub(crate) type Drain<'a> = &'a mut dyn FnMut(&mut Effects, u64) -> Result<()>;

/// The state of a fold. The other files of this module add their methods to it.
pub(crate) struct Fold<'a, 'r> {
    rows: &'a mut SortedRows<'r>,
    /// Reads the index as it was before these rows. It never sees the fold's own effects.
    old: Cursor<'a>,
    rules: &'a FoldRules,
    dialect: &'a dyn Dialect,
    /// `Append` if the index was empty, so that each address follows all stored ones.
    order: PutMode,
    effects: Effects,
    drain: Drain<'a>,
    drain_at: usize,
    tally: FoldTotals,
    /// The address being folded. The fields below are about it, and are reused for the next one.
    address: Address,
    marks: Marks,
    activity: SlotActivity,
    entries: NewEntries,
    /// The encoded events of the current slot that are not yet in `effects`.
    slot_events: Vec<u8>,
    open_doubts: OpenDoubts,
    context: DoubtContext,
}

impl<'a, 'r> Fold<'a, 'r> {
    /// Folds whole addresses until the rows run out or `limits` says to stop. A later call can
    /// continue with the same `rows`.
    pub fn run(
        rows: &'a mut SortedRows<'r>,
        old: Cursor<'a>,
        rules: &'a FoldRules,
        dialect: &'a dyn Dialect,
        limits: FoldLimits,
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
            drain_at: limits.drain_at,
            address: Address::ZERO,
            marks: Marks::default(),
            activity: SlotActivity::default(),
            entries: NewEntries::default(),
            slot_events: Vec::new(),
            open_doubts: OpenDoubts::default(),
            context: DoubtContext::default(),
        };
        while let Some(row) = fold.rows.peek().filter(|_| fold.rows.consumed < limits.stop_at) {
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

    /// Consumes all rows of `self.address`, and updates its record in `account`.
    fn fold_address(&mut self) -> Result<()> {
        let address = self.address;
        let stored = self.old.stored(ACCOUNT, address.as_slice())?;
        let unseen = AccountRecord::unseen(self.rules.has_base);
        let old = stored.map_or(Ok(unseen), AccountRecord::decode)?;

        self.marks.read(self.rows, &address, old.zeroed_storage)?;
        self.open_doubts.start(address, &mut self.old)?;
        self.context = DoubtContext::default();
        self.fold_slots(old.state.live_slots > 0 && self.rules.tracked.contains(Field::Storage))?;
        let (new, has_new_entries) = self.fold_account(old)?;

        // A record that says no more than a missing one is not stored. Without a base state there
        // is an exception: an account with a history has a record even if all its values are
        // unknown, so that listings find it.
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
