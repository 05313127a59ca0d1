//! The contents of `/health` and `/metrics`, for both `serve` and `follow`.
//!
//! The figures about the index are read from a new snapshot for each request, so they also reflect
//! writes by other processes. A follower adds what it knows of its node: the node's head, the
//! reorgs so far, and whether it is retrying after a failure. `serve/pages.rs` turns the results
//! into HTTP responses.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use serde_json::{Value, json};

use super::Event;
use super::requests::RequestMetrics;
use crate::{Database, Result, Status};

/// The follower's progress against its node. For a server it stays at its default.
#[derive(Clone, Default)]
pub(super) struct FollowerStatus {
    /// The node's newest block, when it was last asked.
    pub node_head: Option<u64>,
    /// Why the follower is retrying. It is cleared when a round succeeds.
    pub follow_error: Option<String>,
    reorgs: u64,
    /// The total number of blocks that reorgs have undone.
    undone_blocks: u64,
}

impl FollowerStatus {
    /// Updates the status from an event that the follower reports.
    pub fn note(&mut self, event: &Event) {
        match event {
            Event::Retrying { cause, .. } => self.follow_error = Some(cause.clone()),
            Event::Reorg { depth, .. } => {
                (self.reorgs, self.undone_blocks) = (self.reorgs + 1, self.undone_blocks + depth)
            }
            _ => {}
        }
    }
}

/// Produces the health report and the metrics of one server or follower.
pub(super) struct Monitor {
    db: Database,
    /// The requests that a server answers, or that a follower sends.
    pub requests: Arc<RequestMetrics>,
    following: Mutex<FollowerStatus>,
    is_follower: bool,
}

/// The figures at one moment, from which both reports are made.
struct Measurements {
    status: Status,
    /// Seconds since the head's timestamp, if the index has that.
    head_age: Option<u64>,
    /// How many blocks the index is behind the node, if both heads are known.
    lag: Option<u64>,
    following: FollowerStatus,
}

impl Monitor {
    pub fn of_server(db: &Database) -> Self {
        Self {
            db: db.clone(),
            requests: Arc::default(),
            following: Mutex::default(),
            is_follower: false,
        }
    }

    pub fn of_follower(db: &Database) -> Self {
        Self { is_follower: true, ..Self::of_server(db) }
    }

    pub fn following(&self) -> MutexGuard<'_, FollowerStatus> {
        self.following.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn read(&self) -> Result<Measurements> {
        let (snapshot, following) = (self.db.snapshot()?, self.following().clone());
        let status = snapshot.status()?;
        let made = status.head.map(|head| snapshot.header(head)).transpose()?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        Ok(Measurements {
            head_age: made.and_then(|it| it.timestamp).map(|time| now.saturating_sub(time)),
            lag: following.node_head.zip(status.head).map(|(node, own)| node.saturating_sub(own)),
            status,
            following,
        })
    }

    /// Returns whether the service is healthy, and the body of `/health`. It is unhealthy if the
    /// index cannot be read, or while the follower is retrying.
    pub fn health(&self) -> (bool, Value) {
        let Measurements { status, head_age, lag, following } = match self.read() {
            Ok(reading) => reading,
            Err(error) => return (false, json!({"ok": false, "error": error.to_string()})),
        };
        let is_healthy = following.follow_error.is_none();
        let mut health = json!({
            "ok": is_healthy, "error": following.follow_error, "head": status.head,
            "head_age_seconds": head_age, "gaps": status.gaps, "doubts": status.doubts,
        });
        if self.is_follower {
            health["node_head"] = following.node_head.into();
            health["lag_blocks"] = lag.into();
            health["reorgs"] = following.reorgs.into();
        }
        (is_healthy, health)
    }

    /// Returns the body of `/metrics`, in the OpenMetrics text format. A figure that is not known
    /// is left out.
    pub fn metrics(&self) -> Result<String> {
        let Measurements { status, head_age, lag, following } = self.read()?;
        let mut registry = Registry::with_prefix("blockseek");
        let gauges = [
            ("head_block", "The index's newest block", status.head),
            ("head_age_seconds", "The time since the head block's timestamp", head_age),
            ("oldest_block", "The oldest block whose state can be read", status.oldest_block),
            ("gaps", "Mismatches that show a change missing from the input", Some(status.gaps)),
            ("doubts", "Other recorded reasons to mark values as uncertain", Some(status.doubts)),
            ("node_head_block", "The node's newest block, when last asked", following.node_head),
            ("lag_blocks", "How many blocks the index is behind the node", lag),
        ];
        for (name, help, value) in gauges {
            value.into_iter().for_each(|it| registry.register(name, help, ConstGauge::new(it)));
        }
        if self.is_follower {
            let FollowerStatus { reorgs, undone_blocks, .. } = following;
            registry.register("reorgs", "Reorgs followed", ConstCounter::new(reorgs));
            registry.register(
                "reorged_blocks",
                "Blocks undone by reorgs",
                ConstCounter::new(undone_blocks),
            );
            self.requests.register(registry.sub_registry_with_prefix("node"));
        } else {
            self.requests.register(&mut registry);
        }
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        Ok(text)
    }
}
