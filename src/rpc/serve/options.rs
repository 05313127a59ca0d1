//! The public options of a server.
//!
//! Hosts and origins are stored as they are given. `admission.rs` parses them when the server
//! starts.

use std::sync::Arc;
use std::time::Duration;

use crate::rpc::Fill;

/// A longer timeout tolerates slower clients, but lets stalled ones hold their sockets for longer.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// The cap on the timeout. It is longer than anyone needs, and small enough that adding it to an
/// `Instant` cannot overflow.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// Options for a [`Server`](super::Server): which web pages may call it, how long it waits for a
/// slow client, and which node it fills in from.
///
/// # Examples
///
/// ```no_run
/// use blockseek::Database;
/// use blockseek::rpc::{Fill, ServeOptions, Server};
///
/// let db = Database::open("mainnet-index")?;
/// let options = ServeOptions::new()
///     .allow_origin("https://app.example")
///     .fill_from(Fill::new("http://localhost:8545")?);
/// let server = Server::start_with(&db, "127.0.0.1:8546", &options)?;
/// # Ok::<(), blockseek::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ServeOptions {
    pub(super) hosts: Vec<String>,
    pub(super) origins: Vec<String>,
    pub(super) timeout: Duration,
    pub(super) fill: Option<Arc<Fill>>,
}

impl Default for ServeOptions {
    fn default() -> Self {
        Self { hosts: Vec::new(), origins: Vec::new(), timeout: DEFAULT_TIMEOUT, fill: None }
    }
}

impl ServeOptions {
    /// Returns the defaults. Pages of other sites may not call the server. If it listens on
    /// loopback, a browser must also address it as `localhost`, a name under that, or a loopback
    /// address.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets browsers reach the server by this host name too, on any port. `*` allows any name.
    ///
    /// A server that does not listen on loopback accepts any name by default. Once a name is given,
    /// it accepts only the given names and the loopback ones.
    pub fn allow_host(mut self, host: impl Into<String>) -> Self {
        self.hosts.push(host.into());
        self
    }

    /// Lets the pages of this site, such as `https://app.example`, call the server (CORS). `*`
    /// allows any site.
    pub fn allow_origin(mut self, origin: impl Into<String>) -> Self {
        self.origins.push(origin.into());
        self
    }

    /// Asks this node for the values that the index does not know, and forwards requests for
    /// transactions, receipts and logs to it.
    pub fn fill_from(self, node: Fill) -> Self {
        Self { fill: Some(node.into()), ..self }
    }

    /// Sets how long a request may stall while it arrives. The default is 10 seconds. An idle
    /// connection gets six times as long. It does not limit the time spent on answering a call.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self }
    }
}
