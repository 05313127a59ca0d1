//! From sorted rows to committed tables.
//!
//! An index that has blocks is extended in one transaction. An empty one is filled in several,
//! because LMDB slows as a transaction grows; readers ignore them until the last sets the head.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::stage::Staged;
use super::{Phase, Stage, Summary, headers};
use crate::kv::WriteTxn;
use crate::schema::meta::Meta;
use crate::schema::selection::Selection;
use crate::sort::{Sorted, Sorter};
use crate::write::dialect::Dialect;
use crate::write::effects::{Effects, Packer};
use crate::write::fold::{Drain, Fold, Tally};
use crate::write::row::{Describe, Rows};
use crate::write::{Extension, Writer};
use crate::{Database, Error, LoadOptions, Result};

/// The most that one thread hands to the other at a time.
const LARGEST_HANDOFF: usize = 1 << 20;
const HANDOFFS_IN_FLIGHT: usize = 32;
/// The most effects in one transaction of a first load.
const LARGEST_COMMIT: usize = 1 << 30;

/// What the staged rows are to become.
pub(crate) struct Plan {
    /// As the load found it, with what the input added about the chain and the base state.
    pub meta: Meta,
    pub extension: Option<Extension>,
    pub only: Option<Selection>,
    pub dialect: Box<dyn Dialect>,
    /// Set by the export of a pruned index.
    pub oldest: Option<u32>,
}

struct Load<'a> {
    db: &'a Database,
    options: &'a LoadOptions,
    memory: usize,
    plan: &'a Plan,
    rows: &'a Sorted,
    row_count: u64,
    codes: &'a Sorted,
    headers: &'a Sorted,
    describe: Describe<'a>,
}

impl Stage<'_> {
    pub fn load(
        self,
        plan: &Plan,
        describe: Describe<'_>,
        mut summary: Summary,
    ) -> Result<Summary> {
        if plan.extension.is_none() && self.headers.records() == 0 {
            return Ok(summary);
        }
        let staged = self.finish()?;
        summary.spilled_bytes = staged.spilled_bytes;
        let Staged { db, options, memory, row_count, ref rows, ref codes, ref headers, .. } =
            staged;
        let load = Load { db, options, memory, plan, row_count, rows, codes, headers, describe };
        let tally = load.while_flushing(|| db.env.with_room(|| load.attempt()));
        if tally.is_err() && plan.meta.span.is_none() {
            // Frees the pages for whatever comes next; if this fails too, that write will.
            let _ = db.write_locked(|writer| writer.clear_if_empty());
        }
        staged.end(matches!(tally, Err(Error::Interrupted | Error::Io { .. } | Error::Lmdb(_))));
        let Tally { changes, storage_changes, gaps, doubts, gap_fields, earliest_gap, .. } = tally?;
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
            ..summary
        })
    }
}

impl<'a> Load<'a> {
    /// Sends pages to the disk as they are written, so that the commits have little to wait for.
    fn while_flushing<T>(&self, work: impl FnOnce() -> T) -> T {
        let (running, stopped) = mpsc::channel::<()>();
        let data = &self.db.env.data;
        thread::scope(|scope| {
            // Neither a missing thread nor a failed sync matters: each commit syncs for itself.
            let _ = thread::Builder::new().spawn_scoped(scope, move || {
                while stopped.recv_timeout(Duration::from_millis(50))
                    == Err(RecvTimeoutError::Timeout)
                {
                    let _ = data.sync_data();
                }
            });
            let outcome = work();
            drop(running);
            outcome
        })
    }

    fn attempt(&self) -> Result<Tally> {
        let mut writer = Writer::begin(&self.db.env)?;
        writer.clear_if_empty()?;
        writer.meta = self.plan.meta;
        let mut tally = Tally::default();
        if let Some(extension) = &self.plan.extension {
            (writer, tally) = self.add_blocks(writer, extension)?;
        }
        headers::write(&mut writer, self.headers, self.options, self.describe)?;
        if let Some(only) = self.plan.only.as_ref().filter(|_| self.plan.meta.span.is_none()) {
            only.store(&mut writer.txn, &mut writer.meta)?;
        }
        if let Some(oldest) = self.plan.oldest {
            writer.prune(oldest.into(), 0)?;
        }
        self.options.progress.check()?;
        self.db.commit(writer, self.memory / 4)?;
        Ok(tally)
    }

    fn add_blocks(
        &self,
        mut writer: Writer<'a>,
        extension: &Extension,
    ) -> Result<(Writer<'a>, Tally)> {
        let progress = &*self.options.progress;
        let (rules, mut filter) = extension.plan(&mut writer.meta)?;
        filter.only.clone_from(&self.plan.only);

        progress.begin(Phase::Indexing, self.row_count);
        let before = self.db.snapshot()?;
        let changes = Sorter::new(self.db.path(), self.memory * 3 / 8);
        let mut change_writer = changes.writer(1);
        let fold = |drain: Drain<'_>, drain_at| {
            let rows = Rows::new(self.rows.merge()?, filter, self.describe)?;
            Fold::run(rows, before.cursor(), &rules, &*self.plan.dialect, drain_at, drain)
        };
        let (mut writer, tally) =
            self.pipe(writer, fold, |writer, effects| writer.perform(effects, &mut change_writer))?;
        if let Some(gap) = tally.earliest_gap.filter(|_| self.options.strict) {
            return Err(Error::Gap { gap: Box::new(gap) });
        }
        writer.meta.totals = tally.totals;
        writer.fill_code(self.codes)?;
        change_writer.flush()?;
        drop(change_writer);

        progress.begin(Phase::Recording, changes.records());
        let changes = changes.finish()?;
        let pack = |drain: Drain<'_>, drain_at| {
            let (mut packer, mut chunks) = (Packer::new(changes.merge()?), Effects::default());
            while packer.pack_chunk(&mut chunks)? {
                if chunks.0.len() >= drain_at {
                    drain(&mut chunks, packer.packed)?;
                }
            }
            drain(&mut chunks, packer.packed)
        };
        let (writer, ()) = self.pipe(writer, pack, Writer::write_chunks)?;
        Ok((writer, tally))
    }

    /// Runs `produce` on a thread of its own, while this one writes what it yields.
    fn pipe<T: Send>(
        &self,
        mut writer: Writer<'a>,
        produce: impl FnOnce(Drain<'_>, usize) -> Result<T> + Send,
        mut write: impl FnMut(&mut Writer<'a>, &Effects) -> Result<()>,
    ) -> Result<(Writer<'a>, T)> {
        let progress = &*self.options.progress;
        let handoff = (self.memory / 16 / HANDOFFS_IN_FLIGHT).min(LARGEST_HANDOFF);
        let commit_at = if self.plan.meta.span.is_none() {
            (self.memory * 8).min(LARGEST_COMMIT)
        } else {
            usize::MAX
        };
        let (full, to_write) = mpsc::sync_channel::<Effects>(HANDOFFS_IN_FLIGHT);
        let (written, empty) = mpsc::channel::<Effects>();
        thread::scope(|scope| {
            let producer = thread::Builder::new().spawn_scoped(scope, move || {
                let mut drain = |effects: &mut Effects, done| {
                    let effects = std::mem::replace(effects, empty.try_recv().unwrap_or_default());
                    // The writer hangs up only on an error of its own, which is the one reported.
                    full.send(effects).map_err(|_| Error::Interrupted)?;
                    progress.reach(done)
                };
                produce(&mut drain, handoff)
            });
            let producer = crate::error::IoContext::context(producer, "starting a thread")?;
            let mut uncommitted = 0;
            for mut effects in to_write {
                write(&mut writer, &effects)?;
                uncommitted += effects.0.len();
                if uncommitted >= commit_at {
                    writer.txn.commit()?;
                    (writer.txn, uncommitted) = (WriteTxn::begin(&self.db.env)?, 0);
                }
                effects.0.clear();
                let _ = written.send(effects);
            }
            let produced =
                producer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            Ok((writer, produced))
        })
    }
}
