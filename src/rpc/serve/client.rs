//! What a request's connection shares with the threads that work on its calls.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use hyper::header::HeaderName;

use crate::{Error, Result};

/// The response header that names a fork which a call had to assume. The result of `eth_call` has
/// no room for that, and some clients refuse a JSON-RPC response with a member that they do not know.
pub(super) const ASSUMED_FORK: HeaderName = HeaderName::from_static("blockseek-assumed-fork");

#[derive(Default)]
struct Shared {
    has_left: AtomicBool,
    assumed_fork: OnceLock<&'static str>,
}

/// Whoever sent a request.
#[derive(Clone, Default)]
pub(super) struct Client(Arc<Shared>);

impl Client {
    /// An error once the client has left.
    pub fn still_waits(&self) -> Result<()> {
        if self.0.has_left.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Of the calls in a batch, the first that assumes a fork is reported.
    pub fn note_assumed_fork(&self, fork: Option<&'static str>) {
        fork.into_iter().for_each(|fork| _ = self.0.assumed_fork.set(fork));
    }

    pub fn assumed_fork(&self) -> Option<&'static str> {
        self.0.assumed_fork.get().copied()
    }
}

/// Kept by the future that answers a request, which hyper drops when the client hangs up.
#[derive(Default)]
pub(super) struct Presence(pub Client);

impl Drop for Presence {
    fn drop(&mut self) {
        self.0.0.has_left.store(true, Ordering::Relaxed);
    }
}
