//! Taking turns at writing.

use std::fs::{File, TryLockError};
use std::path::Path;

use crate::Result;
use crate::error::IoContext;

/// Keeps other writers, of any process, waiting through work that spans several commits.
pub(crate) struct WriterLock(File);

impl WriterLock {
    /// Calls `on_wait` first, if another writer has the lock.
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

    /// Makes the names in the directory durable.
    pub fn sync_dir(&self) -> std::io::Result<()> {
        self.0.sync_all()
    }
}

impl Drop for WriterLock {
    fn drop(&mut self) {
        // Closing alone would leave the lock to a child forked in the meantime.
        let _ = self.0.unlock();
    }
}
