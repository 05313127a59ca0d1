//! Finds events in the runs of format 2, where past values are stored by account or slot.
//!
//! A closed run is stored under its subject and the block of its last event, and the open run under
//! the greatest block number. So one seek for `subject ‖ N` lands on the run that has the subject's
//! first event from N on. If there is no such event, it lands on the open run, and the value at the
//! head applies. `value` builds its answers from what is found here.

use std::ops::RangeInclusive;

use alloy_primitives::Address;

use super::{Cursor, PackCursor};
use crate::Result;
use crate::kv::{LINE, prefetch};
use crate::schema::account_run::AccountEvents;
use crate::schema::encoding::{Word, malformed};
use crate::schema::pack::OPEN;
use crate::schema::slot::SlotKey;
use crate::schema::slot_run::{SlotEvent, SlotRun};
use crate::schema::{ACCOUNT_RUNS, SLOT_RUNS};

/// The account event that was last found. A run can only be decoded from its start, so a read of a
/// later block resumes from here. Reading a history's values in order then decodes each run once.
pub(super) struct RunPosition<'t> {
    events: AccountEvents<'t>,
    /// The account, and the blocks for which the next event is the current one or a later one of
    /// the same run. It is `None` if the position cannot be reused.
    valid_for: Option<(Address, RangeInclusive<u32>)>,
}

impl RunPosition<'_> {
    #[inline]
    pub fn new() -> Self {
        Self { events: AccountEvents::new(&[]), valid_for: None }
    }

    /// Advances to the first event at or after the start of `blocks`, and returns whether there is
    /// one. `blocks` ends with the `last` of the run's key, and `valid_for` must be `None` on
    /// entry.
    #[inline]
    fn advance_to(&mut self, address: Address, blocks: RangeInclusive<u32>) -> Result<bool> {
        match self.events.reach(*blocks.start())? {
            true => self.valid_for = Some((address, blocks)),
            // Only the open run can lack such an event. A closed one ends with an event in its last
            // block.
            false if *blocks.end() == OPEN => {}
            false => return Err(malformed()),
        }
        Ok(self.valid_for.is_some())
    }
}

/// Starts loading all of a run into the CPU cache. It is decoded byte by byte, which would
/// otherwise wait for each cache line in turn.
#[inline]
fn prefetch_run(run: &[u8]) {
    (LINE..run.len() + LINE).step_by(LINE).for_each(|offset| prefetch(run, offset));
}

impl<'t> PackCursor<'t, 52> {
    /// Parses the slot run that the cursor's latest move has `found`.
    #[inline]
    pub fn parsed(&self, found: Option<&'t [u8]>) -> Result<Option<SlotRun<'t>>> {
        found.map(|run| SlotRun::parse(run, self.is_open())).transpose()
    }
}

impl<'t> Cursor<'t> {
    #[inline]
    fn account_runs(&mut self) -> Result<&mut PackCursor<'t, 20>> {
        Ok(match &mut self.account_runs {
            Some(runs) => runs,
            unopened => unopened.insert(PackCursor::new(self.txn, ACCOUNT_RUNS)?),
        })
    }

    #[inline]
    pub(super) fn slot_runs(&mut self) -> Result<&mut PackCursor<'t, 52>> {
        Ok(match &mut self.slot_runs {
            Some(runs) => runs,
            unopened => unopened.insert(PackCursor::new(self.txn, SLOT_RUNS)?),
        })
    }

    /// The account's first event at or after `block`, even if that is beyond the last visible
    /// block. With `needs_change`, events without an op are skipped.
    #[inline]
    pub(crate) fn account_event(
        &mut self,
        address: Address,
        mut block: u32,
        needs_change: bool,
    ) -> Result<Option<&AccountEvents<'t>>> {
        while self.seek_account_event(address, block)? {
            let events = &self.run_position.events;
            if !needs_change || events.op().is_some() {
                return Ok(Some(&self.run_position.events));
            }
            let Some(later) = events.block.checked_add(1) else { break };
            block = later;
        }
        Ok(None)
    }

    /// Moves `run_position` to the account's first event at or after `block`, and returns whether
    /// there is one.
    fn seek_account_event(&mut self, address: Address, block: u32) -> Result<bool> {
        let position = &mut self.run_position;
        let Some(last) = position.valid_for.take().and_then(|(owner, blocks)| {
            (owner == address && blocks.contains(&block)).then_some(*blocks.end())
        }) else {
            // The position is of no use for this account and block, so seek the run.
            let runs = self.account_runs()?;
            let (Some(run), last) = (runs.run(&address.0.0, block)?, runs.key.last) else {
                return Ok(false);
            };
            prefetch_run(run);
            self.run_position.events = AccountEvents::new(run);
            return self.run_position.advance_to(address, block..=last);
        };
        if block > position.events.block {
            return position.advance_to(address, block..=last);
        }
        position.valid_for = Some((address, block..=last));
        Ok(true)
    }

    /// The slot's first event at or after `block`, even if that is beyond the last visible block.
    pub(super) fn slot_event(
        &mut self,
        key: &SlotKey,
        block: u32,
    ) -> Result<Option<SlotEvent<'t>>> {
        let runs = self.slot_runs()?;
        let found = runs.run(key, block)?;
        runs.parsed(found)?.map_or(Ok(None), |run| run.from(block)?.next().transpose())
    }

    /// A slot just before `block`, going only by its own runs. `None` means that it has none, or
    /// that its value was unknown then.
    pub(super) fn slot_in_runs(&mut self, key: &SlotKey, block: u64) -> Result<Option<Word>> {
        let (last_visible_block, from) = (self.last_visible_block, u32::try_from(block).ok());
        let runs = self.slot_runs()?;
        let found = runs.run(key, from.unwrap_or(OPEN))?;
        let Some(run) = runs.parsed(found)? else { return Ok(None) };
        match from.map_or(Ok(None), |from| run.from(from)?.next().transpose())? {
            // An event of an unfinished load has the value at the head, so it can be used. But if
            // the load was the first to show the slot, readers must not know the value yet.
            Some(event) if event.is_first() && event.block() > last_visible_block => Ok(None),
            Some(event) => event.value(),
            None => run.value().map(Some),
        }
    }
}
