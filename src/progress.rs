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
}

impl Phase {
    const ALL: [Self; 11] = [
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
    ];
}

/// How far a load, an upgrade, an audit, or the work of a [watched](crate::Database::watched_by)
/// handle is.
#[derive(Debug, Default)]
pub struct Progress {
    phase: AtomicU8,
    done: AtomicU64,
    total: AtomicU64,
    cancelled: AtomicBool,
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

    /// Has the work end soon with [`Error::Interrupted`], leaving the index as it was.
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

    #[cfg(feature = "rpc")]
    pub(crate) fn stop_flag(&self) -> &AtomicBool {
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
