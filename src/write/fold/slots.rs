//! Folds the slots of one address.

use alloy_primitives::B256;

use super::Fold;
use super::cell::{Cell, is_live};
use crate::read::SlotWalk;
use crate::schema::changeset::SlotBefore;
use crate::schema::encoding::Word;
use crate::schema::slot::{self, SlotKey};
use crate::schema::slot_run::SlotEvent;
use crate::write::row::{Provenance, RowClass, RowKind};
use crate::{Field, Fields, Op, Result};

/// A slot's events go on in pieces of this many bytes, so that they need not fit in memory.
const PIECE: usize = 32 << 10;

/// The first and the last step of a block at which a tracer showed a write. With none, the
/// first is after the last.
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
    pub changed: bool,
    pub changed_by: Option<u32>,
    /// Live slots at the start of the block, beyond those that the index knew of.
    pub shown: i32,
    /// The same, at its end.
    pub gained: i32,
    pub traced: TracedWrites,
}

/// The blocks in which an account's slots were active: at most one item a block, once settled.
#[derive(Default)]
pub(super) struct SlotActivity {
    pub blocks: Vec<BlockActivity>,
    settle_at: usize,
}

impl SlotActivity {
    #[inline]
    fn add(&mut self, activity: BlockActivity) {
        self.blocks.push(activity);
        if self.blocks.len() >= self.settle_at {
            self.settle();
        }
    }

    fn settle(&mut self) {
        self.blocks.sort_unstable_by_key(|activity| activity.block);
        self.blocks.dedup_by(|next, kept| {
            let same = next.block == kept.block;
            if same {
                kept.changed |= next.changed;
                kept.changed_by = kept.changed_by.max(next.changed_by);
                kept.shown += next.shown;
                kept.gained += next.gained;
                kept.traced.widen(next.traced);
            }
            same
        });
        self.settle_at = 2 * self.blocks.len() + (1 << 16);
    }
}

/// One slot on its way through all its blocks.
struct SlotFold {
    key: SlotKey,
    slot: B256,
    cell: Cell,
    /// The value as stored before the current block.
    stored: Word,
    /// False while the index has no base state and nothing on this slot.
    is_recorded: bool,
    /// The block of a wipe that is the only reason to know the slot.
    known_since: u32,
    traced: TracedWrites,
}

impl<'a> Fold<'a, '_> {
    /// A walk that stands on the first of the address's stored slots, if it has any.
    pub(super) fn stored_slots(&self) -> Result<Option<SlotWalk<'a>>> {
        if self.old.meta.span.is_none() {
            return Ok(None);
        }
        let mut walk = self.old.slot_walk()?;
        walk.seek(self.address.as_slice())?;
        Ok(walk.of(self.address).map(|_| walk))
    }

    pub(super) fn fold_slots(&mut self, has_stored_slots: bool) -> Result<()> {
        let address = self.address;
        self.activity.blocks.clear();
        // No dump lists the slots that a destruction wipes, so all stored ones are visited.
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
        self.activity.settle();
        Ok(())
    }

    fn fold_slot(&mut self, slot: B256) -> Result<()> {
        let (address, has_base) = (self.address, self.rules.has_base);
        let key = slot::key(address, slot);
        let value = self.old.slot_at_head(&key)?.or(has_base.then_some(Word::ZERO));
        let mut run = SlotFold {
            key,
            slot,
            cell: Cell::new(value),
            stored: value.unwrap_or_default(),
            is_recorded: value.is_some(),
            known_since: 0,
            traced: TracedWrites::default(),
        };

        let mut last = None;
        loop {
            let written = self
                .rows
                .peek_of(RowClass::Slot, &address)
                .filter(|row| row.slot == slot)
                .map(|row| row.at.moment);
            // A row has the last word over a mark at the same moment.
            let cleared = self.marks.next_clearing(last).filter(|(at, _)| {
                written.is_none_or(|row| *at < row) && self.can_clear(&run, at.block)
            });
            let moment = cleared.map(|(at, _)| at).or(written);
            if let Some(last) =
                last.filter(|last| moment.is_none_or(|next| next.block != last.block))
            {
                self.end_slot_block(&mut run, last.block)?;
            }
            let Some(moment) = moment else { break };
            last = Some(moment);
            match (cleared, self.rows.peek()) {
                (Some((_, RowKind::Deployed)), _) => run.cell.observe(&Word::ZERO),
                (Some(_), _) | (None, None) => {
                    run.cell.write(None, &Word::ZERO, self.marks.transaction_at(moment))
                }
                (None, Some(row)) => {
                    if run.cell.value.is_none()
                        && let Some(blank) = self.marks.blank_before(moment)
                    {
                        run.known_since = if blank.always { 0 } else { blank.block };
                        match blank.always || blank.block < moment.block {
                            true => run.cell = Cell::new(Some(Word::ZERO)),
                            false => run.cell.set(&Word::ZERO),
                        }
                    }
                    // A wipe passes over a zero slot, yet a value before cannot reach back across it.
                    if !run.cell.touched && self.marks.wiped_earlier_in_block(moment) {
                        run.cell.set(&Word::ZERO);
                    }
                    if row.at.source.provenance() == Provenance::Traced
                        && row.from.is_some_and(|from| from != row.to)
                    {
                        run.traced.widen(TracedWrites { first: moment.step, last: moment.step });
                    }
                    run.cell.write(row.from.as_ref(), &row.to, row.at.transaction());
                    self.rows.advance()?;
                }
            }
        }
        self.record_slot_events(&run, 1);
        Ok(())
    }

    /// Slots of a base state stay as they are in an index that does not track storage.
    #[inline]
    fn can_clear(&self, run: &SlotFold, block: u32) -> bool {
        is_live(&run.cell.value) == Some(true)
            && (self.rules.tracked.contains(Field::Storage) || self.rules.base_block == Some(block))
    }

    #[inline]
    fn end_slot_block(&mut self, run: &mut SlotFold, block: u32) -> Result<()> {
        let (cell, traced) = (&run.cell, std::mem::take(&mut run.traced));
        let (was_live, is_now_live) = (is_live(&cell.start), is_live(&cell.value));
        let op = cell.changed().then(|| Op::between(was_live, is_now_live));
        if op.is_some() || cell.is_news() {
            let mut gaps = Fields::NONE;
            if cell.mismatch.is_some() {
                gaps.insert(Field::Storage);
                self.record_gap(
                    (self.address, run.slot).into(),
                    Field::Storage,
                    block,
                    cell,
                    run.known_since,
                )?;
            }
            let first = (!run.is_recorded).then(|| cell.start.filter(|_| cell.learned));
            let transaction = cell.changed_by();
            let before = SlotBefore { slot: run.slot, op, gaps, transaction, value: run.stored };
            SlotEvent::encode(block, &before, first, &mut self.slot_events);
            self.tally.storage_changes += u64::from(op.is_some());
            let beyond_stored = |live: Option<bool>| {
                i32::from(live == Some(true)) - i32::from(!run.stored.is_zero())
            };
            self.activity.add(BlockActivity {
                block,
                changed: op.is_some(),
                changed_by: transaction,
                shown: beyond_stored(was_live),
                gained: beyond_stored(is_now_live),
                traced,
            });
            (run.stored, run.is_recorded) = (cell.value.unwrap_or_default(), true);
            self.record_slot_events(run, PIECE);
        }
        run.cell.end_block(block);
        self.drain_if_full()
    }

    /// Passes the slot's events on, if they take at least `size` bytes.
    #[inline]
    fn record_slot_events(&mut self, run: &SlotFold, size: usize) {
        if self.slot_events.len() >= size {
            self.effects.record_slot(&run.key, &self.slot_events, &run.stored);
            self.slot_events.clear();
        }
    }
}
