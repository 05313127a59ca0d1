//! Folds the storage slots of one address.
//!
//! Each slot is taken through all its blocks before the next slot begins. Its rows are merged with
//! the address's clearing marks, since a destruction zeroes a slot without any row for it. A block
//! that changed the slot, or revealed an initial value or a gap, gets an event.
//!
//! The account's op depends on its slots, but the account is folded afterwards. So each event is
//! also added to a summary of its block, the `BlockActivity`, for `account.rs` to read.

use alloy_primitives::B256;

use super::Fold;
use super::cell::{ValueCell, is_live};
use crate::read::SlotWalk;
use crate::schema::changeset::SlotBefore;
use crate::schema::encoding::Word;
use crate::schema::slot::{self, SlotKey};
use crate::schema::slot_run::SlotEvent;
use crate::write::row::{Provenance, RowClass, RowKind};
use crate::{Field, Fields, Op, Result};

/// A slot's events move to the effects in pieces of about this many bytes, so that a long history
/// need not fit in memory.
const EVENT_BYTES_PER_EFFECT: usize = 32 << 10;
/// Slot activity is merged by block once it has doubled and grown by this many items more. A larger
/// number sorts less often, and takes more memory.
const MERGE_SLACK: usize = 1 << 16;

/// The first and the last step of a block at which a tracer showed a slot changing. If there is
/// none, `first` is greater than `last`. The rules for doubts compare these steps with the moments
/// at which the account had code.
#[derive(Clone, Copy)]
pub(super) struct TracedWrites {
    first: u32,
    last: u32,
}

impl Default for TracedWrites {
    fn default() -> Self {
        Self { first: u32::MAX, last: 0 }
    }
}

impl TracedWrites {
    #[inline]
    fn widen(&mut self, other: Self) {
        *self = Self { first: self.first.min(other.first), last: self.last.max(other.last) };
    }

    #[inline]
    pub fn steps(self) -> Option<(u32, u32)> {
        (self.first <= self.last).then_some((self.first, self.last))
    }
}

/// What one block did to an account's slots.
#[derive(Clone, Copy, Default)]
pub(super) struct BlockActivity {
    pub block: u32,
    /// Whether any slot changed on net.
    pub changed: bool,
    /// The last transaction that had a part in such a change.
    pub changed_by: Option<u32>,
    /// The number of live slots at the start of the block, minus the number that the index had
    /// counted. It is nonzero only if values before revealed or contradicted something.
    pub extra_live_before: i32,
    /// The number of live slots at the end of the block, minus the number that the index had
    /// counted before it.
    pub extra_live_after: i32,
    pub traced: TracedWrites,
}

/// The slot activity of one address, block by block.
#[derive(Default)]
pub(super) struct SlotActivity {
    /// Each slot's event adds an item. After `merge_by_block`, they are sorted, and there is one
    /// per block.
    pub blocks: Vec<BlockActivity>,
    /// The length at which `blocks` is next merged. Merging as it grows keeps the memory in
    /// proportion to the number of blocks instead of the number of events.
    merge_at: usize,
}

impl SlotActivity {
    #[inline]
    fn add(&mut self, activity: BlockActivity) {
        self.blocks.push(activity);
        if self.blocks.len() >= self.merge_at {
            self.merge_by_block();
        }
    }

    /// Sorts the items by block, and merges those of the same block.
    fn merge_by_block(&mut self) {
        self.blocks.sort_unstable_by_key(|activity| activity.block);
        self.blocks.dedup_by(|next, kept| {
            let same = next.block == kept.block;
            if same {
                kept.changed |= next.changed;
                kept.changed_by = kept.changed_by.max(next.changed_by);
                kept.extra_live_before += next.extra_live_before;
                kept.extra_live_after += next.extra_live_after;
                kept.traced.widen(next.traced);
            }
            same
        });
        self.merge_at = 2 * self.blocks.len() + MERGE_SLACK;
    }
}

/// The state of one slot as it is folded through its blocks.
struct SlotFold {
    key: SlotKey,
    slot: B256,
    cell: ValueCell,
    /// The value that the index has for the slot before the current block, or zero if it has none.
    stored: Word,
    /// Whether the index has a value for the slot. With a base state it always has.
    is_recorded: bool,
    /// If the slot is known only because its account's storage was wiped, the block of that wipe,
    /// and otherwise zero. A gap cannot reach back further than this.
    known_since: u32,
    /// The traced writes to this slot in the current block.
    traced: TracedWrites,
}

impl<'a> Fold<'a, '_> {
    /// Returns a cursor on the first of the address's stored slots, or `None` if it has none.
    pub(super) fn stored_slots(&self) -> Result<Option<SlotWalk<'a>>> {
        if self.old.meta.span.is_none() {
            return Ok(None);
        }
        let mut walk = self.old.slot_walk()?;
        walk.seek(self.address.as_slice())?;
        Ok(walk.of(self.address).map(|_| walk))
    }

    /// Folds every slot of the address that has rows, or that a mark may clear, and leaves the
    /// result in `self.activity`. `has_stored_slots` says whether there are live slots to clear.
    pub(super) fn fold_slots(&mut self, has_stored_slots: bool) -> Result<()> {
        let address = self.address;
        self.activity.blocks.clear();
        // No dump lists the slots that a destruction wipes. So if there is a clearing mark, the
        // stored slots are visited too, merged in key order with those that have rows.
        let mut stored = match has_stored_slots && !self.marks.clearing.is_empty() {
            true => self.stored_slots()?,
            false => None,
        };
        loop {
            let next_stored =
                stored.as_ref().and_then(|walk| walk.of(address)).map(|(slot, _)| slot);
            let next_written = self.rows.peek_of(RowClass::Slot, &address).map(|row| row.slot);
            let Some(slot) = next_written.into_iter().chain(next_stored).min() else { break };
            if let Some(walk) = stored.as_mut().filter(|_| next_stored == Some(slot)) {
                walk.advance()?;
            }
            self.fold_slot(slot)?;
        }
        self.activity.merge_by_block();
        Ok(())
    }

    /// Takes one slot through its rows and the clearing marks, in the order of their moments.
    fn fold_slot(&mut self, slot: B256) -> Result<()> {
        let (address, has_base) = (self.address, self.rules.has_base);
        let key = slot::key(address, slot);
        let value = self.old.slot_at_head(&key)?.or(has_base.then_some(Word::ZERO));
        let mut current = SlotFold {
            key,
            slot,
            cell: ValueCell::new(value),
            stored: value.unwrap_or_default(),
            is_recorded: value.is_some(),
            known_since: 0,
            traced: TracedWrites::default(),
        };

        // Each round applies one row or one mark. `last` is the moment of the previous round.
        let mut last = None;
        loop {
            let written = self
                .rows
                .peek_of(RowClass::Slot, &address)
                .filter(|row| row.slot == slot)
                .map(|row| row.at.moment);
            // A clearing mark is next if it comes before the next row and the slot is live. A row
            // at the same moment as a mark overrides it.
            let cleared = self.marks.next_clearing(last).filter(|(at, _)| {
                written.is_none_or(|row| *at < row) && self.can_clear(&current, at.block)
            });
            let moment = cleared.map(|(at, _)| at).or(written);
            // Finish the previous block on leaving it, or when nothing is left.
            if let Some(last) =
                last.filter(|last| moment.is_none_or(|next| next.block != last.block))
            {
                self.end_slot_block(&mut current, last.block)?;
            }
            let Some(moment) = moment else { break };
            last = Some(moment);
            match (cleared, self.rows.peek()) {
                // A new contract starts with empty storage, so the input left out the wipe of this
                // slot. Zero is therefore a value before, which makes a gap instead of a change.
                (Some((_, RowKind::Deployed)), _) => current.cell.observe(&Word::ZERO),
                // Any other clearing mark writes zero.
                (Some(_), _) | (None, None) => {
                    current.cell.write(None, &Word::ZERO, self.marks.transaction_at(moment))
                }
                (None, Some(row)) => {
                    // A slot that was never shown is known to be zero if the account has zeroed
                    // storage by this point. If it was wiped only earlier in this block, its value
                    // at the start of the block stays unknown.
                    if current.cell.value.is_none()
                        && let Some(zeroed) = self.marks.zeroed_before(moment)
                    {
                        current.known_since = if zeroed.always { 0 } else { zeroed.block };
                        match zeroed.always || zeroed.block < moment.block {
                            true => current.cell = ValueCell::new(Some(Word::ZERO)),
                            false => current.cell.set(&Word::ZERO),
                        }
                    }
                    // A destruction earlier in this block was skipped above if the slot was not
                    // live. Apply it here, so that this row's value before is not mistaken for the
                    // value at the start of the block.
                    if !current.cell.touched && self.marks.destroyed_earlier_in_block(moment) {
                        current.cell.set(&Word::ZERO);
                    }
                    if row.at.source.provenance() == Provenance::Traced
                        && row.from.is_some_and(|from| from != row.to)
                    {
                        current
                            .traced
                            .widen(TracedWrites { first: moment.step, last: moment.step });
                    }
                    current.cell.write(row.from.as_ref(), &row.to, row.at.transaction());
                    self.rows.advance()?;
                }
            }
        }
        self.record_slot_events(&current, 1);
        Ok(())
    }

    /// Whether a clearing mark in `block` affects the slot, which must be live. An index that does
    /// not track storage leaves the slots of its base state as they are.
    #[inline]
    fn can_clear(&self, current: &SlotFold, block: u32) -> bool {
        is_live(&current.cell.value) == Some(true)
            && (self.rules.tracked.contains(Field::Storage) || self.rules.base_block == Some(block))
    }

    /// Finishes a block for one slot. If the block changed the slot, or revealed an initial value
    /// or a gap, this emits an event and adds it to the slot activity.
    #[inline]
    fn end_slot_block(&mut self, current: &mut SlotFold, block: u32) -> Result<()> {
        let (cell, traced) = (&current.cell, std::mem::take(&mut current.traced));
        let (was_live, is_now_live) = (is_live(&cell.start), is_live(&cell.value));
        let op = cell.changed().then(|| Op::between(was_live, is_now_live));
        if op.is_some() || cell.has_new_information() {
            let mut gaps = Fields::NONE;
            if cell.mismatch.is_some() {
                gaps.insert(Field::Storage);
                self.record_gap(
                    (self.address, current.slot).into(),
                    Field::Storage,
                    block,
                    cell,
                    current.known_since,
                )?;
            }
            // The first event of a slot that the index did not know carries its initial value, or
            // `Some(None)` if no row gave that.
            let first = (!current.is_recorded).then(|| cell.start.filter(|_| cell.learned));
            let transaction = cell.changed_by();
            let before =
                SlotBefore { slot: current.slot, op, gaps, transaction, value: current.stored };
            SlotEvent::encode(block, &before, first, &mut self.slot_events);
            self.tally.storage_changes += u64::from(op.is_some());
            // What this slot adds to the account's count of live slots: -1, 0 or 1.
            let beyond_stored = |live: Option<bool>| {
                i32::from(live == Some(true)) - i32::from(!current.stored.is_zero())
            };
            self.activity.add(BlockActivity {
                block,
                changed: op.is_some(),
                changed_by: transaction,
                extra_live_before: beyond_stored(was_live),
                extra_live_after: beyond_stored(is_now_live),
                traced,
            });
            (current.stored, current.is_recorded) = (cell.value.unwrap_or_default(), true);
            self.record_slot_events(current, EVENT_BYTES_PER_EFFECT);
        }
        current.cell.end_block(block);
        self.drain_if_full()
    }

    /// Moves the slot's buffered events to the effects, if they take at least `size` bytes.
    #[inline]
    fn record_slot_events(&mut self, current: &SlotFold, size: usize) {
        if self.slot_events.len() >= size {
            self.effects.record_slot(&current.key, &self.slot_events, &current.stored);
            self.slot_events.clear();
        }
    }
}
