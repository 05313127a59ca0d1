//! Reads the pages that the next names of a list lead to, many at once.
//!
//! Followed one by one, each name waits for the disk once or twice. Here the searches for all of
//! them advance together, first for the accounts and then for their slots. It only fills the page
//! cache: the listing still follows every name itself.

use alloy_primitives::Address;

use super::search::{FindEvent, Search, Step, account_event, slot_event};
use crate::Result;
use crate::kv::{BatchLookup, Table, Txn};
use crate::read::PackCursor;
use crate::schema::key_prefix::KeyPrefix;
use crate::schema::{ACCOUNT, ACCOUNT_RUNS, GAP, SLOT_RUNS, slot};

pub(super) struct Prefetch<'t> {
    txn: &'t Txn,
    batch_lookup: BatchLookup<'t>,
}

/// The subject that a search ended at, and its event.
type Found<const S: usize, E> = Option<([u8; S], E)>;

impl<'t> Prefetch<'t> {
    /// A write transaction has none.
    pub fn new(txn: &'t Txn) -> Option<Self> {
        Some(Self { txn, batch_lookup: txn.batch_lookup()? })
    }

    /// `hints` come with their blocks, and follow `owner`, the address that was named last.
    pub fn run(
        mut self,
        hints: &[(u32, KeyPrefix)],
        mut owner: Option<Address>,
        with_slots: bool,
    ) -> Result<()> {
        let searches = hints.iter().filter_map(|(block, hint)| match hint {
            KeyPrefix::Address(bounds) => Search::new(*bounds, None, *block),
            KeyPrefix::Slot(_) => None,
        });
        let accounts = self.search_all(ACCOUNT_RUNS, searches.collect(), account_event)?;
        let found = || accounts.iter().flatten();
        self.load(GAP, found().map(|(address, _)| &address[..]))?;
        if !with_slots {
            // After an account's last event, its value is the one at the head.
            let last_events = found().filter(|(_, event)| event.is_last_of_run());
            return self.load(ACCOUNT, last_events.map(|(address, _)| &address[..]));
        }

        let (mut accounts, mut searches) = (accounts.iter(), Vec::new());
        for (block, hint) in hints {
            match (hint, owner) {
                (KeyPrefix::Address(_), _) => {
                    owner = accounts.next().and_then(|it| it.map(|(address, _)| address.into()));
                }
                (KeyPrefix::Slot(bounds), Some(owner)) => {
                    let bounds = bounds.map(|bound| slot::key(owner, bound.into()));
                    searches.extend(Search::new(bounds, None, *block));
                }
                (KeyPrefix::Slot(_), None) => {}
            }
        }
        self.search_all(SLOT_RUNS, searches, slot_event).map(drop)
    }

    fn load<'k>(&mut self, table: Table, keys: impl Iterator<Item = &'k [u8]>) -> Result<()> {
        self.batch_lookup.expect_disk();
        self.txn.prefetch(&mut self.batch_lookup, table, keys, 0)
    }

    /// In each round, it loads the pack that each unfinished search needs next, and lets the search
    /// go on for as long as it stays in that pack.
    fn search_all<const S: usize, E>(
        &mut self,
        table: Table,
        searches: Vec<Search<S>>,
        event_in: impl FindEvent<'t, E>,
    ) -> Result<Vec<Found<S, E>>> {
        let mut runs = PackCursor::new(self.txn, table)?;
        let mut found = Vec::from_iter(searches.iter().map(|_| None));
        let mut unfinished = Vec::from_iter(searches.into_iter().enumerate());
        while !unfinished.is_empty() {
            let key = |(_, search): &(usize, Search<S>)| search.next.bytes(&mut [0; 56]).to_vec();
            let keys = Vec::from_iter(unfinished.iter().map(key));
            self.load(table, keys.iter().map(Vec::as_slice))?;
            for (place, mut search) in std::mem::take(&mut unfinished) {
                let mut step = search.step(&mut runs, &event_in)?;
                while matches!(step, Step::GoesOn) && runs.is_in_pack(&search.next) {
                    step = search.step(&mut runs, &event_in)?;
                }
                match step {
                    Step::Found(event) => found[place] = Some((runs.key.subject, event)),
                    Step::NotFound => {}
                    Step::GoesOn => unfinished.push((place, search)),
                }
            }
        }
        Ok(found)
    }
}
