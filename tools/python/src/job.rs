//! Runs the work of one method call without the GIL, and lets Ctrl-C stop it.
//!
//! Python handles signals only on its main thread, and only while it runs Python. So long work goes
//! to another thread, while the calling thread waits and checks for signals. Warnings are collected
//! during the work, and raised as Python warnings when it ends.

use std::ffi::CString;
use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use blockseek::archive::Archive;
use blockseek::frontend::Zone;
use blockseek::rpc::Fill;
use blockseek::{Database, Error, Progress, Snapshot};
use pyo3::prelude::*;

use crate::error::{Caveat, Failure, Outcome};

/// How often the waiting thread checks for Ctrl-C.
const SIGNALS_EVERY: Duration = Duration::from_millis(50);
/// How long an interrupted call waits for its work to end. Work that is blocked on another writer
/// or on a pipe is left behind, and ends when it next checks.
const GRACE: Duration = Duration::from_secs(2);
/// The size of the worker's stack, which is that of a main thread.
const STACK: usize = 8 << 20;
/// A join could cause a different warning for every row, so further ones are dropped.
const MAX_CAVEATS: usize = 20;

pub struct Job {
    pub db: Database,
    pub progress: Arc<Progress>,
    /// The zone of dates and times that have none of their own.
    pub zone: Zone,
    pub fill: Option<Arc<Fill>>,
    is_stopped: Arc<AtomicBool>,
    /// Fails once `is_stopped` is set. It is kept here so that an [`Archive`] can borrow it.
    check_cancelled: Box<dyn Fn() -> blockseek::Result<()> + Send + Sync>,
    caveats: Mutex<Vec<String>>,
}

impl Job {
    pub fn new(db: &Database, fill: Option<Arc<Fill>>) -> Self {
        let (progress, is_stopped) = (Arc::new(Progress::default()), Arc::<AtomicBool>::default());
        let flag = is_stopped.clone();
        let check_cancelled =
            move || if flag.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) };
        Self {
            db: db.watched_by(progress.clone()),
            progress,
            zone: Zone::default(),
            fill,
            is_stopped,
            check_cancelled: Box::new(check_cancelled),
            caveats: Mutex::default(),
        }
    }

    pub fn snapshot(&self) -> Outcome<Snapshot> {
        Ok(self.db.snapshot()?)
    }

    pub fn check_cancelled(&self) -> blockseek::Result<()> {
        (self.check_cancelled)()
    }

    /// An archive that stops when the job does, and asks the node of `fill_from` for what the index
    /// does not know.
    pub fn archive<'s>(&'s self, snapshot: &'s Snapshot) -> Archive<'s> {
        let archive = snapshot.archive().only_while(&self.check_cancelled);
        self.fill.as_deref().into_iter().fold(archive, Archive::fill_from)
    }

    /// Collects the rows, and stops early if the job is interrupted.
    pub fn collect<T>(&self, rows: impl Iterator<Item = blockseek::Result<T>>) -> Outcome<Vec<T>> {
        Ok(rows.map(|row| self.check_cancelled().and(row)).collect::<Result<_, _>>()?)
    }

    /// Records warnings for the caller. Each is raised only once.
    pub fn remark(&self, caveats: impl IntoIterator<Item = impl Display>) {
        for caveat in caveats.into_iter().map(|caveat| caveat.to_string()) {
            let mut known = self.caveats.lock().unwrap_or_else(PoisonError::into_inner);
            if known.len() < MAX_CAVEATS && !known.contains(&caveat) {
                known.push(caveat);
            }
        }
    }

    fn finish<T>(&self, py: Python<'_>, outcome: Outcome<T>) -> PyResult<T> {
        let caveats =
            std::mem::take(&mut *self.caveats.lock().unwrap_or_else(PoisonError::into_inner));
        let outcome = outcome?;
        warn(py, caveats).map(|()| outcome)
    }

    /// Runs a read of one value. It stays on this thread, unless it may have to wait for a node.
    pub fn run_read<T: Send + 'static>(
        self,
        py: Python<'_>,
        work: impl FnOnce(&Self) -> Outcome<T> + Send + 'static,
    ) -> PyResult<T> {
        if self.fill.is_some() { self.run(py, work) } else { self.run_here(py, work) }
    }

    /// Runs work on this thread, for a few seeks that take less time than starting a thread. Ctrl-C
    /// cannot stop it.
    pub fn run_here<T: Send>(
        self,
        py: Python<'_>,
        work: impl FnOnce(&Self) -> Outcome<T> + Send,
    ) -> PyResult<T> {
        self.finish(py, py.detach(|| work(&self)))
    }

    /// Runs work on a new thread, and checks for signals while it waits.
    pub fn run<T: Send + 'static>(
        self,
        py: Python<'_>,
        work: impl FnOnce(&Self) -> Outcome<T> + Send + 'static,
    ) -> PyResult<T> {
        let (job, (done, mut outcome)) = (Arc::new(self), mpsc::channel());
        let shared = job.clone();
        std::thread::Builder::new().stack_size(STACK).spawn(move || {
            let outcome = work(&shared);
            // Once the caller has its answer, nothing else may keep the index open.
            drop(shared);
            let _ = done.send(outcome);
        })?;
        let mut wait = |time| {
            let outcome = &mut outcome;
            py.detach(move || outcome.recv_timeout(time))
        };
        loop {
            let waited = wait(SIGNALS_EVERY);
            let looked = py.check_signals().and_then(|()| warn(py, job.progress.take_notes()));
            match (waited, looked) {
                (waited, Err(raised)) => {
                    job.is_stopped.store(true, Ordering::Relaxed);
                    job.progress.cancel();
                    let _ = waited.or_else(|_| wait(GRACE));
                    return Err(raised);
                }
                (Ok(outcome), _) => return job.finish(py, outcome),
                (Err(RecvTimeoutError::Timeout), _) => {}
                (Err(RecvTimeoutError::Disconnected), _) => {
                    return Err(Failure::other("the work ended in a panic").into());
                }
            }
        }
    }
}

fn warn(py: Python<'_>, caveats: Vec<String>) -> PyResult<()> {
    caveats.into_iter().try_for_each(|text| {
        PyErr::warn(py, &py.get_type::<Caveat>(), &CString::new(text.replace('\0', " "))?, 1)
    })
}
