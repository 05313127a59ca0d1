//! Visits every kept event of a range of addresses, in the order in which they are stored.
//!
//! Exports use this. It reads each page once, whereas listing block after block reads a page for
//! each event. The order is by address, slot and block. Format 1 stores its events by block
//! instead, so there the range is ignored, and all events are visited in block order.

use std::ops::RangeInclusive;

use alloy_primitives::{Address, B256};

use super::{AccountEventsByBlock, Cursor, PackCursor, SlotEventsByBlock, Snapshot};
use crate::kv::KeyRange;
use crate::schema::account_run::AccountEvents;
use crate::schema::changeset::{AccountBefore, SlotBefore};
use crate::schema::encoding::Word;
use crate::schema::meta::Format;
use crate::schema::pack::OPEN;
use crate::schema::slot_run::{SlotEvent, SlotRun};
use crate::schema::{ACCOUNT_RUNS, SLOT_RUNS, slot};
use crate::{Field, Result, SlotValue};

/// A slot's event, with the values that its runs hold on either side of it.
pub(crate) struct SlotTransition {
    pub block: u32,
    pub address: Address,
    pub event: SlotBefore,
    /// The value before, if this block was the first to show it.
    pub learned: Option<Word>,
    /// The values before and after. `None` means that the value has to be looked up.
    stored: [Option<Word>; 2],
}

impl SlotTransition {
    /// Decodes an event. The value after it is filled in later.
    fn in_run(address: Address, slot: B256, event: &SlotEvent<'_>) -> Result<Self> {
        let before = event.value()?;
        Ok(Self {
            block: event.block(),
            address,
            event: event.before(slot)?,
            learned: before.filter(|_| event.is_first()),
            stored: [before, None],
        })
    }

    /// The slot before the block and after it, as a point read would give them. The stored values
    /// are used if no gap, doubt or untracked field can affect them.
    pub fn values(&self, cursor: &mut Cursor<'_>) -> Result<[SlotValue; 2]> {
        let block = u64::from(self.block);
        let is_visible = |block| cursor.meta.visible_before(block).contains(Field::Storage);
        if let [Some(before), Some(after)] = self.stored
            && is_visible(block)
            && is_visible(block + 1)
            && !cursor.has_gap_records(self.address)?
        {
            return Ok([before, after].map(|it| SlotValue { value: Some(it), uncertain: false }));
        }
        let mut before = |block| cursor.slot_before(self.address, self.event.slot, block);
        Ok([before(block)?, before(block + 1)?])
    }
}

impl Snapshot {
    fn kept_blocks(&self) -> Result<RangeInclusive<u32>> {
        self.meta.span().map(|span| span.first_kept()..=span.head)
    }

    /// Calls `visit` with the block, the address and the event, including events without an op.
    pub(crate) fn for_each_account_event(
        &self,
        range: &KeyRange,
        mut visit: impl FnMut(u32, Address, &AccountBefore) -> Result<()>,
    ) -> Result<()> {
        let blocks = self.kept_blocks()?;
        if self.meta.format == Format::One {
            let mut entries = AccountEventsByBlock::new(self, blocks)?;
            while let Some((block, address, before)) = entries.next()? {
                visit(block, address, &before)?;
            }
            return Ok(());
        }
        PackCursor::<20>::new(&self.txn, ACCOUNT_RUNS)?.for_each_in(range, |key, run| {
            let mut events = AccountEvents::new(run);
            while events.advance()? {
                if blocks.contains(&events.block) {
                    visit(events.block, Address::new(key.subject), &events.before()?)?;
                }
            }
            Ok(())
        })
    }

    /// Calls `visit` for each event of a slot, including events without an op.
    pub(crate) fn for_each_slot_event(
        &self,
        range: &KeyRange,
        mut visit: impl FnMut(&SlotTransition) -> Result<()>,
    ) -> Result<()> {
        let blocks = self.kept_blocks()?;
        if self.meta.format == Format::One {
            return self.for_each_slot_in_changesets(blocks, visit);
        }
        // The value after an event is the value before the slot's next one, or else the value at
        // the head. So each event is held back until that has been read.
        let mut waiting = None;
        let mut complete = |event: Option<SlotTransition>, after| match event {
            Some(mut event) if blocks.contains(&event.block) => {
                event.stored[1] = after;
                visit(&event)
            }
            _ => Ok(()),
        };
        PackCursor::<52>::new(&self.txn, SLOT_RUNS)?.for_each_in(range, |key, run| {
            let (address, slot) = slot::split_key(&key.subject)?;
            let run = SlotRun::parse(run, key.last == OPEN)?;
            for event in run {
                let next = SlotTransition::in_run(address, slot, &event?)?;
                let between = next.stored[0];
                complete(waiting.replace(next), between)?;
            }
            if key.last == OPEN { complete(waiting.take(), Some(run.value()?)) } else { Ok(()) }
        })
    }

    fn for_each_slot_in_changesets(
        &self,
        blocks: RangeInclusive<u32>,
        mut visit: impl FnMut(&SlotTransition) -> Result<()>,
    ) -> Result<()> {
        let (mut entries, mut cursor) = (SlotEventsByBlock::new(self, blocks)?, self.cursor());
        while let Some((block, address, event)) = entries.next()? {
            let record = cursor.slot_record(&slot::key(address, event.slot))?;
            let first_seen = record.and_then(|record| record.first_seen);
            let learned = first_seen.filter(|it| it.block == block).and_then(|it| it.before);
            visit(&SlotTransition { block, address, event, learned, stored: [None; 2] })?;
        }
        Ok(())
    }
}
