//! What a server can be told.

use std::sync::Arc;
use std::time::Duration;

use crate::rpc::Fill;

/// Longer than any wait needs to be, and short enough to add to a time.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// Whom a [`Server`](super::Server) answers, and how long it waits for them.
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
        Self {
            hosts: Vec::new(),
            origins: Vec::new(),
            timeout: Duration::from_secs(10),
            fill: None,
        }
    }
}

impl ServeOptions {
    /// No other site's pages may call, and on loopback a browser must ask for a loopback host.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets browsers reach the server by this name too, on any port; `*` is any name.
    /// Once one is given, the others are refused off loopback as well.
    pub fn allow_host(mut self, host: impl Into<String>) -> Self {
        self.hosts.push(host.into());
        self
    }

    /// Lets the pages of this site, such as `https://app.example`, call the server; `*` is any.
    pub fn allow_origin(mut self, origin: impl Into<String>) -> Self {
        self.origins.push(origin.into());
        self
    }

    /// Asks this node for what the index does not know.
    pub fn fill_from(self, node: Fill) -> Self {
        Self { fill: Some(node.into()), ..self }
    }

    /// How long a request may stall, in place of 10 seconds. An idle connection gets six times
    /// as long. It does not limit the work on a call.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(LONGEST_TIMEOUT), ..self }
    }
}
