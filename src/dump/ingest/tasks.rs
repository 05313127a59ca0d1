//! Shares the reading among threads, and saves what they have done as they go.
//!
//! A thread reads tasks into one set of writers, a *lot*, until it has read its share of the input
//! between two checkpoints. Then it hands the lot in and starts another. A lot's runs have the
//! number of its first task as their place, which is how a checkpoint tells them from the runs of
//! lots that are still open.

use std::fs::File;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError, mpsc};
use std::thread;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::Ingest;
use crate::dump::hidden::PartWriter;
use crate::dump::input::Input;
use crate::dump::input::parquet::ParquetFile;
use crate::dump::name::Name;
use crate::dump::sink::Findings;
use crate::error::IoContext;
use crate::{Error, Phase, Result};

/// Each thread holds some decoded pages besides its rows.
const MEMORY_PER_THREAD: usize = 16 << 20;
/// The open lots together are one part in this many of the input.
const CHECKPOINTS: u64 = 20;

/// A file, or a share of a Parquet file's row groups.
pub(super) struct Task {
    pub file: usize,
    pub part: usize,
    pub parts: usize,
    bytes: u64,
}

/// How far the reading is. A checkpoint holds it beside the runs.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Tally {
    /// For each file, the number of its tasks.
    parts: Vec<usize>,
    /// For each task.
    done: Vec<bool>,
    pub findings: Findings,
    /// The marks that follow the reading are among the rows too.
    pub is_marked: bool,
}

/// The number of the task that failed, and why.
type Failure = (usize, Error);

impl Ingest<'_> {
    fn threads(&self) -> usize {
        rayon::current_num_threads().min(self.stage.memory / MEMORY_PER_THREAD + 2)
    }

    fn input_bytes(&self) -> Option<u64> {
        self.inputs.iter().try_fold(0_u64, |sum, input| sum.checked_add(input.size?))
    }

    fn lot_bytes(&self) -> u64 {
        (self.input_bytes().unwrap_or(u64::MAX) / CHECKPOINTS / self.threads() as u64).max(1)
    }

    pub(super) fn new_tally(&self) -> Tally {
        let (threads, lot_bytes) = (self.threads(), self.lot_bytes());
        let least = if self.inputs.len() < 8 * threads { threads } else { 1 };
        let may_spill = self.input_bytes() > Some(self.stage.memory as u64 / 8);
        let parts_of = |input: &Input| {
            let lots = input.size.unwrap_or(0).div_ceil(lot_bytes) as usize;
            // Where the name does not tell the field, each part would guess it anew.
            let is_cut = may_spill && lots > least && Name::of(&input.path).0.field.is_some();
            match (is_cut || least > 1).then(|| input.as_parquet()).flatten() {
                Some(file) if is_cut => row_groups(file).unwrap_or(1).clamp(1, lots),
                Some(_) => least,
                None => 1,
            }
        };
        let parts: Vec<usize> = self.inputs.iter().map(parts_of).collect();
        let done = vec![false; parts.iter().sum()];
        Tally { parts, done, findings: Findings::default(), is_marked: false }
    }

    /// The tasks that are not done, each with its number.
    fn tasks_left(&self, tally: &Tally) -> Vec<(usize, Task)> {
        let files = self.inputs.iter().zip(&tally.parts).enumerate();
        let tasks = files.flat_map(|(file, (input, &parts))| {
            let size = input.size.unwrap_or(0);
            (0..parts).map(move |part| Task { file, part, parts, bytes: size / parts as u64 })
        });
        tasks.enumerate().filter(|(number, _)| tally.done.get(*number) == Some(&false)).collect()
    }

    fn bytes_done(&self, tally: &Tally) -> u64 {
        let left = self.tasks_left(tally).into_iter().map(|(_, task)| task.bytes);
        self.input_bytes().map_or(0, |all| all.saturating_sub(left.sum()))
    }

    pub(super) fn percent_done(&self, tally: &Tally) -> u64 {
        (self.bytes_done(tally) as f64 / self.input_bytes().unwrap_or(1) as f64 * 100.0) as u64
    }

    /// Does the tasks that are left.
    pub(super) fn read_all(&self, tally: Tally) -> Result<Tally> {
        let progress = &self.stage.options.progress;
        progress.begin(Phase::Reading, self.input_bytes().unwrap_or(0));
        progress.add(self.bytes_done(&tally));
        let queue = Queue {
            tasks: self.tasks_left(&tally),
            next: AtomicUsize::new(0),
            lot_bytes: self.lot_bytes(),
        };
        let (queue, tally) = (&queue, Mutex::new(tally));
        let lock = || tally.lock().unwrap_or_else(PoisonError::into_inner);
        let (handed_in, to_save) = mpsc::sync_channel(1);

        // On a thread of its own, so that no reader waits for the disk.
        let save = move || {
            let saved = to_save.iter().try_for_each(|()| {
                let tally = lock().clone();
                self.stage.save(&tally, |place| tally.done.get(place) == Some(&true))
            });
            saved.inspect_err(|_| queue.close())
        };
        let work = move |_| {
            while let Some((numbers, findings)) =
                self.read_lot(queue).inspect_err(|_| queue.close())?
            {
                let mut tally = lock();
                numbers.into_iter().for_each(|number| tally.done[number] = true);
                tally.findings.merge(findings);
                if self.stage.is_worth_saving() {
                    // If one is waiting, that save will take this lot too.
                    let _ = handed_in.try_send(());
                }
            }
            Ok(())
        };
        let (outcomes, saved) = thread::scope(|scope| {
            let saver = thread::Builder::new().spawn_scoped(scope, save);
            let saver = saver.context("starting a thread")?;
            let outcomes: Vec<Result<(), Failure>> =
                (0..self.threads()).into_par_iter().with_max_len(1).map(work).collect();
            let saved = saver.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            Ok::<_, Error>((outcomes, saved))
        })?;
        progress.check()?;
        // Tasks start in order, so the first error is the same on every run.
        let failures = outcomes.into_iter().filter_map(Result::err);
        failures.min_by_key(|(number, _)| *number).map_or(saved, |(_, error)| Err(error))?;
        Ok(tally.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    /// The numbers of the tasks that it did, and what they found.
    fn read_lot(&self, queue: &Queue) -> Result<Option<(Vec<usize>, Findings)>, Failure> {
        let Some(first) = queue.take() else { return Ok(None) };
        let threads = self.threads();
        let mut writer = self.stage.writer_at(first.0, threads);
        let mut parts = PartWriter(self.stage.spare.writer(threads).placed(first.0));
        let (mut numbers, mut findings, mut bytes) = (Vec::new(), Findings::default(), 0_u64);
        let mut next = Some(first);
        while let Some((number, task)) = next {
            self.read(task, &mut writer, &mut parts, &mut findings)
                .map_err(|error| (*number, error))?;
            numbers.push(*number);
            bytes = bytes.saturating_add(task.bytes);
            let is_full = bytes >= queue.lot_bytes && self.stage.is_worth_saving();
            next = if is_full { None } else { queue.take() };
        }
        // A file whose reading was cut short may have been passed over as no dump.
        let flushed = (self.stage.options.progress.check())
            .and_then(|()| parts.0.flush())
            .and_then(|()| writer.finish());
        flushed.map(|()| Some((numbers, findings))).map_err(|error| (usize::MAX, error))
    }
}

/// `None` for a damaged file, which its task will report. The Parquet crate panics on some.
fn row_groups(file: File) -> Option<usize> {
    catch_unwind(|| Some(ParquetFile::open(file).ok()?.groups().count())).ok()?
}

struct Queue {
    tasks: Vec<(usize, Task)>,
    next: AtomicUsize,
    lot_bytes: u64,
}

impl Queue {
    fn take(&self) -> Option<&(usize, Task)> {
        self.tasks.get(self.next.fetch_add(1, Ordering::Relaxed))
    }

    fn close(&self) {
        self.next.store(self.tasks.len(), Ordering::Relaxed);
    }
}
