//! Keeps transactions away from a map that is being resized.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

#[derive(Default)]
struct State {
    open_txns: usize,
    closed: bool,
}

/// A readers-writer lock whose read side belongs to no thread, and whose writer gives up:
/// the thread that needs the resize may itself hold the snapshot that prevents it.
#[derive(Default)]
pub(super) struct ResizeLock {
    state: Mutex<State>,
    changed: Condvar,
}

impl ResizeLock {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn lock_when_open(&self) -> MutexGuard<'_, State> {
        self.changed
            .wait_while(self.lock(), |state| state.closed)
            .unwrap_or_else(PoisonError::into_inner)
    }

    pub fn enter(&self) {
        self.lock_when_open().open_txns += 1;
    }

    pub fn leave(&self) {
        let mut state = self.lock();
        state.open_txns -= 1;
        if state.closed {
            self.changed.notify_all();
        }
    }

    /// Runs `work` while no transaction is open, or gives `None` after `patience`.
    pub fn alone<T>(&self, patience: Duration, work: impl FnOnce() -> T) -> Option<T> {
        let mut state = self.lock_when_open();
        state.closed = true;
        let (mut state, _) = self
            .changed
            .wait_timeout_while(state, patience, |state| state.open_txns > 0)
            .unwrap_or_else(PoisonError::into_inner);
        let outcome = (state.open_txns == 0).then(work);
        state.closed = false;
        self.changed.notify_all();
        outcome
    }
}
