//! Loads the pages that the next prefixes of a change list lead to, many at once.
//!
//! Resolved one by one, each prefix waits for the disk once or twice. Here the searches for all of
//! them advance together: first those for accounts, and then those for slots, whose keys start with
//! the addresses found. This only fills the page cache. The cursor still resolves every prefix
//! itself, so a search that ends at the wrong subject here does no harm.

use alloy_primitives::Address;

use super::search::{FindEvent, PrefixSearch, SearchStep, account_event, slot_event};
use crate::Result;
use crate::kv::{BatchLookup, Table, Txn};
use crate::read::PackCursor;
use crate::schema::key_prefix::KeyPrefix;
use crate::schema::pack::MAX_KEY_LEN;
use crate::schema::{ACCOUNT, ACCOUNT_RUNS, GAP, SLOT_RUNS, slot};

pub(super) struct ListPrefetcher<'t> {
    txn: &'t Txn,
    batch_lookup: BatchLookup<'t>,
}

/// The subject that a search ended at and its event, or `None` if it found nothing.
type Found<const S: usize, E> = Option<([u8; S], E)>;

impl<'t> ListPrefetcher<'t> {
    /// Returns `None` if the transaction has no batched lookup, as a write transaction does not.
    pub fn new(txn: &'t Txn) -> Option<Self> {
        Some(Self { txn, batch_lookup: txn.batch_lookup()? })
    }

    /// Prefetches for `prefixes`, each of which comes with its block. `owner` is the address that
    /// the list named last, to which any slots at the start belong.
    pub fn run(
        mut self,
        prefixes: &[(u32, KeyPrefix)],
        mut owner: Option<Address>,
        with_slots: bool,
    ) -> Result<()> {
        let searches = prefixes.iter().filter_map(|(block, prefix)| match prefix {
            KeyPrefix::Address(bounds) => PrefixSearch::new(*bounds, None, *block),
            KeyPrefix::Slot(_) => None,
        });
        let accounts = self.search_all(ACCOUNT_RUNS, searches.collect(), account_event)?;
        let found = || accounts.iter().flatten();
        // Reading an account's values also looks for its gaps.
        self.load(GAP, found().map(|(address, _)| &address[..]))?;
        if !with_slots {
            // The value after an account's last event is the one at the head, in the `account`
            // table.
            let last_events = found().filter(|(_, event)| event.is_last_of_run());
            return self.load(ACCOUNT, last_events.map(|(address, _)| &address[..]));
        }

        let (mut accounts, mut searches) = (accounts.iter(), Vec::new());
        for (block, prefix) in prefixes {
            match (prefix, owner) {
                (KeyPrefix::Address(_), _) => {
                    owner = accounts.next().and_then(|it| it.map(|(address, _)| address.into()));
                }
                (KeyPrefix::Slot(bounds), Some(owner)) => {
                    let bounds = bounds.map(|bound| slot::key(owner, bound.into()));
                    searches.extend(PrefixSearch::new(bounds, None, *block));
                }
                (KeyPrefix::Slot(_), None) => {}
            }
        }
        self.search_all(SLOT_RUNS, searches, slot_event).map(drop)
    }

    /// Loads the pages of the first value at or after each key, expecting them to come from the
    /// disk.
    fn load<'k>(&mut self, table: Table, keys: impl Iterator<Item = &'k [u8]>) -> Result<()> {
        self.batch_lookup.expect_disk();
        self.txn.prefetch(&mut self.batch_lookup, table, keys, 0)
    }

    /// Runs all the searches, and returns their results in the same order. Each round loads the
    /// pack that each unfinished search needs next, and then continues each search while it stays
    /// in that pack.
    fn search_all<const S: usize, E>(
        &mut self,
        table: Table,
        searches: Vec<PrefixSearch<S>>,
        event_in: impl FindEvent<'t, E>,
    ) -> Result<Vec<Found<S, E>>> {
        let mut runs = PackCursor::new(self.txn, table)?;
        let mut found = Vec::from_iter(searches.iter().map(|_| None));
        let mut unfinished = Vec::from_iter(searches.into_iter().enumerate());
        while !unfinished.is_empty() {
            let key = |(_, search): &(usize, PrefixSearch<S>)| {
                search.next.bytes(&mut [0; MAX_KEY_LEN]).to_vec()
            };
            let keys = Vec::from_iter(unfinished.iter().map(key));
            self.load(table, keys.iter().map(Vec::as_slice))?;
            for (place, mut search) in std::mem::take(&mut unfinished) {
                let mut step = search.step(&mut runs, &event_in)?;
                while matches!(step, SearchStep::Continue) && runs.is_in_pack(&search.next) {
                    step = search.step(&mut runs, &event_in)?;
                }
                match step {
                    SearchStep::Found(event) => found[place] = Some((runs.key.subject, event)),
                    SearchStep::NotFound => {}
                    SearchStep::Continue => unfinished.push((place, search)),
                }
            }
        }
        Ok(found)
    }
}
