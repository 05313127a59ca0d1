//! Format 2: past values in runs, by key.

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

/// The account event that was last found. Reading a history's values goes on from it, and so
/// decodes each run once.
pub(super) struct RunPosition<'t> {
    events: AccountEvents<'t>,
    /// The account, and the blocks whose first event is this or a later one of its run.
    reach: Option<(Address, RangeInclusive<u32>)>,
}

impl RunPosition<'_> {
    #[inline]
    pub fn new() -> Self {
        Self { events: AccountEvents::new(&[]), reach: None }
    }

    #[inline]
    fn read_on(&mut self, address: Address, blocks: RangeInclusive<u32>) -> Result<bool> {
        match self.events.reach(*blocks.start())? {
            true => self.reach = Some((address, blocks)),
            // Any other run ends with an event in its last block.
            false if *blocks.end() == OPEN => {}
            false => return Err(malformed()),
        }
        Ok(self.reach.is_some())
    }
}

/// A run is decoded byte by byte, which would wait for each of its lines in turn.
#[inline]
fn prefetch_run(run: &[u8]) {
    (LINE..run.len() + LINE).step_by(LINE).for_each(|offset| prefetch(run, offset));
}

impl<'t> PackCursor<'t, 52> {
    /// The run that a move has landed on.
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

    /// The account's first event at or after `block`, even beyond the horizon. With
    /// `needs_change`, it passes over those that changed nothing.
    #[inline]
    pub(crate) fn account_event(
        &mut self,
        address: Address,
        mut block: u32,
        needs_change: bool,
    ) -> Result<Option<&AccountEvents<'t>>> {
        while self.mark_event(address, block)? {
            let events = &self.run_position.events;
            if !needs_change || events.op().is_some() {
                return Ok(Some(&self.run_position.events));
            }
            let Some(later) = events.block.checked_add(1) else { break };
            block = later;
        }
        Ok(None)
    }

    /// Moves the bookmark to the account's first event at or after `block`, if there is one.
    fn mark_event(&mut self, address: Address, block: u32) -> Result<bool> {
        let mark = &mut self.run_position;
        let Some(last) = mark.reach.take().and_then(|(owner, blocks)| {
            (owner == address && blocks.contains(&block)).then_some(*blocks.end())
        }) else {
            let runs = self.account_runs()?;
            let (Some(run), last) = (runs.run(&address.0.0, block)?, runs.key.last) else {
                return Ok(false);
            };
            prefetch_run(run);
            self.run_position.events = AccountEvents::new(run);
            return self.run_position.read_on(address, block..=last);
        };
        if block > mark.events.block {
            return mark.read_on(address, block..=last);
        }
        mark.reach = Some((address, block..=last));
        Ok(true)
    }

    /// The slot's first event at or after `block`, even beyond the horizon.
    pub(super) fn slot_event(
        &mut self,
        key: &SlotKey,
        block: u32,
    ) -> Result<Option<SlotEvent<'t>>> {
        let runs = self.slot_runs()?;
        let found = runs.run(key, block)?;
        runs.parsed(found)?.map_or(Ok(None), |run| run.from(block)?.next().transpose())
    }

    /// A slot before `block`, as far as its own runs tell.
    pub(super) fn slot_in_runs(&mut self, key: &SlotKey, block: u64) -> Result<Option<Word>> {
        let (last_visible_block, from) = (self.last_visible_block, u32::try_from(block).ok());
        let runs = self.slot_runs()?;
        let found = runs.run(key, from.unwrap_or(OPEN))?;
        let Some(run) = runs.parsed(found)? else { return Ok(None) };
        match from.map_or(Ok(None), |from| run.from(from)?.next().transpose())? {
            Some(event) if event.is_first() && event.block() > last_visible_block => Ok(None),
            Some(event) => event.value(),
            None => run.value().map(Some),
        }
    }
}
