//! A cursor over every slot that the index has a record of, in key order, with its value at the
//! head.
//!
//! It reads the `storage` table in format 1, and each slot's open run in format 2. Slots that are
//! zero at the head are included, since they may have had a value earlier. Listings use it, and so
//! does the write path, to find the slots that a destruction wipes.

use alloy_primitives::{Address, B256};

use super::{Cursor, PackCursor};
use crate::Result;
use crate::kv::{self, Pair};
use crate::schema::encoding::Word;
use crate::schema::meta::Format;
use crate::schema::pack::PackKey;
use crate::schema::slot::{self, SlotRecord};
use crate::schema::{SLOT_RUNS, STORAGE};

enum SlotTable<'t> {
    /// Format 1's `storage` table.
    Records(kv::Cursor<'t>),
    /// The `slot_runs` table. During an unfinished load, an open run may hold a value from beyond
    /// the head, and the second cursor is there to read the value at the head instead.
    Runs(Box<PackCursor<'t, 52>>, Option<Box<Cursor<'t>>>),
}

pub(crate) struct SlotWalk<'t> {
    source: SlotTable<'t>,
    /// The address, the slot and its value at the head. It is `None` before a seek and at the end.
    pub current: Option<(Address, B256, Word)>,
}

impl<'t> Cursor<'t> {
    /// Opens a walk, which has no current slot until its first seek.
    pub(crate) fn slot_walk(&self) -> Result<SlotWalk<'t>> {
        let source = match self.meta.format {
            Format::One => SlotTable::Records(self.txn.cursor(STORAGE)?),
            Format::Two => SlotTable::Runs(
                Box::new(PackCursor::new(self.txn, SLOT_RUNS)?),
                self.meta.unfinished_load.map(|_| Box::new(Cursor::new(self.txn, self.meta))),
            ),
        };
        Ok(SlotWalk { source, current: None })
    }

    /// How many slots a walk of the whole index would visit.
    pub(crate) fn slot_count(&self) -> Result<u64> {
        Ok(self.txn.entries(STORAGE)? + self.meta.totals.slots)
    }
}

fn in_record(found: Option<Pair<'_>>) -> Result<Option<(Address, B256, Word)>> {
    let Some((key, record)) = found else { return Ok(None) };
    let (address, slot) = slot::split_key(key)?;
    Ok(Some((address, slot, SlotRecord::decode(record)?.value)))
}

/// The first visible slot from the run that `runs` has `found` on. It leaves `runs` on that slot's
/// open run. `head_cursor` is the second cursor of `SlotTable::Runs`.
fn in_runs<'t>(
    runs: &mut PackCursor<'t, 52>,
    mut found: Option<&'t [u8]>,
    head_cursor: &mut Option<Box<Cursor<'t>>>,
) -> Result<Option<(Address, B256, Word)>> {
    loop {
        found = runs.skip_to_open_run(found)?;
        let Some(run) = runs.parsed(found)? else { return Ok(None) };
        let key = runs.key.subject;
        let value = match head_cursor {
            None => Some(run.value()?),
            Some(cursor) => {
                // Skip a slot that has runs only because of the unfinished load. At the head it is
                // unknown, or with a base state zero.
                let has_past = cursor
                    .slot_event(&key, 0)?
                    .is_none_or(|first| first.block() <= cursor.last_visible_block);
                cursor
                    .slot_at_head(&key)?
                    .filter(|value| has_past || !value.is_zero() || !cursor.meta.has_base)
            }
        };
        if let Some(value) = value {
            return slot::split_key(&key).map(|(address, slot)| Some((address, slot, value)));
        }
        found = runs.next()?;
    }
}

impl SlotWalk<'_> {
    /// Goes to the first slot whose address begins with `prefix`, or is greater.
    pub fn seek(&mut self, prefix: &[u8]) -> Result<()> {
        self.current = match &mut self.source {
            SlotTable::Records(records) => in_record(records.at_or_after(prefix)?)?,
            SlotTable::Runs(runs, head_cursor) => {
                let found = runs.seek(PackKey::first(prefix))?;
                in_runs(runs, found, head_cursor)?
            }
        };
        Ok(())
    }

    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        self.current = match &mut self.source {
            SlotTable::Records(records) => in_record(records.next()?)?,
            SlotTable::Runs(runs, head_cursor) => {
                let found = runs.next()?;
                in_runs(runs, found, head_cursor)?
            }
        };
        Ok(())
    }

    /// The current slot and its value, if it is one of `address`.
    #[inline]
    pub fn of(&self, address: Address) -> Option<(B256, Word)> {
        self.current.filter(|(owner, ..)| *owner == address).map(|(_, slot, value)| (slot, value))
    }
}
