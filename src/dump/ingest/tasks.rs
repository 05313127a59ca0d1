//! Spreads the reading of a dump over threads, and saves checkpoints along the way.
//!
//! The input is divided into numbered *tasks*, each a file or a part of a Parquet file. Threads
//! take them in order from a shared queue. A thread reads several tasks into one set of sort
//! writers, and such a group of tasks is a *batch*. When the batch has reached its size, the thread
//! flushes the writers, records its tasks as done, and starts another. A load that does not save
//! checkpoints has just one batch for each thread.
//!
//! A checkpoint must hold all the rows of the tasks that it records as done, and no others. So
//! every sorted run that a batch produces is tagged with the number of the batch's first task (the
//! sorter calls this the run's `place`). A checkpoint keeps the runs whose tag is a finished task,
//! and so leaves out those of batches that are still open.

use std::fs::File;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError, mpsc};
use std::thread;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::Ingest;
use crate::dump::input::Input;
use crate::dump::input::parquet::ParquetFile;
use crate::dump::name::FileName;
use crate::dump::omissions::TxFactWriter;
use crate::dump::sink::Findings;
use crate::error::IoContext;
use crate::{Error, Phase, Result};

/// One more thread is allowed for each this many bytes of the load's memory, because each thread
/// holds some decoded Parquet pages besides its rows.
const MEMORY_PER_THREAD: usize = 16 << 20;
/// The open batches of all threads together are about one part in this many of the input, which is
/// the reading that a stop can lose. A higher number loses less, but syncs more often.
const CHECKPOINTS: u64 = 20;
/// The number of threads that is allowed however little memory the load has.
const BASE_THREADS: usize = 2;
/// With at least this many files for each thread, whole files keep the threads busy enough, and
/// none is split for that purpose.
const FILES_PER_THREAD: usize = 8;
/// A load is prepared for checkpoints if its input, grown by this factor, exceeds its memory. Rows
/// can take much more room than the compressed files that they come from.
const MAX_EXPANSION: u64 = 8;

/// A file, or a share of a Parquet file's row groups.
pub(super) struct Task {
    /// The file's index among the inputs.
    pub file: usize,
    /// Which of the file's `parts` this is, from 0.
    pub part: usize,
    pub parts: usize,
    /// The file's size divided by `parts`, or 0 for a pipe.
    bytes: u64,
}

/// How far the reading has got. A checkpoint stores this as JSON, beside the sorted runs.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ReadProgress {
    /// For each file, the number of tasks that it is divided into. It is stored because a resumed
    /// load must use the same division, even if it has another number of threads.
    parts: Vec<usize>,
    /// For each task, whether its batch is finished.
    done: Vec<bool>,
    /// The findings of the finished tasks.
    pub findings: Findings,
    /// The marks that `omissions.rs` adds after the reading are among the rows too.
    pub is_marked: bool,
}

/// The number of the task that failed, and why.
type TaskFailure = (usize, Error);

impl Ingest<'_> {
    /// The number of reading threads: as many as the pool has, if the load's memory allows.
    fn threads(&self) -> usize {
        rayon::current_num_threads().min(self.stage.memory / MEMORY_PER_THREAD + BASE_THREADS)
    }

    /// The total size of the files, or `None` if any is a pipe or a download.
    fn input_bytes(&self) -> Option<u64> {
        self.inputs.iter().try_fold(0_u64, |sum, input| sum.checked_add(input.size?))
    }

    /// The bytes of input after which a batch is full.
    fn batch_bytes(&self) -> u64 {
        (self.input_bytes().unwrap_or(u64::MAX) / CHECKPOINTS / self.threads() as u64).max(1)
    }

    /// Divides the files into tasks, for a load that starts from the beginning.
    ///
    /// Only a Parquet file that can be read in place is ever split, since its row groups can be
    /// read independently. There are two reasons to split one. If there are few files, it gets a
    /// part for each thread, to keep them all busy. If the load may spill, a large file is cut into
    /// parts of about one batch, so that checkpoints can be saved within it.
    pub(super) fn plan_tasks(&self) -> ReadProgress {
        let (threads, batch_bytes) = (self.threads(), self.batch_bytes());
        let least = if self.inputs.len() < FILES_PER_THREAD * threads { threads } else { 1 };
        let may_spill = self.input_bytes() > Some(self.stage.memory as u64 / MAX_EXPANSION);
        let parts_of = |input: &Input| {
            let batches = input.size.unwrap_or(0).div_ceil(batch_bytes) as usize;
            // If the name does not say which field the file holds, each part would have to guess
            // that again from its own rows. So such a file is not cut into many small parts.
            let is_cut =
                may_spill && batches > least && FileName::of(&input.path).0.field.is_some();
            match (is_cut || least > 1).then(|| input.as_parquet()).flatten() {
                Some(file) if is_cut => row_groups(file).unwrap_or(1).clamp(1, batches),
                Some(_) => least,
                None => 1,
            }
        };
        let parts: Vec<usize> = self.inputs.iter().map(parts_of).collect();
        let done = vec![false; parts.iter().sum()];
        ReadProgress { parts, done, findings: Findings::default(), is_marked: false }
    }

    /// The tasks that are not done, each with its number.
    fn tasks_left(&self, reading: &ReadProgress) -> Vec<(usize, Task)> {
        let files = self.inputs.iter().zip(&reading.parts).enumerate();
        let tasks = files.flat_map(|(file, (input, &parts))| {
            let size = input.size.unwrap_or(0);
            (0..parts).map(move |part| Task { file, part, parts, bytes: size / parts as u64 })
        });
        tasks.enumerate().filter(|(number, _)| reading.done.get(*number) == Some(&false)).collect()
    }

    fn bytes_done(&self, reading: &ReadProgress) -> u64 {
        let left = self.tasks_left(reading).into_iter().map(|(_, task)| task.bytes);
        self.input_bytes().map_or(0, |all| all.saturating_sub(left.sum()))
    }

    pub(super) fn percent_done(&self, reading: &ReadProgress) -> u64 {
        (self.bytes_done(reading) as f64 / self.input_bytes().unwrap_or(1) as f64 * 100.0) as u64
    }

    /// Runs the tasks that are not done yet, and returns the state with all of them done. After a
    /// failure no new task is started, and those under way run to their end.
    pub(super) fn read_all(&self, reading: ReadProgress) -> Result<ReadProgress> {
        let progress = &self.stage.options.progress;
        progress.begin(Phase::Reading, self.input_bytes().unwrap_or(0));
        progress.add(self.bytes_done(&reading));
        let queue = Queue {
            tasks: self.tasks_left(&reading),
            next: AtomicUsize::new(0),
            batch_bytes: self.batch_bytes(),
        };
        let (queue, reading) = (&queue, Mutex::new(reading));
        let lock = || reading.lock().unwrap_or_else(PoisonError::into_inner);
        let (save_requests, to_save) = mpsc::sync_channel(1);

        // Checkpoints are saved on a thread of their own, so that no reading thread waits for a
        // sync. That thread ends when `work`, which owns the sending end of the channel, is
        // dropped.
        let save = move || {
            let saved = to_save.iter().try_for_each(|()| {
                let reading = lock().clone();
                self.stage.save(&reading, |place| reading.done.get(place) == Some(&true))
            });
            saved.inspect_err(|_| queue.close())
        };
        let work = move |_| {
            while let Some((numbers, findings)) =
                self.read_batch(queue).inspect_err(|_| queue.close())?
            {
                let mut reading = lock();
                numbers.into_iter().for_each(|number| reading.done[number] = true);
                reading.findings.merge(findings);
                if self.stage.is_worth_saving() {
                    // If the channel is full, a save is already pending, and will include this
                    // batch.
                    let _ = save_requests.try_send(());
                }
            }
            Ok(())
        };
        let (outcomes, saved) = thread::scope(|scope| {
            let saver = thread::Builder::new().spawn_scoped(scope, save);
            let saver = saver.context("starting a thread")?;
            let outcomes: Vec<Result<(), TaskFailure>> =
                (0..self.threads()).into_par_iter().with_max_len(1).map(work).collect();
            let saved = saver.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            Ok::<_, Error>((outcomes, saved))
        })?;
        progress.check()?;
        // Tasks start in order, so every task before a failed one has run too. Reporting the
        // failure with the lowest number therefore gives the same error on every run.
        let failures = outcomes.into_iter().filter_map(Result::err);
        failures.min_by_key(|(number, _)| *number).map_or(saved, |(_, error)| Err(error))?;
        Ok(reading.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    /// Reads one batch. Returns the numbers of its tasks and their findings, or `None` if the queue
    /// is empty.
    fn read_batch(&self, queue: &Queue) -> Result<Option<(Vec<usize>, Findings)>, TaskFailure> {
        let Some(first) = queue.take() else { return Ok(None) };
        let threads = self.threads();
        let mut writer = self.stage.writer_at(first.0, threads);
        let mut tx_facts =
            TxFactWriter(self.stage.spare.writer(threads).with_writer_order(first.0));
        let (mut numbers, mut findings, mut bytes) = (Vec::new(), Findings::default(), 0_u64);
        let mut next = Some(first);
        while let Some((number, task)) = next {
            self.read(task, &mut writer, &mut tx_facts, &mut findings)
                .map_err(|error| (*number, error))?;
            numbers.push(*number);
            bytes = bytes.saturating_add(task.bytes);
            let is_full = bytes >= queue.batch_bytes && self.stage.is_worth_saving();
            next = if is_full { None } else { queue.take() };
        }
        // Check for cancellation before the batch counts as done. A file whose reading was cut
        // short by it may have been skipped as not being a dump, without any error. A failure here
        // belongs to no task, so it gets the highest number.
        let flushed = (self.stage.options.progress.check())
            .and_then(|()| tx_facts.0.flush())
            .and_then(|()| writer.finish());
        flushed.map(|()| Some((numbers, findings))).map_err(|error| (usize::MAX, error))
    }
}

/// Counts a Parquet file's row groups. Returns `None` for a damaged file, which its task will
/// report. The Parquet crate panics on some of those.
fn row_groups(file: File) -> Option<usize> {
    catch_unwind(|| Some(ParquetFile::open(file).ok()?.groups().count())).ok()?
}

/// The tasks still to be read, each with its number, shared by all reading threads.
struct Queue {
    tasks: Vec<(usize, Task)>,
    /// The index in `tasks` of the next one to hand out.
    next: AtomicUsize,
    batch_bytes: u64,
}

impl Queue {
    fn take(&self) -> Option<&(usize, Task)> {
        self.tasks.get(self.next.fetch_add(1, Ordering::Relaxed))
    }

    /// Stops handing out tasks, after a failure.
    fn close(&self) {
        self.next.store(self.tasks.len(), Ordering::Relaxed);
    }
}
