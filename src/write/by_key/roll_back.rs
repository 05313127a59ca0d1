//! Removes the events that an abandoned load wrote beyond the head.
//!
//! This is like an unwind, except that it finds the events by scanning the runs in address order,
//! as the load wrote them. Going block by block would rewrite each pack many times over, and the
//! load's change lists may be incomplete. `Writer::roll_back` calls it once for each commit.

use alloy_primitives::Address;

use super::erase::Cut;
use crate::Result;
use crate::read::PackCursor;
use crate::schema::account_run::AccountEvents;
use crate::schema::pack::PackKey;
use crate::schema::slot::SlotKey;
use crate::schema::slot_run::SlotRun;
use crate::schema::{ACCOUNT_RUNS, PENDING, SLOT_RUNS, entry};
use crate::write::Writer;
use crate::write::erase::End;

impl Writer<'_> {
    /// Removes the events after `head` from the addresses at and after `from`, until about `budget`
    /// accounts and slots are done. Returns the address at which to resume, if any is left.
    pub(in crate::write) fn roll_back_runs(
        &mut self,
        head: u32,
        from: Address,
        budget: usize,
    ) -> Result<Option<Address>> {
        let Some(beyond) = head.checked_add(1) else { return Ok(None) };
        self.txn.clear(PENDING)?;
        self.remove_lists(&PackKey::first(&beyond.to_be_bytes()), &PackKey::GREATEST)?;
        let cut = Cut { end: End::Newest, block: head };
        // One account more than the budget is fetched, to serve as the place to resume. Every
        // slot's event comes with an event of its account, so no slot is missed.
        let mut accounts = self.accounts_from(beyond, from, budget + 1)?;
        let (mut slots, mut done, mut work) = (Vec::new(), 0, 0);
        for address in accounts.iter().take(budget) {
            // An address is always finished, but its slots are cut `budget` at a time to bound the
            // memory.
            let mut next = Some(PackKey::first(address.as_slice()));
            while let Some(key) = next {
                let earlier = slots.len();
                next = self.gather_slots(beyond, key, budget, &mut slots)?;
                work += slots.len() - earlier;
                if slots.len() >= budget {
                    self.cut_slots(slots.drain(..).map(|key| (key, cut)))?;
                }
            }
            done += 1;
            if done + work >= budget {
                break;
            }
        }
        self.cut_slots(slots.into_iter().map(|key| (key, cut)))?;
        self.cut_accounts(accounts.drain(..done).map(|address| (address, cut)))?;
        Ok(accounts.first().copied())
    }

    /// The first `count` accounts, at and after `from`, that have an event at or after `block`.
    fn accounts_from(&self, block: u32, from: Address, count: usize) -> Result<Vec<Address>> {
        let (mut runs, mut accounts) = (PackCursor::new(&self.txn, ACCOUNT_RUNS)?, Vec::new());
        let mut found = runs.seek(PackKey::open(from.0.0))?;
        while let Some(run) = runs.skip_to_open_run(found)?.filter(|_| accounts.len() < count) {
            if AccountEvents::new(run).reach(block)? {
                accounts.push(Address::new(runs.key.subject));
            }
            found = runs.next()?;
        }
        Ok(accounts)
    }

    /// Adds to `slots` those that have an event at or after `block`. It starts at the key `from`,
    /// and stays within that key's address. Returns the key at which to resume, if `slots` reached
    /// the length `count` first.
    fn gather_slots(
        &self,
        block: u32,
        from: PackKey<52>,
        count: usize,
        slots: &mut Vec<SlotKey>,
    ) -> Result<Option<PackKey<52>>> {
        let mut runs = PackCursor::new(&self.txn, SLOT_RUNS)?;
        let mut found = runs.seek(from)?;
        while let Some(run) = runs.skip_to_open_run(found)?
            && runs.key.subject[..20] == from.subject[..20]
        {
            if slots.len() >= count {
                return Ok(Some(runs.key));
            }
            if SlotRun::parse(run, true)?.entries.last().is_some_and(|it| entry::block(it) >= block)
            {
                slots.push(runs.key.subject);
            }
            found = runs.next()?;
        }
        Ok(None)
    }
}
