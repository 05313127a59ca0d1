//! Shortens a large commit by starting its disk writes early.
//!
//! LMDB first writes all of a commit's pages to the page cache and then syncs the file, so the disk
//! is idle during the first step. On Linux, a second thread keeps asking the kernel to write out
//! what is there so far. Durability still comes from LMDB's own sync.

use std::fs::File;

/// Runs `commit`, while another thread repeatedly starts the writeback of `file`.
#[cfg(target_os = "linux")]
pub(super) fn alongside<T>(file: &File, commit: impl FnOnce() -> T) -> T {
    use std::os::fd::AsRawFd;
    use std::sync::mpsc::{self, RecvTimeoutError};

    /// The time between two requests. A shorter pause keeps the disk busier, for more system calls.
    /// A commit that ends sooner makes none.
    const PAUSE: std::time::Duration = std::time::Duration::from_micros(500);
    let (committing, ended) = mpsc::channel::<()>();
    let nudge = move || {
        while ended.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
            // SAFETY: the file is open. This neither waits nor takes an error from the sync.
            unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
        }
    };
    std::thread::scope(|scope| {
        // If the thread cannot start, the commit is only slower.
        let _ = std::thread::Builder::new().spawn_scoped(scope, nudge);
        // Dropping the sender stops the thread, even if `commit` panics.
        let _committing = committing;
        commit()
    })
}

#[cfg(not(target_os = "linux"))]
pub(super) fn alongside<T>(_: &File, commit: impl FnOnce() -> T) -> T {
    commit()
}
