//! Format 2: past values in runs, by key.

use alloy_primitives::Address;

use super::{Cursor, Packs};
use crate::Result;
use crate::schema::account_run::AccountEvents;
use crate::schema::pack::OPEN;
use crate::schema::slot::SlotKey;
use crate::schema::slot_run::{SlotEvent, SlotRun};
use crate::schema::wire::Word;
use crate::schema::{ACCOUNT_RUNS, SLOT_RUNS};

impl<'t> Packs<'t, 52> {
    /// The run that a move has landed on.
    #[inline]
    pub fn parsed(&self, found: Option<&'t [u8]>) -> Result<Option<SlotRun<'t>>> {
        found.map(|run| SlotRun::parse(run, self.is_open())).transpose()
    }
}

impl<'t> Cursor<'t> {
    #[inline]
    fn account_runs(&mut self) -> Result<&mut Packs<'t, 20>> {
        Ok(match &mut self.account_runs {
            Some(runs) => runs,
            unopened => unopened.insert(Packs::new(self.txn, ACCOUNT_RUNS)?),
        })
    }

    #[inline]
    pub(super) fn slot_runs(&mut self) -> Result<&mut Packs<'t, 52>> {
        Ok(match &mut self.slot_runs {
            Some(runs) => runs,
            unopened => unopened.insert(Packs::new(self.txn, SLOT_RUNS)?),
        })
    }

    /// The account's first event at or after `block`, even beyond the horizon. With
    /// `needs_change`, it passes over those that changed nothing.
    #[inline]
    pub(super) fn account_event(
        &mut self,
        address: Address,
        block: u32,
        needs_change: bool,
    ) -> Result<Option<AccountEvents<'t>>> {
        let runs = self.account_runs()?;
        let mut found = runs.run(&address.0.0, block)?;
        while let Some(run) = found {
            let mut events = AccountEvents::new(run);
            while events.reach(block)? {
                if !needs_change || events.op().is_some() {
                    return Ok(Some(events));
                }
            }
            found = runs.next_run()?;
        }
        Ok(None)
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
    #[inline]
    pub(super) fn slot_in_runs(&mut self, key: &SlotKey, block: u64) -> Result<Option<Word>> {
        let (horizon, from) = (self.horizon, u32::try_from(block).ok());
        let runs = self.slot_runs()?;
        let found = runs.run(key, from.unwrap_or(OPEN))?;
        let Some(run) = runs.parsed(found)? else { return Ok(None) };
        match from.map_or(Ok(None), |from| run.from(from)?.next().transpose())? {
            Some(event) if event.is_first() && event.block() > horizon => Ok(None),
            Some(event) => event.value(),
            None => run.value().map(Some),
        }
    }
}
