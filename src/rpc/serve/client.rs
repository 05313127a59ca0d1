//! The state that an HTTP request shares with the threads that work on its calls.
//!
//! It carries one fact in each direction. The calls learn that the client has disconnected, so that
//! they can stop. The HTTP handler learns that a call had to assume a fork, so that it can say so
//! in a response header.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use hyper::header::HeaderName;

use crate::{Error, Result};

/// The response header that names the fork whose rules a call assumed, if the block's fork is
/// unknown. The result of `eth_call` has no room for that, and some clients reject a JSON-RPC
/// response with a member that they do not know.
pub(super) const ASSUMED_FORK: HeaderName = HeaderName::from_static("blockseek-assumed-fork");

#[derive(Default)]
struct ClientState {
    has_disconnected: AtomicBool,
    assumed_fork: OnceLock<&'static str>,
}

/// A handle to the state of one HTTP request. All the calls of a batch share it.
#[derive(Clone, Default)]
pub(super) struct Client(Arc<ClientState>);

impl Client {
    /// Fails with [`Error::Interrupted`] once the client has disconnected.
    pub fn check_connected(&self) -> Result<()> {
        if self.0.has_disconnected.load(Ordering::Relaxed) {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }

    /// Records the fork that a call assumed, if any. In a batch, only the first is kept.
    pub fn note_assumed_fork(&self, fork: Option<&'static str>) {
        fork.into_iter().for_each(|fork| _ = self.0.assumed_fork.set(fork));
    }

    pub fn assumed_fork(&self) -> Option<&'static str> {
        self.0.assumed_fork.get().copied()
    }
}

/// A guard that marks the client as disconnected when it is dropped. The future that answers the
/// request holds it, and hyper drops that future when the client hangs up.
#[derive(Default)]
pub(super) struct DisconnectGuard(pub Client);

impl Drop for DisconnectGuard {
    fn drop(&mut self) {
        self.0.0.has_disconnected.store(true, Ordering::Relaxed);
    }
}
