//! The lock that keeps transactions from running while the memory map is resized.
//!
//! Resizing can move the map, which would invalidate every pointer that a transaction holds. `Env`
//! takes the shared side for each transaction, and the exclusive side to resize.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

#[derive(Default)]
struct LockState {
    open_txns: usize,
    /// Whether a resize is waiting or running. New transactions wait while it is set.
    is_resizing: bool,
}

/// A readers-writer lock that differs from `RwLock` in two ways. Any thread may release the shared
/// side, because snapshots move between threads. And the exclusive side has a timeout, because the
/// thread that needs the resize may itself hold the snapshot that prevents it.
#[derive(Default)]
pub(super) struct ResizeLock {
    state: Mutex<LockState>,
    changed: Condvar,
}

impl ResizeLock {
    fn lock(&self) -> MutexGuard<'_, LockState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn lock_when_open(&self) -> MutexGuard<'_, LockState> {
        self.changed
            .wait_while(self.lock(), |state| state.is_resizing)
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes the shared side, after any pending resize. Each call needs a matching `leave`.
    pub fn enter(&self) {
        self.lock_when_open().open_txns += 1;
    }

    pub fn leave(&self) {
        let mut state = self.lock();
        state.open_txns -= 1;
        if state.is_resizing {
            self.changed.notify_all();
        }
    }

    /// Blocks new transactions, waits for the open ones to end, and runs `work`. Returns `None`,
    /// without running it, if some are still open after `timeout`.
    pub fn exclusively<T>(&self, timeout: Duration, work: impl FnOnce() -> T) -> Option<T> {
        let mut state = self.lock_when_open();
        state.is_resizing = true;
        let (mut state, _) = self
            .changed
            .wait_timeout_while(state, timeout, |state| state.open_txns > 0)
            .unwrap_or_else(PoisonError::into_inner);
        let outcome = (state.open_txns == 0).then(work);
        state.is_resizing = false;
        self.changed.notify_all();
        outcome
    }
}
