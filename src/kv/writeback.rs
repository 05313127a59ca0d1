//! LMDB writes all of a commit's pages and then waits for the disk, which is idle until then.

use std::fs::File;

/// Runs `commit`, while another thread has the disk start on the pages written so far.
#[cfg(target_os = "linux")]
pub(super) fn alongside<T>(file: &File, commit: impl FnOnce() -> T) -> T {
    use std::os::fd::AsRawFd;
    use std::sync::mpsc::{self, RecvTimeoutError};

    const PAUSE: std::time::Duration = std::time::Duration::from_micros(500);
    let (committing, ended) = mpsc::channel::<()>();
    let nudge = move || {
        while ended.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
            // SAFETY: the file is open. This neither waits nor takes an error from the sync.
            unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
        }
    };
    std::thread::scope(|scope| {
        // The commit can do without the help.
        let _ = std::thread::Builder::new().spawn_scoped(scope, nudge);
        let _committing = committing;
        commit()
    })
}

#[cfg(not(target_os = "linux"))]
pub(super) fn alongside<T>(_: &File, commit: impl FnOnce() -> T) -> T {
    commit()
}
