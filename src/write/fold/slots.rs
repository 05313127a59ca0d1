//! Folds the slots of one address.

use alloy_primitives::B256;

use super::Fold;
use super::cell::{Cell, is_live};
use crate::schema::changeset::SlotBefore;
use crate::schema::slot::{self, FirstSeen, INLINE_ENTRIES, SlotKey, SlotRecord};
use crate::schema::wire::Word;
use crate::schema::{STORAGE, STORAGE_CHANGES, STORAGE_HISTORY};
use crate::write::effects::Action;
use crate::write::row::{Class, Kind, Trust};
use crate::{Field, Fields, Op, Result};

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
struct SlotRun {
    key: SlotKey,
    slot: B256,
    cell: Cell,
    /// The value as stored before the current block.
    stored: Word,
    first_seen: Option<FirstSeen>,
    /// False while the index has no base state and nothing on this slot.
    is_recorded: bool,
    /// The block of a wipe that is the only reason to know the slot.
    known_since: u32,
    traced: TracedWrites,
    is_dirty: bool,
}

impl Fold<'_, '_> {
    pub(super) fn fold_slots(&mut self, has_stored_slots: bool) -> Result<()> {
        let address = self.address;
        self.activity.blocks.clear();
        // No dump lists the slots that a destruction wipes, so all stored ones are visited.
        let mut stored = (has_stored_slots && !self.marks.clearing.is_empty())
            .then(|| self.old.txn.cursor(STORAGE))
            .transpose()?;
        let own_slot = |pair: Option<crate::kv::Pair<'_>>| {
            pair.and_then(|(key, _)| B256::try_from(key.strip_prefix(address.as_slice())?).ok())
        };
        let mut next_stored = stored
            .as_mut()
            .map_or(Ok(None), |cursor| cursor.at_or_after(address.as_slice()).map(own_slot))?;
        loop {
            let next_written = self.rows.peek_of(Class::Slot, &address).map(|row| row.slot);
            let Some(slot) = next_written.into_iter().chain(next_stored).min() else { break };
            if let Some(cursor) = stored.as_mut().filter(|_| next_stored == Some(slot)) {
                next_stored = own_slot(cursor.next()?);
            }
            self.fold_slot(slot)?;
        }
        self.activity.settle();
        Ok(())
    }

    fn fold_slot(&mut self, slot: B256) -> Result<()> {
        let (address, has_base) = (self.address, self.rules.has_base);
        let key = slot::key(address, slot);
        let old_bytes = self.old.stored(STORAGE, &key)?;
        let old = old_bytes.map(SlotRecord::decode).transpose()?;
        let old_entries = old.map_or(Some(&[][..]), |old| old.entries);
        self.entries.start(Some(old_entries.is_none()));
        self.entries.pending.extend_from_slice(old_entries.unwrap_or_default());
        let value = old.map(|old| old.value).or(has_base.then_some(Word::ZERO));
        let mut run = SlotRun {
            key,
            slot,
            cell: Cell::new(value),
            stored: value.unwrap_or_default(),
            first_seen: old.and_then(|old| old.first_seen),
            is_recorded: value.is_some(),
            known_since: 0,
            traced: TracedWrites::default(),
            is_dirty: false,
        };

        let mut last = None;
        loop {
            let written = self
                .rows
                .peek_of(Class::Slot, &address)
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
                (Some((_, Kind::Deployed)), _) => run.cell.observe(&Word::ZERO),
                (Some(_), _) | (None, None) => run.cell.set(&Word::ZERO),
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
                    if row.at.source.trust() == Trust::Traced
                        && row.from.is_some_and(|from| from != row.to)
                    {
                        run.traced.widen(TracedWrites { first: moment.step, last: moment.step });
                    }
                    run.cell.write(row.from.as_ref(), &row.to);
                    self.rows.advance()?;
                }
            }
        }
        if run.is_dirty { self.write_slot(&run, old_bytes) } else { Ok(()) }
    }

    /// Slots of a base state stay as they are in an index that does not track storage.
    #[inline]
    fn can_clear(&self, run: &SlotRun, block: u32) -> bool {
        is_live(&run.cell.value) == Some(true)
            && (self.rules.tracked.contains(Field::Storage) || self.rules.base_block == Some(block))
    }

    #[inline]
    fn end_slot_block(&mut self, run: &mut SlotRun, block: u32) -> Result<()> {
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
            if !run.is_recorded {
                run.first_seen =
                    Some(FirstSeen { block, before: cell.start.filter(|_| cell.learned) });
            }
            let before = SlotBefore { slot: run.slot, op, gaps, value: run.stored };
            self.effects.push(Action::Record, STORAGE_CHANGES, &block.to_be_bytes(), |out| {
                out.extend_from_slice(&self.address.0.0);
                before.encode(out);
            });
            if let Some(op) = op {
                self.tally.storage_changes += 1;
                self.add_entry(STORAGE_HISTORY, &run.key, op, block)?;
            }
            let beyond_stored = |live: Option<bool>| {
                i32::from(live == Some(true)) - i32::from(!run.stored.is_zero())
            };
            self.activity.add(BlockActivity {
                block,
                changed: op.is_some(),
                shown: beyond_stored(was_live),
                gained: beyond_stored(is_now_live),
                traced,
            });
            (run.stored, run.is_recorded, run.is_dirty) =
                (cell.value.unwrap_or_default(), true, true);
        }
        run.cell.end_block(block);
        self.drain_if_full()
    }

    fn write_slot(&mut self, run: &SlotRun, old: Option<&[u8]>) -> Result<()> {
        let is_long =
            self.entries.key_exists == Some(true) || self.entries.pending.len() > INLINE_ENTRIES;
        if is_long {
            self.write_entries(STORAGE_HISTORY, &run.key)?;
        }
        let record = SlotRecord {
            value: run.stored,
            first_seen: run.first_seen,
            entries: (!is_long).then_some(&self.entries.pending),
        };
        if let Some(old) = old {
            self.tally.totals.remove_record(&run.key, old);
        }
        if self.rules.has_base && record.is_blank() {
            self.effects.push(Action::Delete, STORAGE, &run.key, |_| {});
        } else {
            let record = self
                .effects
                .push(Action::Put(self.order), STORAGE, &run.key, |out| record.encode(out));
            self.tally.totals.add_record(&run.key, record);
        }
        Ok(())
    }
}
