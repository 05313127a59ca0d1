//! A node, as a witness of the state after one block.

use std::cell::Cell as Flag;
use std::time::Duration;

use alloy_primitives::{Address, B256, keccak256};
use serde_json::{Value, json};

use crate::dump::reply::Cell;
use crate::rpc::node::{Node, Reason, Request, Settings, TRIES_WITH_AN_END, value_request};
use crate::schema::encoding::Word;
use crate::types::is_stand_in;
use crate::{Field, Progress, Result, Snapshot, Subject};

const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct ReferenceNode<'a> {
    node: Node<'a>,
    pub block: u64,
    hash: B256,
    /// `None` where the header has only a stand-in.
    pub root: Option<B256>,
    /// The block's miner and withdrawals, which traces omit, so the index may never have seen them.
    pub paid: Vec<Address>,
    /// Behind a balancer a number can mean another fork, so it is the second choice.
    asks_by_hash: Flag<bool>,
}

fn cell(value: &Value) -> Cell<'_> {
    value.as_str().map_or(Cell::Null, |text| Cell::Text(text.as_bytes()))
}

/// The block's hash, and all of its header.
fn header(node: &Node<'_>, block: u64) -> Result<(B256, Value)> {
    const METHOD: &str = "eth_getBlockByNumber";
    let answer = node.call(&(METHOD, json!([format!("{block:#x}"), false])))?;
    let answer = answer.ok_or_else(|| node.error(format!("it does not have block {block}")))?;
    let read = || {
        let header: Value = serde_json::from_str(answer.get())?;
        Ok((cell(&header["hash"]).hex("hash")?, header))
    };
    node.understand(METHOD, read())
}

impl<'a> ReferenceNode<'a> {
    /// Refuses a node of another chain, or on another fork.
    pub fn of(snapshot: &Snapshot, block: u64, url: &str, progress: &'a Progress) -> Result<Self> {
        let node = Node::new(
            url,
            Settings {
                timeout: TIMEOUT,
                connections: 1,
                tries: Some(TRIES_WITH_AN_END),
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
        let root = node.understand("eth_getBlockByNumber", root)?.filter(|root| !is_stand_in(root));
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

    /// The node's values, with code as its hash.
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

    /// Values that were asked for by number count only if the number still means the same block.
    pub fn confirm(&self) -> Result<()> {
        if self.asks_by_hash.get() || header(&self.node, self.block)?.0 == self.hash {
            return Ok(());
        }
        Err(self.node.error(format!("a reorg replaced block {} during the audit", self.block)))
    }
}
