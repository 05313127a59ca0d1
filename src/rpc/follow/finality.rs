//! Asks the node for its `safe` and `finalized` blocks, and stores their numbers so that `serve`
//! can resolve those tags.
//!
//! The node must be asked before a round, and the answer stored after it. The round checks that the
//! index is on the node's chain, so the numbers then name the same blocks in both.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::rpc::node::Node;
use crate::schema::finality::Finality;
use crate::schema::meta::Format;
use crate::{Database, Result, U256};

/// How often to ask, which is once per beacon chain slot. Ethereum moves the two blocks only once
/// in 32 slots, and a free endpoint counts each request.
const INTERVAL: Duration = Duration::from_secs(12);

/// Limits the requests for finality to one pair in each [`INTERVAL`].
#[derive(Default)]
pub(super) struct FinalityPoll {
    last_asked: Option<Instant>,
}

impl FinalityPoll {
    /// Returns `None` if it is too soon to ask again, or if the node names no finalized block, as
    /// on many chains. If it names no safe block, the finalized one stands in.
    pub fn ask(&mut self, node: &Node<'_>) -> Option<Finality> {
        if self.last_asked.is_some_and(|then| then.elapsed() < INTERVAL) {
            return None;
        }
        self.last_asked = Some(Instant::now());
        let number_of = |tag: &str| -> Option<u32> {
            let reply =
                node.call_without_retries(&("eth_getBlockByNumber", json!([tag, false])))?;
            let header: Value = serde_json::from_str(reply.get()).ok()?;
            header["number"].as_str()?.parse::<U256>().ok()?.try_into().ok()
        };
        let finalized = number_of("finalized")?;
        Some(Finality { finalized, safe: number_of("safe").unwrap_or(0).max(finalized) })
    }
}

impl Database {
    /// Stores the two block numbers if they have changed. It skips an empty index, and one of
    /// format 1, which has no place for them.
    pub(super) fn store_finality(&self, node_tags: Finality) -> Result<()> {
        let snapshot = self.snapshot()?;
        let has_room = snapshot.meta.format != Format::One && snapshot.head().is_some();
        if !has_room || Finality::load(&snapshot.txn)? == Some(node_tags) {
            return Ok(());
        }
        drop(snapshot);
        self.write(|writer| node_tags.store(&mut writer.txn))
    }
}
