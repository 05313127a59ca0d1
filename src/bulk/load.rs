//! The second phase of a bulk load: folds the sorted rows, and writes them to the tables.
//!
//! Three threads work as a pipeline. One merges the sorted runs, one folds, and the calling thread
//! holds the write transaction and performs the effects.
//!
//! A large load commits in steps, each of which ends after a whole address. This bounds the memory
//! that a transaction's dirty pages take, and lets a stopped load resume. It also lets later steps
//! reuse the pages that earlier ones replaced, and frees the sorter's disk space as the load goes.
//! Readers ignore all of it until the last commit sets the head; `write/unfinished.rs` explains
//! how.
//!
//! After the last address, the change lists are merged, in further steps if they are large. The
//! last commit adds the code, the headers and the new head.

mod pipe;

use std::ops::RangeInclusive;

use self::pipe::{Handoff, Outbox};
use super::stage::Staged;
use super::{CHANGE_LIST_MEMORY_DIVISOR, INDEX_MEMORY_DIVISOR, Stage, Summary, headers};
use crate::schema::address_filter::AddressFilter;
use crate::schema::execution::{self, RecentHashes};
use crate::schema::meta::{Format, Meta};
use crate::schema::pack::PACK_SIZE;
use crate::schema::traced::TracedBlocks;
use crate::schema::{ACCOUNT, ACCOUNT_RUNS, HISTORY, PENDING, SLOT_RUNS};
use crate::sort::Sorter;
use crate::write::by_block::ChangesetRecorder;
use crate::write::by_key::{RunRecorder, merge_pending_lists};
use crate::write::dialect::{Dialect, LiteralDialect};
use crate::write::fold::{Fold, FoldLimits, FoldRules, FoldTotals};
use crate::write::row::{DescribeOrigin, RowFilter, SortedRows};
use crate::write::{Extension, Unfinished, Writer};
use crate::{Cursor, Error, LoadOptions, Phase, Result};

/// The number of commit steps that a large load aims for. The pages that the last few steps
/// replaced stay in the file as free space, so more steps waste less, but each costs a sync.
const STEPS: u64 = 64;
/// The number of commit steps for a load that touches every page of an existing index. LMDB reuses
/// a page three commits after it was replaced, so this leaves less than a fiftieth of the file
/// free.
const STEPS_OVER_ALL_PAGES: u64 = 200;
/// Fewer pages than this are not worth a sync of their own.
const MIN_PAGES_IN_STEP: u64 = 384;
/// How far the merge may be ahead of the fold, in bytes.
const MERGE_LEAD: usize = 4 << 20;
/// With little memory, the merge's lead is at most the memory divided by this.
const MERGE_LEAD_DIVISOR: usize = 64;
/// A commit step has at least one row for this many bytes of memory, so that it is worth a sync.
const MAX_MEMORY_PER_ROW: u64 = 1 << 15;
/// It has at most one row for this many bytes, because it holds its dirty pages in memory.
const MIN_MEMORY_PER_ROW: u64 = 1 << 7;
/// A row can replace up to one page in each of three tables.
const PAGES_PER_ROW: u64 = 3;
/// The number of commits over which the merge of change lists is spread, so that later parts reuse
/// the pages of `pending` that earlier ones freed.
const LIST_MERGE_STEPS: usize = 16;
/// A part of that merge has at least the memory divided by this, so that it is worth a sync.
const SMALLEST_PART_DIVISOR: usize = 1 << 10;
/// A part has at most the memory divided by this, because it holds its dirty pages in memory.
const MAX_PART_DIVISOR: usize = 4;
/// Roughly the bytes that a change takes in a change list. Only progress is reported by this.
const LIST_BYTES_PER_CHANGE: u64 = 4;

/// What a load is to do with the staged rows. It is made once all input has been read.
pub(crate) struct LoadPlan {
    /// The index's `meta` as the load found it, with what the input added about the chain and the
    /// base state.
    pub meta: Meta,
    /// The blocks to add, or `None` if the load brings only headers or a fork schedule.
    pub extension: Option<Extension>,
    /// The addresses to keep, if not all.
    pub only: Option<AddressFilter>,
    pub dialect: Box<dyn Dialect>,
    /// If the input is the export of a pruned index, the block to which this one is pruned too.
    pub oldest: Option<u32>,
    /// If blockseek executed the blocks itself, the hashes of the newest of them.
    pub executed: Option<RecentHashes>,
    /// The new blocks whose balances come from traces.
    pub traced: Option<RangeInclusive<u32>>,
    /// Whether the load brings blocks or headers from files, so that a block may turn out to have
    /// paid an account unseen. See `write/payments.rs`.
    pub may_hide_payments: bool,
}

impl LoadPlan {
    /// A plan for blocks whose rows need no dialect.
    pub fn literal(meta: Meta, extension: Option<Extension>, only: Option<AddressFilter>) -> Self {
        Self {
            meta,
            extension,
            only,
            dialect: Box::new(LiteralDialect),
            oldest: None,
            executed: None,
            traced: None,
            may_hide_payments: false,
        }
    }
}

/// A load in its second phase.
struct BulkLoad<'a> {
    staged: &'a Staged<'a>,
    plan: &'a LoadPlan,
    describe: DescribeOrigin<'a>,
    /// The job to record in commit steps, or zero if the load cannot be resumed.
    job: u64,
}

impl Stage<'_> {
    /// Writes all that was staged to the index, and returns `summary` with the counts filled in.
    pub fn load(
        self,
        plan: &LoadPlan,
        describe: DescribeOrigin<'_>,
        summary: Summary,
    ) -> Result<Summary> {
        if plan.extension.is_none() && self.headers.records() == 0 && self.options.chain.is_none() {
            return Ok(summary);
        }
        let staged = self.finish()?;
        let Staged { db, spilled_bytes, job, .. } = staged;
        let tally = BulkLoad { staged: &staged, plan, describe, job: job.unwrap_or(0) }.run();
        // After an interruption or a failure of the system, the same job may succeed later, so its
        // work is kept. Any other error would only happen again.
        let is_stopped =
            matches!(tally, Err(Error::Interrupted | Error::Io { .. } | Error::Lmdb(_)));
        if tally.is_err() && !is_stopped {
            // If the rollback fails too, the next write will do it.
            let _ = db.roll_back(|_| true);
        }
        staged.end(is_stopped);
        let FoldTotals { changes, storage_changes, gaps, doubts, gap_fields, earliest_gap, .. } =
            tally?;
        if let Some(oldest) = plan.oldest {
            db.prune(oldest.into())?;
        }
        let blocks =
            plan.extension.as_ref().map_or(0, |added| u64::from(added.head - added.first) + 1);
        Ok(Summary {
            blocks,
            changes,
            storage_changes,
            gaps,
            doubts,
            gap_fields,
            first_gap: earliest_gap,
            spilled_bytes,
            ..summary
        })
    }
}

impl<'a> BulkLoad<'a> {
    /// Clears away other unfinished work, and then runs the load.
    fn run(&self) -> Result<FoldTotals> {
        let Staged { db, options, job, .. } = *self.staged;
        let leaves_values = self.plan.extension.is_none() && !self.plan.may_hide_payments;
        if leaves_values && self.plan.meta.unfinished_load.is_some() {
            return db.env.with_room(|| self.add_headers_alone());
        }
        // Unfinished work stays only if it is this job's, which `attempt` then resumes.
        db.roll_back(|work| job.is_none() || work.job != job)?;
        // An empty index has no reason to stay in an older format.
        if self.plan.meta.span.is_none() {
            super::upgrade::run(db, options)?;
        }
        db.env.with_room(|| self.attempt())
    }

    /// Writes only the headers, and leaves a stopped load's work in place. A command that resumes a
    /// chain dump first loads its genesis again, and that must not roll the work back.
    fn add_headers_alone(&self) -> Result<FoldTotals> {
        let Staged { db, options, memory, .. } = *self.staged;
        let mut writer = Writer::begin(&db.env)?;
        writer.meta.chain_id = self.plan.meta.chain_id;
        headers::write(&mut writer, &self.staged.headers, (self.plan, options), self.describe)?;
        db.commit(writer, memory / INDEX_MEMORY_DIVISOR).map(|()| FoldTotals::default())
    }

    /// Runs the load from its last commit step, or from the start. It is called again if LMDB's map
    /// had to grow.
    fn attempt(&self) -> Result<FoldTotals> {
        let Staged { db, options, memory, .. } = *self.staged;
        let mut writer = Writer::begin(&db.env)?;
        let resumed = Unfinished::load(&writer.txn)?;
        if resumed.is_none() {
            writer.clear_if_empty()?;
        } else {
            // Which accounts the earlier steps touched was not saved.
            writer.touched.add_all();
        }
        // There are three versions of `meta`. Readers see `visible` between steps, the fold reads
        // the index through `before`, and `writer.meta` is what the last commit will store.
        let visible = writer.frozen_meta()?;
        let before = Meta { format: visible.format, unfinished_load: None, ..self.plan.meta };
        let mut work = resumed.unwrap_or(Unfinished::new(self.job, before));
        writer.meta = Meta { totals: work.ahead.totals, ..before };
        if let Some(extension) = &self.plan.extension {
            let (rules, filter) = extension.plan(&mut writer.meta)?;
            let filter = RowFilter { only: self.plan.only.clone(), ..filter };
            let from = work.clone();
            let fold =
                |step, outbox: &mut Outbox| self.fold(&from, &before, &rules, filter, step, outbox);
            options.progress.begin(Phase::Indexing, self.staged.row_count);
            writer = match before.format {
                Format::One => self.add_by_block(writer, &mut work, fold)?,
                Format::Two => self.add_by_key(writer, &mut work, &visible, fold)?,
            };
            writer.fill_code(&self.staged.codes)?;
            if let Some(hashes) = &self.plan.executed {
                execution::add_executed(&mut writer.txn, extension.first..=extension.head, hashes)?;
            }
        }
        // All that follows is part of the last commit.
        writer.end_steps()?;
        if let Some(only) = self.plan.only.as_ref().filter(|_| before.span.is_none()) {
            only.store(&mut writer.txn, &mut writer.meta)?;
        }
        if let Some(blocks) = self.plan.traced.clone().filter(|_| before.format != Format::One) {
            TracedBlocks::add(&mut writer.txn, blocks)?;
        }
        let folded_doubts = writer.meta.totals.doubts;
        headers::write(&mut writer, &self.staged.headers, (self.plan, options), self.describe)?;
        work.tally.doubts += writer.meta.totals.doubts - folded_doubts;
        if let Some(oldest) = self.plan.oldest {
            // This hides the older blocks from the first moment. `Stage::load` frees their space.
            writer.prune(oldest.into(), 0)?;
        }
        options.progress.check()?;
        db.commit(writer, memory / INDEX_MEMORY_DIVISOR)?;
        Ok(work.tally)
    }

    /// Runs on the fold's thread. It folds the rows that `from` has not covered yet, in commit
    /// steps of about `step` rows.
    fn fold(
        &self,
        from: &Unfinished,
        before: &Meta,
        rules: &FoldRules,
        filter: RowFilter,
        step: u64,
        outbox: &mut Outbox,
    ) -> Result<()> {
        let Some(first) = from.next else { return Ok(()) };
        let merge = self.staged.rows.merge_from(if first.is_zero() { &[] } else { &first.0.0 })?;
        merge.in_background((self.staged.memory / MERGE_LEAD_DIVISOR).min(MERGE_LEAD), |merged| {
            self.fold_rows(
                SortedRows::new(merged, filter, self.describe)?,
                from.rows,
                before,
                rules,
                step,
                outbox,
            )
        })
    }

    /// Folds `rows`, and sends the effects and the end of each commit step to `outbox`.
    /// `rows_before` is the number of rows that an earlier attempt got through.
    fn fold_rows(
        &self,
        mut rows: SortedRows<'_>,
        rows_before: u64,
        before: &Meta,
        rules: &FoldRules,
        step: u64,
        outbox: &mut Outbox,
    ) -> Result<()> {
        loop {
            // Each step takes a new snapshot, because a single one would keep every replaced page
            // from being reused. Any snapshot will do, since the addresses still to come have not
            // been written to.
            let snapshot = self.staged.db.snapshot()?;
            let limits =
                FoldLimits { stop_at: rows.consumed.saturating_add(step), drain_at: outbox.size };
            let mut drain = |effects: &mut _, done| {
                outbox.send_effects(effects)?;
                self.staged.options.progress.reach(rows_before + done)
            };
            let old = Cursor::new(&snapshot.txn, before);
            let tally = Fold::run(&mut rows, old, rules, &*self.plan.dialect, limits, &mut drain)?;
            drop(snapshot);
            let next = rows.peek().map(|row| row.at.address);
            outbox.send(Handoff::Step {
                tally: Box::new(tally),
                next,
                rows: rows_before + rows.consumed,
            })?;
            if next.is_none() {
                return Ok(());
            }
        }
    }

    /// Chooses how many rows one commit step takes.
    fn rows_in_step(&self, writer: &Writer<'_>) -> Result<u64> {
        let (rows, memory) = (self.staged.row_count, self.staged.memory as u64);
        let by_rows =
            (rows / STEPS).clamp(memory / MAX_MEMORY_PER_ROW, memory / MIN_MEMORY_PER_ROW);
        // In an index that has blocks, few rows can replace many pages. So also estimate the pages
        // that the load will replace, and take enough steps to spread those out.
        let tables = [ACCOUNT, HISTORY, ACCOUNT_RUNS, SLOT_RUNS];
        let pages = tables.map(|table| writer.txn.main_pages(table)).into_iter();
        let pages = pages.sum::<Result<u64>>()?;
        let pages_in_step = (pages / STEPS_OVER_ALL_PAGES).max(MIN_PAGES_IN_STEP);
        let steps = pages.min(rows.saturating_mul(PAGES_PER_ROW)) / pages_in_step;
        Ok(by_rows.min(rows.checked_div(steps).unwrap_or(u64::MAX)).max(1))
    }

    /// Performs the fold's effects with a commit after each step, and then merges the change lists.
    /// Returns the writer with the last transaction still open.
    fn add_by_key(
        &self,
        writer: Writer<'a>,
        work: &mut Unfinished,
        visible: &Meta,
        fold: impl FnOnce(u64, &mut Outbox) -> Result<()> + Send,
    ) -> Result<Writer<'a>> {
        let Staged { options, memory, ref rows, .. } = *self.staged;
        let step = self.rows_in_step(&writer)?;
        let mut recorder = RunRecorder::new(memory / CHANGE_LIST_MEMORY_DIVISOR).leaving_room();
        let write = |mut writer: Writer<'a>, handoff: &Handoff| {
            match handoff {
                Handoff::Effects(effects) => writer.perform(effects, &mut recorder)?,
                Handoff::Step { tally, next, rows: done } => {
                    writer.meta.totals.add(&tally.totals);
                    work.tally.add(tally);
                    (work.next, work.rows) = (*next, *done);
                    // The last step is not committed here.
                    let Some(next) = next else {
                        return recorder.finish(&mut writer).map(|()| writer);
                    };
                    recorder.pause(&mut writer)?;
                    writer = writer.commit_step(work, visible)?;
                    rows.release_before(next.as_slice());
                }
            }
            Ok(writer)
        };
        let writer = pipe::run(memory, |outbox| fold(step, outbox), writer, write)?;
        self.refuse_gaps(&work.tally)?;
        merge_lists_in_steps(writer, options, |writer| writer.commit_step(work, visible))
    }

    /// Performs the fold's effects on an index of format 1, all in one transaction.
    fn add_by_block(
        &self,
        writer: Writer<'a>,
        work: &mut Unfinished,
        fold: impl FnOnce(u64, &mut Outbox) -> Result<()> + Send,
    ) -> Result<Writer<'a>> {
        let Staged { db, options, memory, .. } = *self.staged;
        let changes = Sorter::new(db.path(), memory * 3 / 8);
        let mut recorder = ChangesetRecorder(changes.writer(1));
        let write = |mut writer: Writer<'a>, handoff: &Handoff| {
            match handoff {
                Handoff::Effects(effects) => writer.perform(effects, &mut recorder)?,
                Handoff::Step { tally, .. } => {
                    writer.meta.totals.add(&tally.totals);
                    work.tally.add(tally);
                }
            }
            Ok(writer)
        };
        let mut writer = pipe::run(memory, |outbox| fold(u64::MAX, outbox), writer, write)?;
        self.refuse_gaps(&work.tally)?;
        recorder.finish()?;
        options.progress.begin(Phase::Recording, changes.records());
        writer.write_changesets(&changes.finish()?, |done| options.progress.reach(done))?;
        Ok(writer)
    }

    /// Fails with the earliest gap, if there is one and the load is strict.
    fn refuse_gaps(&self, tally: &FoldTotals) -> Result<()> {
        let gap = tally.earliest_gap.filter(|_| self.staged.options.strict);
        gap.map_or(Ok(()), |gap| Err(Error::Gap { gap: Box::new(gap) }))
    }
}

/// Merges the change lists in `pending` into `changed`, a part at a time. It calls `commit` before
/// each part, and leaves the last part uncommitted.
pub(super) fn merge_lists_in_steps<'e>(
    mut writer: Writer<'e>,
    options: &LoadOptions,
    mut commit: impl FnMut(Writer<'e>) -> Result<Writer<'e>>,
) -> Result<Writer<'e>> {
    let pages = writer.txn.entries(PENDING)?;
    let part = (pages as usize * PACK_SIZE / LIST_MERGE_STEPS)
        .clamp(options.memory / SMALLEST_PART_DIVISOR, options.memory / MAX_PART_DIVISOR);
    let changes = |pages: u64| pages * PACK_SIZE as u64 / LIST_BYTES_PER_CHANGE;
    options.progress.begin(Phase::Recording, changes(pages));
    let mut is_done = pages == 0;
    while !is_done {
        writer = commit(writer)?;
        options.progress.reach(changes(pages - writer.txn.entries(PENDING)?))?;
        is_done = merge_pending_lists(&mut writer.txn, part)?;
    }
    Ok(writer)
}
