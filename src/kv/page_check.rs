//! Checks every page of a snapshot, one range of a table's keys at a time, on any number of threads.
//!
//! Checking a range also reads its pages from disk, many at once. A caller that goes on to read the
//! records of that range finds them in the page cache, so that even an index far larger than memory
//! is read only once.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::tree::{Claims, Count, Survey, split_keys};
use super::{KeyRange, ReadTxn, Table};
use crate::{Error, Result};

/// The pages of a table that one range should hold. With the neighbouring tables' share, that is
/// little enough to stay cached until it has been used.
const PAGES_PER_RANGE: u64 = 4096;
/// Even a small table has several ranges for each thread, so that the threads finish together.
const RANGES_PER_THREAD: u64 = 4;

/// It finds nothing where the layout of pages is not known.
pub(crate) struct PageCheck<'t> {
    txn: &'t ReadTxn,
    claims: Claims,
    found: Mutex<Found>,
}

#[derive(Default)]
struct Found {
    /// By the table's id, the sum over the ranges that were checked.
    counts: BTreeMap<usize, (Table, Count)>,
    /// The first damage in each table, by its name.
    damage: BTreeMap<&'static str, Error>,
}

impl ReadTxn {
    /// Checks the pages that LMDB keeps for itself, and is then ready for the tables.
    pub fn page_check(&self) -> PageCheck<'_> {
        let claims = Claims::new(self.view().map_or(0, |view| view.used));
        let check = PageCheck { txn: self, claims, found: Mutex::default() };
        if let Some((view, map)) = self.view().zip(self.map()) {
            let mut survey = Survey::new(map, &check.claims);
            check.note("the list of tables", survey.list_of_tables(&view.tables));
            check.note("the free list", survey.free_list(&view.free, drop));
        }
        check
    }

    /// Keys that divide `table` into ranges of about equal size. A damaged table is not divided.
    pub fn split_keys(&self, table: Table, threads: usize) -> Vec<&[u8]> {
        let (Some((view, map)), Ok(tree)) = (self.view().zip(self.map()), self.tree(table)) else {
            return Vec::new();
        };
        let by_size = tree.pages.min(view.present) / PAGES_PER_RANGE;
        let ranges = by_size.max(RANGES_PER_THREAD * threads as u64);
        split_keys(&map, tree, ranges as usize).unwrap_or_default()
    }
}

impl PageCheck<'_> {
    fn found(&self) -> MutexGuard<'_, Found> {
        self.found.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note(&self, subject: &'static str, outcome: Result<(), impl Into<Error>>) {
        if let Err(damage) = outcome {
            self.found().damage.entry(subject).or_insert_with(|| damage.into());
        }
    }

    /// Checks the pages of `table` whose keys begin in `range`. The ranges that a table is checked
    /// in must cover it, and must not overlap.
    pub fn check(&self, table: Table, range: &KeyRange) {
        let Some(map) = self.txn.map().filter(|_| self.txn.has(table)) else { return };
        let outcome = self.txn.tree(table).and_then(|tree| {
            let count = Survey::new(map, &self.claims).table(tree, table.flags, range)?;
            self.found().counts.entry(table.id).or_insert((table, Count::default())).1.add(count);
            Ok(())
        });
        self.note(table.label(), outcome);
    }

    /// Whether the pages that have been checked so far are sound.
    pub fn is_sound(&self) -> bool {
        self.found().damage.is_empty()
    }

    /// Compares each table's pages and entries with LMDB's record of them, and gives all damage.
    pub fn finish(self) -> BTreeMap<&'static str, Error> {
        let counts = std::mem::take(&mut self.found().counts);
        for (table, count) in counts.into_values() {
            let outcome = self.txn.tree(table).and_then(|tree| Ok(count.compare_with(tree)?));
            self.note(table.label(), outcome);
        }
        std::mem::take(&mut self.found().damage)
    }
}
