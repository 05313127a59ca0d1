//! The lock that makes writers take turns, across threads and processes.
//!
//! LMDB's own writer mutex covers only one transaction, but a load, for example, commits many times
//! and must not be interleaved with another write. This is an exclusive `flock` on the index's
//! directory, so it needs no file of its own, and the kernel releases it if its holder dies.
//! Readers never take it.

use std::fs::{File, TryLockError};
use std::path::Path;

use crate::Result;
use crate::error::IoContext;

/// Keeps all other writers waiting until it is dropped.
pub(crate) struct WriterLock(File);

impl WriterLock {
    /// Takes the lock on `dir`. If another writer has it, this calls `on_wait` and then waits.
    pub fn acquire(dir: &Path, on_wait: impl FnOnce(&Path)) -> Result<Self> {
        let handle = File::open(dir).context(dir.display())?;
        let locked = handle.try_lock().or_else(|refusal| match refusal {
            TryLockError::WouldBlock => {
                on_wait(dir);
                handle.lock()
            }
            TryLockError::Error(cause) => Err(cause),
        });
        locked.context(format_args!("locking {}", dir.display()))?;
        Ok(Self(handle))
    }

    /// Syncs the directory, so that files created or renamed in it survive a crash.
    pub fn sync_dir(&self) -> std::io::Result<()> {
        self.0.sync_all()
    }
}

impl Drop for WriterLock {
    fn drop(&mut self) {
        // Closing the descriptor is not enough: a child process forked in the meantime has a copy
        // of it, and would keep the lock.
        let _ = self.0.unlock();
    }
}
