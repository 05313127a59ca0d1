//! The JSON-RPC node that an audit compares the index with.
//!
//! It supplies the state root of one block, and on request the values after that block. All its
//! answers must be about the same block, even if a reorg happens during the audit. So values are
//! requested by block hash, and if the node does not support that, the hash is checked again at the
//! end.

use std::cell::Cell as Flag;
use std::time::Duration;

use alloy_primitives::{Address, B256, keccak256};
use serde_json::{Value, json};

use crate::dump::reply::Cell;
use crate::rpc::node::{Node, NodeSettings, Reason, Request, TRIES_IN_FINITE_JOB, value_request};
use crate::schema::encoding::Word;
use crate::types::is_placeholder_root;
use crate::{Field, Progress, Result, Snapshot, Subject};

/// How long to wait for one reply. A longer wait tolerates a slower node, but notices a dead one
/// later.
const TIMEOUT: Duration = Duration::from_secs(60);

/// A connection to a node, for reading the state after one block.
pub(super) struct ReferenceNode<'a> {
    node: Node<'a>,
    pub block: u64,
    /// The hash that the node gave for `block` when the audit began.
    hash: B256,
    /// The state root in the node's header. It is `None` if the header has none, or only a
    /// placeholder such as zero.
    pub root: Option<B256>,
    /// The block's miner and withdrawal recipients, sorted. Traces omit those payments, so the
    /// index may never have seen these accounts.
    pub paid: Vec<Address>,
    /// Whether requests name the block by its hash. They fall back to its number if the node
    /// refuses that. The number is the second choice, because behind a load balancer it can mean
    /// blocks of different forks.
    asks_by_hash: Flag<bool>,
}

/// Wraps a JSON string for the parsers of `dump`. Any other JSON value counts as null.
fn cell(value: &Value) -> Cell<'_> {
    value.as_str().map_or(Cell::Null, |text| Cell::Text(text.as_bytes()))
}

/// Fetches a block, and returns its hash and the node's whole reply.
fn header(node: &Node<'_>, block: u64) -> Result<(B256, Value)> {
    const METHOD: &str = "eth_getBlockByNumber";
    let answer = node.call(&(METHOD, json!([format!("{block:#x}"), false])))?;
    let answer = answer.ok_or_else(|| node.error(format!("it does not have block {block}")))?;
    let read = || {
        let header: Value = serde_json::from_str(answer.get())?;
        Ok((cell(&header["hash"]).hex("hash")?, header))
    };
    node.parse_reply(METHOD, read())
}

impl<'a> ReferenceNode<'a> {
    /// Connects to the node and fetches the header of `block`. Fails if the node's chain id, or its
    /// hash of that block, differs from the index's.
    pub fn of(snapshot: &Snapshot, block: u64, url: &str, progress: &'a Progress) -> Result<Self> {
        let node = Node::new(
            url,
            NodeSettings {
                timeout: TIMEOUT,
                connections: 1,
                tries: Some(TRIES_IN_FINITE_JOB),
                stop: progress.stop_flag(),
                on_retry: Box::new(|_, _| {}),
            },
        )?;
        if snapshot.meta.chain_id.is_some() {
            node.chain_id(snapshot.meta.chain_id)?;
        }
        let (hash, header) = header(&node, block)?;
        node.require_same_fork(block, snapshot.header(block)?.hash, Some(hash))?;
        let root = cell(&header["stateRoot"]).optional(|cell| cell.hex("state root"));
        let root = node
            .parse_reply("eth_getBlockByNumber", root)?
            .filter(|root| !is_placeholder_root(root));
        let withdrawals = header["withdrawals"].as_array().into_iter().flatten();
        let paid = withdrawals.map(|paid| &paid["address"]).chain([&header["miner"]]);
        let mut paid: Vec<_> = paid.filter_map(|address| cell(address).address().ok()).collect();
        paid.sort();
        paid.dedup();
        Ok(Self { node, block, hash, root, paid, asks_by_hash: true.into() })
    }

    fn request(&self, (subject, field): (Subject, Field)) -> Request {
        let block = match self.asks_by_hash.get() {
            true => json!({"blockHash": self.hash.to_string()}),
            false => json!(format!("{:#x}", self.block)),
        };
        value_request(subject, field, block)
    }

    /// Fetches the node's value for each of `wanted`, in the same order. Code is returned as its
    /// hash.
    pub fn values(&self, wanted: &[(Subject, Field)]) -> Result<Vec<Word>> {
        let requests: Vec<Request> = wanted.iter().map(|wanted| self.request(*wanted)).collect();
        let answers = match self.node.try_call_all(&requests)? {
            Ok(answers) => answers,
            Err(refusal) if refusal.reason == Reason::NoState => {
                return Err(self.node.error(format!(
                    "it no longer has the state of block {}; ask an archive node, or audit a newer block ({refusal})",
                    self.block
                )));
            }
            // The node may not accept a block hash, so try once more by number.
            Err(_) if self.asks_by_hash.replace(false) => return self.values(wanted),
            Err(refusal) => return Err(self.node.error(refusal)),
        };
        let replies = wanted.iter().zip(&requests).zip(&answers);
        replies
            .map(|(((_, field), (method, _)), answer)| {
                let bytes = self.node.value(method, *field, answer)?;
                Ok(if *field == Field::Code { keccak256(bytes) } else { Word::from_slice(&bytes) })
            })
            .collect()
    }

    /// Call this after the last request. If values were requested by number, it fails unless that
    /// number still means the same block.
    pub fn confirm(&self) -> Result<()> {
        if self.asks_by_hash.get() || header(&self.node, self.block)?.0 == self.hash {
            return Ok(());
        }
        Err(self.node.error(format!("a reorg replaced block {} during the audit", self.block)))
    }
}
