//! Watching and stopping long work from another thread.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};

use crate::{Error, Result};

/// A stage of long work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Decoding and sorting the input, counted in bytes.
    Reading,
    /// Writing histories and state, counted in rows.
    Indexing,
    /// Writing what each block changed, counted in changes.
    Recording,
    /// Reading the state and working out storage roots, counted in accounts and slots.
    Hashing,
    /// Working out the state root, counted in accounts.
    Rooting,
    /// Asking a node for values, counted in accounts and slots.
    Comparing,
    /// Rewriting past values in a newer format, counted in changes.
    Upgrading,
    /// Checking the file's structure, counted in pages.
    Surveying,
    /// Checking the tables against each other, counted in records. The total is an estimate.
    Verifying,
    /// Writing an export, counted in accounts, slots and their changes. The total is an estimate.
    Exporting,
    /// Writing a backup, counted in bytes.
    Copying,
    /// Executing a chain dump, counted in bytes of input or in blocks. [`Progress::executed`] says
    /// how far the chain has come.
    Executing,
}

impl Phase {
    const ALL: [Self; 12] = [
        Self::Reading,
        Self::Indexing,
        Self::Recording,
        Self::Hashing,
        Self::Rooting,
        Self::Comparing,
        Self::Upgrading,
        Self::Surveying,
        Self::Verifying,
        Self::Exporting,
        Self::Copying,
        Self::Executing,
    ];
}

/// The newest block of a chain dump that was executed. It may not be committed yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ExecutedBlock {
    /// Its number.
    pub number: u64,
    /// Its time, in seconds since 1970.
    pub timestamp: u64,
    /// The gas that all blocks of this load have used so far.
    pub total_gas: u64,
}

/// How far a load, an upgrade, an audit, or the work of a [watched](crate::Database::watched_by)
/// handle is.
#[derive(Debug, Default)]
pub struct Progress {
    phase: AtomicU8,
    done: AtomicU64,
    total: AtomicU64,
    cancelled: Arc<AtomicBool>,
    executed: Mutex<Option<ExecutedBlock>>,
    notes: Mutex<Vec<String>>,
}

impl Progress {
    /// The stage that the work is in.
    pub fn phase(&self) -> Phase {
        Phase::ALL[self.phase.load(Relaxed) as usize]
    }

    /// Work done in this phase.
    pub fn done(&self) -> u64 {
        self.done.load(Relaxed)
    }

    /// All the work of this phase, or 0 where that is not known.
    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    /// The block that execution has reached, once it has executed one.
    pub fn executed(&self) -> Option<ExecutedBlock> {
        *self.executed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has the work end soon with [`Error::Interrupted`], leaving the index at its last commit.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// What the user should hear at once, a sentence each and each only once: that the disk looks
    /// too small, or that an ingest goes on from a stopped one.
    pub fn take_notes(&self) -> Vec<String> {
        std::mem::take(&mut self.notes.lock().unwrap_or_else(PoisonError::into_inner))
    }

    #[cfg(feature = "dump")]
    pub(crate) fn note(&self, note: impl Into<String>) {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner).push(note.into());
    }

    #[cfg(feature = "execute")]
    pub(crate) fn set_executed(&self, block: ExecutedBlock) {
        *self.executed.lock().unwrap_or_else(PoisonError::into_inner) = Some(block);
    }

    /// For work in the background, which stops with this work and must not disturb its figures.
    #[cfg(feature = "execute")]
    pub(crate) fn for_background(&self) -> Arc<Self> {
        Arc::new(Self { cancelled: self.cancelled.clone(), ..Self::default() })
    }

    pub(crate) fn begin(&self, phase: Phase, total: u64) {
        self.done.store(0, Relaxed);
        self.total.store(total, Relaxed);
        self.phase.store(phase as u8, Relaxed);
    }

    pub(crate) fn add(&self, work: u64) {
        self.done.fetch_add(work, Relaxed);
    }

    pub(crate) fn reach(&self, done: u64) -> Result<()> {
        self.done.store(done, Relaxed);
        self.check()
    }

    #[cfg(feature = "execute")]
    pub(crate) fn stop_flag(&self) -> &Arc<AtomicBool> {
        &self.cancelled
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// Whoever watches a handle's work, if anybody does.
#[derive(Clone, Default)]
pub(crate) struct Watcher(pub Option<Arc<Progress>>);

impl Watcher {
    pub fn begin(&self, phase: Phase, total: u64) {
        self.0.iter().for_each(|progress| progress.begin(phase, total));
    }

    pub fn add(&self, work: u64) {
        self.0.iter().for_each(|progress| progress.add(work));
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), |progress| progress.check())
    }

    /// Counts `work`, and fails once the watcher has cancelled.
    pub fn step(&self, work: u64) -> Result<()> {
        self.add(work);
        self.check()
    }
}

/// One thread's progress. Threads share the watcher's counter, so each adds to it only now and then.
pub(crate) struct ThreadProgress<'w> {
    watcher: &'w Watcher,
    unreported: u64,
}

impl<'w> ThreadProgress<'w> {
    const REPORT_EVERY: u64 = 1024;

    pub fn new(watcher: &'w Watcher) -> Self {
        Self { watcher, unreported: 0 }
    }

    /// Counts `work`, and fails soon after the watcher has cancelled.
    #[inline]
    pub fn step(&mut self, work: u64) -> Result<()> {
        self.unreported += work;
        if self.unreported < Self::REPORT_EVERY { Ok(()) } else { self.report() }
    }

    pub fn report(&mut self) -> Result<()> {
        self.watcher.step(std::mem::take(&mut self.unreported))
    }
}
