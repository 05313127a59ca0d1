//! Telling the thread that works on a call that nobody waits for it any more.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Error, Result};

/// Whoever sent a request.
#[derive(Clone, Default)]
pub(super) struct Client {
    has_left: Arc<AtomicBool>,
}

impl Client {
    /// An error once the client has left.
    pub fn still_waits(&self) -> Result<()> {
        if self.has_left.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// Kept by the future that answers a request, which hyper drops when the client hangs up.
#[derive(Default)]
pub(super) struct Presence(pub Client);

impl Drop for Presence {
    fn drop(&mut self) {
        self.0.has_left.store(true, Ordering::Relaxed);
    }
}
