//! Lets another thread watch long work, and cancel it.
//!
//! The caller shares a `Progress` with the work. The work updates its counters and checks for
//! cancellation as it goes, and the caller polls it, so no callback runs on the working threads.
//! Loads and audits get the `Progress` from their options. Work that starts from a `Database`
//! handle reports through a `Watcher`, which does nothing if the handle is not watched.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};

use crate::{Error, Result};

/// A phase of long work. Each has its own unit for [`Progress::done`] and [`Progress::total`].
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
    /// Every phase, in the order of declaration, so that a discriminant can be used as an index.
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
    /// The block's number.
    pub number: u64,
    /// The block's timestamp, in seconds since 1970.
    pub timestamp: u64,
    /// The gas that all blocks of this load have used so far.
    pub total_gas: u64,
}

/// The progress of long work, which another thread can read and cancel.
///
/// Share one in an [`Arc`] with a load or an upgrade through
/// [`LoadOptions::progress`](crate::LoadOptions::progress), with an [`Audit`](crate::Audit), or
/// with a handle through [`Database::watched_by`](crate::Database::watched_by). The figures are
/// updated separately, so just as a phase begins they may not belong together.
///
/// ```
/// use std::sync::Arc;
///
/// use blockseek::{Block, Database, Error, Phase, Progress};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path().join("db"))?;
/// db.apply(&Block::base_state(0))?;
///
/// let progress = Arc::new(Progress::default());
/// let watched = db.watched_by(Arc::clone(&progress));
/// watched.backup(dir.path().join("copy"))?;
/// assert_eq!(progress.phase(), Phase::Copying);
///
/// // Usually another thread does this, while the work is running.
/// progress.cancel();
/// let outcome = watched.backup(dir.path().join("second-copy"));
/// assert!(matches!(outcome, Err(Error::Interrupted)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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
    /// The phase that the work is in.
    pub fn phase(&self) -> Phase {
        Phase::ALL[self.phase.load(Relaxed) as usize]
    }

    /// How much of the current phase is done, in the unit that its [`Phase`] names.
    pub fn done(&self) -> u64 {
        self.done.load(Relaxed)
    }

    /// How much work the current phase has in all, or 0 if that is not known.
    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    /// The block that execution has reached, once it has executed one.
    pub fn executed(&self) -> Option<ExecutedBlock> {
        *self.executed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Asks the work to stop. It soon ends with [`Error::Interrupted`], and leaves the index at its
    /// last commit. Cancelling cannot be undone, so later work needs a new `Progress`.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Returns the messages that the user should see without waiting for the work to end, such as a
    /// low-disk warning or a notice that a load resumes. Each is returned only once.
    pub fn take_notes(&self) -> Vec<String> {
        std::mem::take(&mut self.notes.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Queues a message for `take_notes`.
    #[cfg(feature = "dump")]
    pub(crate) fn note(&self, note: impl Into<String>) {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner).push(note.into());
    }

    #[cfg(feature = "execute")]
    pub(crate) fn set_executed(&self, block: ExecutedBlock) {
        *self.executed.lock().unwrap_or_else(PoisonError::into_inner) = Some(block);
    }

    /// A `Progress` for background work. It is cancelled together with this one, but has its own
    /// figures, so that it does not disturb those that the user sees.
    #[cfg(feature = "execute")]
    pub(crate) fn for_background(&self) -> Arc<Self> {
        Arc::new(Self { cancelled: self.cancelled.clone(), ..Self::default() })
    }

    /// Starts a phase with nothing done. `total` is 0 if it is not known.
    pub(crate) fn begin(&self, phase: Phase, total: u64) {
        self.done.store(0, Relaxed);
        self.total.store(total, Relaxed);
        self.phase.store(phase as u8, Relaxed);
    }

    pub(crate) fn add(&self, work: u64) {
        self.done.fetch_add(work, Relaxed);
    }

    /// Sets the amount of work done, and fails if the work has been cancelled.
    pub(crate) fn reach(&self, done: u64) -> Result<()> {
        self.done.store(done, Relaxed);
        self.check()
    }

    /// The flag that `cancel` sets, for code that polls it without a `Progress`.
    #[cfg(feature = "execute")]
    pub(crate) fn stop_flag(&self) -> &Arc<AtomicBool> {
        &self.cancelled
    }

    /// Fails with `Error::Interrupted` if the work has been cancelled.
    pub(crate) fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// The `Progress` that a handle reports to, if it has one. Without one, every method does nothing
/// and succeeds.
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

    /// Counts `work`, and fails if the work has been cancelled.
    pub fn step(&self, work: u64) -> Result<()> {
        self.add(work);
        self.check()
    }
}

/// Counts one thread's work, and adds it to the watcher's counter in batches, so that threads do
/// not contend for that counter.
pub(crate) struct ThreadProgress<'w> {
    watcher: &'w Watcher,
    unreported: u64,
}

impl<'w> ThreadProgress<'w> {
    /// How much work is counted between reports. More means less contention, but a slower response
    /// to cancellation.
    const REPORT_EVERY: u64 = 1024;

    pub fn new(watcher: &'w Watcher) -> Self {
        Self { watcher, unreported: 0 }
    }

    /// Counts `work`. After a cancellation, it fails at the next report.
    #[inline]
    pub fn step(&mut self, work: u64) -> Result<()> {
        self.unreported += work;
        if self.unreported < Self::REPORT_EVERY { Ok(()) } else { self.report() }
    }

    /// Reports the work counted so far, and fails if the work has been cancelled. Dropping this
    /// value does not report the remainder.
    pub fn report(&mut self) -> Result<()> {
        self.watcher.step(std::mem::take(&mut self.unreported))
    }
}
