//! Checks every table of an index against the others.
//!
//! [`Snapshot::verify`] reports what it finds, and work that would copy damage, such as a backup or
//! an export, runs the same checks first. They only read. There are three phases:
//!
//! 1. The LMDB pages of the small tables are checked.
//! 2. The large tables are checked in ranges of keys, on all cores. A thread first checks the pages
//!    of its range, which brings them into the page cache, and then the records on them. Those
//!    checks look only at the addresses of that range, so the file is read about once even if it is
//!    far larger than memory. Whatever spans several ranges is added up in [`RangeCounts`].
//! 3. One thread compares those counts with the stored totals, and checks the records of the small
//!    tables.
//!
//! If any page is damaged, only that is reported, since other problems would follow from it.
//!
//! `task.rs` divides the work into ranges, and `counts.rs` adds up their results. The checks are
//! grouped by the records that they start from:
//!
//! - `runs.rs`: packs, and the runs of events in them.
//! - `events.rs`: single events, gaps and doubts.
//! - `records.rs`: histories, the state at the head, code and labels.
//! - `lists.rs`: the blocks' change lists.
//! - `blocks.rs`: blocks' hashes, headers and bodies.
//! - `changesets.rs`: the tables that only format 1 has.

mod blocks;
mod changesets;
mod counts;
mod events;
mod lists;
mod records;
mod runs;
mod task;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;

use self::counts::RangeCounts;
use self::task::RangeTask;
use crate::kv::{KeyRange, PageCheck};
use crate::progress::ThreadProgress;
use crate::schema::meta::{Format, Meta};
use crate::schema::{ACCOUNT, ACCOUNT_RUNS, BODY, CHANGED, SLOT_RUNS};
use crate::write::Unfinished;
use crate::{Cursor, Error, Phase, Result, Snapshot, Status, search};

/// How many problems a verdict describes. Any further ones are only counted.
const MAX_LISTED_PROBLEMS: usize = 100;

// The lengths of what the keys of the large tables begin with.
const ADDRESS_LEN: usize = 20;
const ADDRESS_AND_SLOT_LEN: usize = 52;
const BLOCK_LEN: usize = 4;

/// What [`Snapshot::verify`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Verdict {
    /// How many problems were found.
    pub problem_count: u64,
    /// The first hundred problems, a sentence each.
    pub problems: Vec<String>,
}

impl Verdict {
    /// Whether no problem was found.
    pub fn is_sound(&self) -> bool {
        self.problem_count == 0
    }

    fn report(&mut self, problem: String) {
        self.add(Self { problem_count: 1, problems: vec![problem] });
    }

    fn add(&mut self, later: Self) {
        self.problem_count += later.problem_count;
        self.problems
            .extend(later.problems.into_iter().take(MAX_LISTED_PROBLEMS - self.problems.len()));
    }

    /// Records an `Error::Corrupt` as a problem with `check_name`, so that it ends only the check
    /// that met it. Any other error is returned, and ends the whole verification.
    fn note_damage(&mut self, check_name: &str, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(Error::Corrupt { detail }) => self.report(format!("{check_name}: {detail}")),
            other => other?,
        }
        Ok(())
    }
}

/// Is called with each range of addresses and slots, just after that range has passed its checks.
type RangeReader<'a> = &'a (dyn Fn(&KeyRange) -> Result<()> + Sync);

/// Runs checks on one thread, and collects their problems and counts.
struct Verifier<'t> {
    snapshot: &'t Snapshot,
    /// Unlike the snapshot's own cursors, it also sees what an unfinished load has written.
    cursor: Cursor<'t>,
    verdict: Verdict,
    counts: RangeCounts,
    progress: ThreadProgress<'t>,
}

impl<'t> Verifier<'t> {
    fn new(snapshot: &'t Snapshot, meta: &'t Meta) -> Self {
        Self {
            snapshot,
            cursor: Cursor::new(&snapshot.txn, meta),
            verdict: Verdict::default(),
            counts: RangeCounts::new(&snapshot.meta),
            progress: ThreadProgress::new(&snapshot.watcher),
        }
    }

    /// Reports a problem unless `holds`. The check continues either way.
    #[inline]
    fn expect(&mut self, holds: bool, problem: impl FnOnce() -> String) {
        if !holds {
            self.verdict.report(problem());
        }
    }

    /// Runs one check. Damage that ends it is reported as a problem with `check_name`.
    fn run(&mut self, check_name: &str, check: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let outcome = check(self);
        self.verdict.note_damage(check_name, outcome)?;
        self.progress.report()
    }

    /// The last phase: checks the small tables, and what the ranges have counted.
    fn check_rest(&mut self) -> Result<()> {
        let (snapshot, format) = (self.snapshot, self.snapshot.meta.format);
        if format == Format::Two {
            self.run("meta", Self::check_small_tables_checksum)?;
        }
        if snapshot.meta.span.is_some() {
            self.run("account", Self::check_account_totals)?;
            match format {
                Format::One => self.check_changesets()?,
                Format::Two => {
                    self.run("slot_runs", Self::check_slot_totals)?;
                    self.run("changed", Self::check_lists)?;
                }
            }
            self.run("account", Self::check_digest)?;
            self.run("account", Self::check_live_slots)?;
            self.run("gap", Self::check_gaps)?;
            self.run("gap", Self::check_doubts)?;
            // This needs the references to code that `check_gaps` has counted.
            self.run("code", Self::check_code)?;
            self.run("block", Self::check_blocks)?;
            if format == Format::Two && snapshot.txn.has(BODY) {
                self.run("body", Self::check_empty_account_total)?;
            }
        }
        self.run("label", Self::check_labels)?;
        self.run("posting", |verifier| {
            search::check_postings(snapshot, &mut |problem| verifier.verdict.report(problem))
        })
    }
}

impl Snapshot {
    /// Checks the whole index for damage, on all cores. It checks every page, and compares the
    /// histories, the past values, the state, code, gaps, blocks, labels and secondary indexes with
    /// each other.
    ///
    /// # Errors
    /// [`Error::Interrupted`] if it is cancelled. Damage is not an error: it is reported in the
    /// verdict.
    pub fn verify(&self) -> Result<Verdict> {
        self.check(&|_| Ok(()))
    }

    /// Verifies the index, and returns its first problem as `Error::Corrupt`. It is for work that
    /// would otherwise copy damage or rely on it.
    pub(crate) fn require_sound(&self) -> Result<()> {
        self.require_sound_and_read(&|_| Ok(()))
    }

    /// As [`require_sound`](Self::require_sound), for work that reads all runs itself. `read` is
    /// called with each range of addresses and slots while its pages are cached. A later check may
    /// still fail, so the caller may use what it read only if this succeeds.
    pub(crate) fn require_sound_and_read(&self, read: RangeReader<'_>) -> Result<()> {
        match self.check(read)?.problems.into_iter().next() {
            Some(problem) => Err(Error::corrupt(format!(
                "{problem}; run `blockseek verify` to see the other problems, if any"
            ))),
            None => Ok(()),
        }
    }

    /// Estimates the work, for the progress bar. An account's change is visited in its history and
    /// in its run, and a slot's change in its run. Both are visited again in a change list.
    fn records_to_check(&self) -> Result<u64> {
        let Status { changes, storage_changes, .. } = self.status()?;
        let mut counts = vec![changes, changes, storage_changes, storage_changes];
        counts.push(self.txn.entries(ACCOUNT)?);
        if self.meta.format == Format::Two {
            counts.push(changes);
            let tables = [ACCOUNT_RUNS, SLOT_RUNS, CHANGED, BODY];
            for packs in tables.into_iter().filter(|table| self.txn.has(*table)) {
                counts.push(self.txn.entries(packs)?.saturating_mul(runs::PACK_WORK));
            }
        }
        Ok(counts.into_iter().fold(0, u64::saturating_add))
    }

    fn check(&self, read: RangeReader<'_>) -> Result<Verdict> {
        // An unfinished load has written records beyond the head. They are checked too, against the
        // metadata that the load has saved for them.
        let work = Unfinished::load(&self.txn)?.filter(|_| self.meta.unfinished_load.is_some());
        let ahead = work.map_or(self.meta, |work| work.ahead);
        let pages = self.txn.page_check();
        task::check_pages_of_small_tables(self, &pages)?;

        // The total is only for the progress bar, and damage may keep it from being read.
        self.watcher.begin(Phase::Verifying, self.records_to_check().unwrap_or(0));
        let mut verifier = Verifier::new(self, &ahead);
        (verifier.verdict, verifier.counts) = self.check_ranges(&ahead, &pages, read)?;

        let mut of_pages = Verdict::default();
        for (check_name, damage) in pages.finish() {
            of_pages.note_damage(check_name, Err(damage))?;
        }
        // Report damaged pages alone, because any other problems would follow from them.
        if !of_pages.is_sound() {
            return Ok(of_pages);
        }
        verifier.check_rest()?;
        Ok(verifier.verdict)
    }

    /// Checks the large tables on all cores. Threads take the ranges in key order, so the pages
    /// that two neighbouring ranges share are still cached for the second.
    fn check_ranges(
        &self,
        meta: &Meta,
        pages: &PageCheck<'_>,
        read: RangeReader<'_>,
    ) -> Result<(Verdict, RangeCounts)> {
        let threads = rayon::current_num_threads();
        let (tasks, next) = (RangeTask::all(self, threads), AtomicUsize::new(0));
        let work = |_| {
            let (mut verifier, mut verdicts) = (Verifier::new(self, meta), Vec::new());
            loop {
                let place = next.fetch_add(1, Relaxed);
                let Some(task) = tasks.get(place) else { return Ok((verdicts, verifier.counts)) };
                // After an error, leave no tasks for the other threads.
                task.run(&mut verifier, pages, read)
                    .inspect_err(|_| next.store(tasks.len(), Relaxed))?;
                verdicts.push((place, std::mem::take(&mut verifier.verdict)));
            }
        };
        let (mut verdicts, mut counts) = (Vec::new(), RangeCounts::new(&self.meta));
        for found in (0..threads).into_par_iter().map(work).collect::<Result<Vec<_>>>()? {
            verdicts.extend(found.0);
            counts.add(found.1);
        }
        // The problems are listed in key order, whichever thread met them.
        verdicts.sort_by_key(|(place, _)| *place);
        let mut verdict = Verdict::default();
        verdicts.into_iter().for_each(|(_, later)| verdict.add(later));
        Ok((verdict, counts))
    }
}
