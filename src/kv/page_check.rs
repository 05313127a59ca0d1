//! Checks every page of a snapshot for `verify`, one range of a table's keys at a time, on any
//! number of threads.
//!
//! Checking a range also reads its pages from disk, many at once. A caller that then reads the
//! records of that range finds them in the page cache, so even an index far larger than memory is
//! read only once. The checks themselves are in `tree::check`.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::tree::{ClaimedPages, TreeChecker, TreeCounts, split_keys};
use super::{KeyRange, ReadTxn, Table};
use crate::{Error, Result};

/// About how many pages of a table one range should have. Together with the other tables' pages in
/// the same range, that is few enough to stay cached until the caller has read them.
const PAGES_PER_RANGE: u64 = 4096;
/// Even a small table has several ranges for each thread, so that the threads finish together.
const RANGES_PER_THREAD: u64 = 4;

/// A check in progress, which collects damage instead of stopping at it. If LMDB's layout is not
/// recognised, it checks nothing and reports no damage.
pub(crate) struct PageCheck<'t> {
    txn: &'t ReadTxn,
    claims: ClaimedPages,
    found: Mutex<Findings>,
}

#[derive(Default)]
struct Findings {
    /// For each table id, the total of the ranges that have been checked.
    counts: BTreeMap<usize, (Table, TreeCounts)>,
    /// The first damage that was found in each table, by the table's name.
    damage: BTreeMap<&'static str, Error>,
}

impl ReadTxn {
    /// Starts a check. LMDB's list of tables and its free list are checked at once, and the tables
    /// are left to `PageCheck::check`.
    pub fn page_check(&self) -> PageCheck<'_> {
        let claims = ClaimedPages::new(self.view().map_or(0, |view| view.used));
        let check = PageCheck { txn: self, claims, found: Mutex::default() };
        if let Some((view, map)) = self.view().zip(self.map()) {
            let mut checker = TreeChecker::new(map, &check.claims);
            check.note("the list of tables", checker.list_of_tables(&view.tables));
            check.note("the free list", checker.free_list(&view.free, drop));
        }
        check
    }

    /// Keys that divide `table` into ranges of about equal size, enough to keep `threads` busy.
    /// There are none if the pages that this reads are damaged, or their layout is not recognised.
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
    fn found(&self) -> MutexGuard<'_, Findings> {
        self.found.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records the damage in `outcome`, unless some is already recorded for that table or list.
    fn note(&self, subject: &'static str, outcome: Result<(), impl Into<Error>>) {
        if let Err(damage) = outcome {
            self.found().damage.entry(subject).or_insert_with(|| damage.into());
        }
    }

    /// Checks the pages of `table` whose lower bound is in `range`. Together, the ranges given for
    /// a table must cover all its keys, and they must not overlap.
    pub fn check(&self, table: Table, range: &KeyRange) {
        let Some(map) = self.txn.map().filter(|_| self.txn.has(table)) else { return };
        let outcome = self.txn.tree(table).and_then(|tree| {
            let count = TreeChecker::new(map, &self.claims).table(tree, table.flags, range)?;
            self.found()
                .counts
                .entry(table.id)
                .or_insert((table, TreeCounts::default()))
                .1
                .add(count);
            Ok(())
        });
        self.note(table.label(), outcome);
    }

    /// Whether the pages that have been checked so far are sound.
    pub fn is_sound(&self) -> bool {
        self.found().damage.is_empty()
    }

    /// Compares the pages and entries counted in each table with LMDB's record of that table.
    /// Returns the first damage in each table, by name.
    pub fn finish(self) -> BTreeMap<&'static str, Error> {
        let counts = std::mem::take(&mut self.found().counts);
        for (table, count) in counts.into_values() {
            let outcome = self.txn.tree(table).and_then(|tree| Ok(count.compare_with(tree)?));
            self.note(table.label(), outcome);
        }
        std::mem::take(&mut self.found().damage)
    }
}
