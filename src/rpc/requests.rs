//! Prometheus metrics that count and time JSON-RPC requests by method.
//!
//! A server records the requests that it answers, and a follower those that it sends to its node.
//! The monitor publishes them at `/metrics`.

use std::time::Instant;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

/// The bounds of the latency histogram's buckets. They span from a read of cached pages to a node's
/// trace of a full block.
const SECONDS: [f64; 14] =
    [1e-5, 3e-5, 1e-4, 3e-4, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0];

/// Label names and values. They are static strings, so that a client cannot create new time series
/// by sending made-up method names.
type Labels<const N: usize> = [(&'static str, &'static str); N];

/// The number of requests by method and outcome, and their latency by method.
pub(crate) struct RequestMetrics {
    counts: Family<Labels<2>, Counter>,
    seconds: Family<Labels<1>, Histogram>,
}

impl Default for RequestMetrics {
    fn default() -> Self {
        let seconds = Family::<_, _>::new_with_constructor(|| Histogram::new(SECONDS));
        Self { counts: Family::default(), seconds }
    }
}

impl RequestMetrics {
    /// Records a request that began at `started` and has just ended.
    pub fn record(&self, method: &'static str, is_ok: bool, started: Instant) {
        let outcome = if is_ok { "ok" } else { "error" };
        self.counts.get_or_create(&[("method", method), ("outcome", outcome)]).inc();
        self.seconds.get_or_create(&[("method", method)]).observe(started.elapsed().as_secs_f64());
    }

    pub fn register(&self, registry: &mut Registry) {
        registry.register("requests", "JSON-RPC requests", self.counts.clone());
        registry.register(
            "request_duration_seconds",
            "The latency of JSON-RPC requests",
            self.seconds.clone(),
        );
    }
}
