//! Copies an index while it is in use.
//!
//! The index is verified first, and LMDB then writes a compacted copy of one snapshot. The copy is
//! written under a temporary name, synced and renamed, so the destination never holds an incomplete
//! data file that could be mistaken for an index.

use std::fs::{self, File};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use crate::error::IoContext;
use crate::kv::{DATA_FILE, WriterLock};
use crate::progress::Watcher;
use crate::{Database, Error, Phase, Result};

/// The name of the copy until it is complete. One that a killed backup left behind is overwritten.
const PARTIAL: &str = ".partial-backup";
/// How often the length of the copy is read, to report progress.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Runs `copy`, while another thread reports the length of `file` as its progress. LMDB copies in a
/// single call, so the file's growth is the only measure there is.
fn with_progress<T>(file: &File, watcher: &Watcher, copy: impl FnOnce() -> T) -> T {
    let Some(progress) = &watcher.0 else { return copy() };
    let (copying, ended) = mpsc::channel::<()>();
    let look = move || {
        let mut is_copying = true;
        while is_copying {
            is_copying = ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout);
            let _ = file.metadata().map(|it| progress.reach(it.len()));
        }
    };
    std::thread::scope(|scope| {
        // If the thread cannot start, the copy runs without reporting progress.
        let _ = std::thread::Builder::new().spawn_scoped(scope, look);
        // Dropping the sender stops the thread, after one last report.
        let _copying = copying;
        copy()
    })
}

impl Database {
    /// Writes a consistent copy of the index, without free pages, to the directory `destination`,
    /// which must be missing or empty.
    ///
    /// Writers may continue meanwhile. The whole index is verified first, and a damaged one is not
    /// copied. The copy is an ordinary index, so to restore it, open it.
    ///
    /// # Errors
    ///
    /// - [`Error::Invalid`] if `destination` is not empty.
    /// - [`Error::Corrupt`] if verifying the index finds a problem.
    /// - [`Error::Interrupted`] if this handle is [watched](Self::watched_by) and the work is
    ///   cancelled. Once the copying itself has begun, that takes effect only when it ends, and the
    ///   copy is then removed.
    pub fn backup(&self, destination: impl AsRef<Path>) -> Result<()> {
        let destination = destination.as_ref();
        let context = format_args!("backing up to {}", destination.display());
        fs::create_dir_all(destination).context(context)?;
        let lock = WriterLock::acquire(destination, self.on_wait)?;
        let mut entries = fs::read_dir(destination).context(context)?.flatten();
        if entries.any(|entry| entry.file_name() != PARTIAL) {
            return Err(Error::invalid(format!(
                "{} already exists and is not empty; a backup never overwrites",
                destination.display()
            )));
        }
        let snapshot = self.snapshot()?;
        snapshot.require_sound()?;
        let pages = snapshot.txn.page_counts()?.map_or(0, |it| it.used.saturating_sub(it.free));
        let watcher = snapshot.watcher.clone();
        drop(snapshot);

        watcher.begin(Phase::Copying, pages * self.env.page_size as u64);
        let partial =
            tempfile::TempPath::try_from_path(destination.join(PARTIAL)).context(context)?;
        let file = File::create(&partial).context(context)?;
        with_progress(&file, &watcher, || self.env.copy_compacted(&file))?;
        watcher.check()?;
        file.sync_all().context(context)?;
        partial
            .persist(destination.join(DATA_FILE))
            .map_err(|failed| failed.error)
            .context(context)?;
        lock.sync_dir().context(context)
    }
}
