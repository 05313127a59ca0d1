//! Gets one block from a node: its trace, and what traces leave out.

use std::sync::OnceLock;

use alloy_primitives::{Address, B256, address};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::Event;
use crate::dump::cell::Cell;
use crate::dump::trace::Trace;
use crate::dump::{Fault, Reading};
use crate::rpc::node::{Node, Request};
use crate::schema::wire::word_of_u64;
use crate::{Block, Error, Result};

/// EIP-4788 and EIP-2935 keep their rings in these, and EIP-7002 and EIP-7251 their queues.
const BEACON_ROOTS: Address = address!("000F3df6D732807Ef1319fB7B8bB8522d0Beac02");
const BLOCK_HASHES: Address = address!("0000F90827F1C53a10cb7A02335B175320002935");
const REQUEST_QUEUES: [Address; 2] = [
    address!("00000961Ef480Eb55e80D19ad83579A64c007002"),
    address!("0000BBdDc7CE488642fb579F8B00f3a590007251"),
];
const RING_LENGTH: u64 = 8191;
/// A queue's excess, count, head and tail, which the system call after each block rewrites.
const QUEUE_SLOTS: u64 = 4;

#[derive(Deserialize)]
struct Withdrawal {
    address: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RawHeader {
    hash: String,
    parent_hash: String,
    timestamp: Box<RawValue>,
    miner: Option<String>,
    #[serde(default)]
    transactions: Vec<String>,
    uncles: Option<Vec<String>>,
    withdrawals: Option<Vec<Withdrawal>>,
    parent_beacon_block_root: Option<String>,
    requests_hash: Option<String>,
}

pub(super) struct NodeHeader {
    pub hash: B256,
    pub parent: B256,
    pub timestamp: u64,
    raw: RawHeader,
}

#[derive(Deserialize)]
struct Sides<'a> {
    #[serde(borrow)]
    pre: Option<&'a RawValue>,
    post: Option<&'a RawValue>,
}

/// One transaction, from either tracer.
#[derive(Deserialize)]
struct Traced<'a> {
    #[serde(borrow, rename = "stateDiff")]
    state_diff: Option<&'a RawValue>,
    result: Option<Sides<'a>>,
    error: Option<&'a RawValue>,
    #[serde(rename = "txHash", alias = "transactionHash")]
    hash: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Tracer {
    Prestate,
    StateDiff,
}

pub(super) struct Fetcher<'a> {
    pub node: Node<'a>,
    pub report: &'a (dyn Fn(Event) + Sync),
    /// The first that worked.
    tracer: OnceLock<Tracer>,
}

fn text(text: &str) -> Cell<'_> {
    Cell::Text(text.as_bytes())
}

fn cell(result: &Option<Box<RawValue>>) -> Cell<'_> {
    result.as_ref().map_or(Cell::Null, |raw| Cell::of_json(raw.get().as_bytes()))
}

fn quantity(number: u64) -> String {
    format!("{number:#x}")
}

impl<'a> Fetcher<'a> {
    pub fn new(node: Node<'a>, report: &'a (dyn Fn(Event) + Sync)) -> Self {
        Self { node, report, tracer: OnceLock::new() }
    }

    /// Blames the node for a reply that makes no sense.
    fn understand<T>(
        &self,
        what: impl std::fmt::Display,
        read: impl FnOnce() -> Reading<T>,
    ) -> Result<T> {
        read().map_err(|fault| match fault {
            Fault::Bad(cause) | Fault::Unrecognised(cause) => {
                self.node.error(format!("{what}: {cause}"))
            }
            Fault::Other(error) => error,
        })
    }

    pub fn number(&self, method: &'static str) -> Result<u64> {
        let result = self.node.call(&(method, json!([])))?;
        self.understand(method, || cell(&result).number("result"))
    }

    pub fn header(&self, number: u64) -> Result<Option<NodeHeader>> {
        let Some(result) =
            self.node.call(&("eth_getBlockByNumber", json!([quantity(number), false])))?
        else {
            return Ok(None);
        };
        self.understand(format_args!("block {number}"), || {
            let raw: RawHeader = serde_json::from_str(result.get())?;
            let timestamp = Cell::of_json(raw.timestamp.get().as_bytes()).number("timestamp")?;
            Ok(Some(NodeHeader {
                hash: text(&raw.hash).hex("hash")?,
                parent: text(&raw.parent_hash).hex("parent hash")?,
                timestamp,
                raw,
            }))
        })
    }

    /// `None` if the node does not have the block, or replaced it while it was being fetched.
    pub fn block(&self, number: u64) -> Result<Option<Block>> {
        let Some(header) = self.header(number)? else { return Ok(None) };
        let fetched = self.changes(number, &header);
        // Every request went by number, so a reorg in between would have mixed two blocks.
        if !matches!(fetched, Err(Error::Interrupted))
            && self.header(number)?.is_none_or(|now| now.hash != header.hash)
        {
            return Ok(None);
        }
        let mut block = fetched?;
        block.number = number;
        Ok(Some(block.hash(header.hash).parent_hash(header.parent).timestamp(header.timestamp)))
    }

    fn changes(&self, number: u64, header: &NodeHeader) -> Result<Block> {
        let what = format!("the trace of block {number}");
        let mut trace = Trace::default();
        let first_step = self.understand(&what, || trace.next_step())?;
        if !header.raw.transactions.is_empty() {
            let result = self.trace(number)?;
            self.understand(&what, || {
                add_transactions(&mut trace, &result, &header.raw.transactions)
            })?;
        }
        let last_step = self.understand(&what, || trace.next_step())?;

        // Asking for the value before as well tells a real change from a gap in earlier blocks.
        let untraced = self.untraced(number, header)?;
        let request = |(address, slot): &(Address, Option<u64>), block| match slot {
            Some(slot) => (
                "eth_getStorageAt",
                json!([format!("{address:#x}"), quantity(*slot), quantity(block)]),
            ),
            None => ("eth_getBalance", json!([format!("{address:#x}"), quantity(block)])),
        };
        let requests: Vec<Request> = untraced
            .iter()
            .flat_map(|wanted| [request(wanted, number - 1), request(wanted, number)])
            .collect();
        for ((address, slot), results) in
            untraced.into_iter().zip(self.node.call_all(&requests)?.chunks(2))
        {
            let (before, after) = self
                .understand(format_args!("{address:#x} at block {number}"), || {
                    Ok((cell(&results[0]).hex("value")?, cell(&results[1]).hex("value")?))
                })?;
            let block = &mut trace.block;
            match slot.map(word_of_u64) {
                None => {
                    block
                        .account_at(address, first_step)
                        .balance_from(before.into(), before.into());
                    block.account_at(address, last_step).balance(after.into());
                }
                // A chain may lack the contract. A queue, though, can be written and reset in one block.
                Some(_) if before == after && !block.mentions(address) => {}
                Some(slot) => {
                    block.account_at(address, first_step).storage_from(slot, before, before);
                    block.account_at(address, last_step).storage(slot, after);
                }
            }
        }
        Ok(trace.block)
    }

    fn trace(&self, number: u64) -> Result<Box<RawValue>> {
        let request = |tracer| match tracer {
            Tracer::Prestate => (
                "debug_traceBlockByNumber",
                json!([quantity(number), {"tracer": "prestateTracer", "tracerConfig": {"diffMode": true}}]),
            ),
            Tracer::StateDiff => {
                ("trace_replayBlockTransactions", json!([quantity(number), ["stateDiff"]]))
            }
        };
        let mut refusals = Vec::new();
        let chosen = self.tracer.get().copied();
        for tracer in [Tracer::Prestate, Tracer::StateDiff]
            .into_iter()
            .filter(|tracer| chosen.is_none_or(|chosen| chosen == *tracer))
        {
            match self.node.try_call(&request(tracer))? {
                Ok(Some(result)) => {
                    if self.tracer.set(tracer).is_ok() && tracer == Tracer::StateDiff {
                        (self.report)(Event::UsingStateDiff);
                    }
                    return Ok(result);
                }
                Ok(None) => refusals.push(format!("{}: null", request(tracer).0)),
                Err(refusal) => refusals.push(refusal.cause),
            }
        }
        Err(self.node.error(format!("it does not trace block {number}: {}", refusals.join("; "))))
    }

    /// The balances and slots that a block may change outside its transactions.
    fn untraced(&self, number: u64, header: &NodeHeader) -> Result<Vec<(Address, Option<u64>)>> {
        let raw = &header.raw;
        let mut paid: Vec<String> = raw
            .miner
            .iter()
            .chain(raw.withdrawals.iter().flatten().map(|withdrawal| &withdrawal.address))
            .cloned()
            .collect();
        for index in 0..raw.uncles.as_ref().map_or(0, Vec::len) {
            let uncle = self.node.call(&(
                "eth_getUncleByBlockNumberAndIndex",
                json!([quantity(number), quantity(index as u64)]),
            ))?;
            let miner = uncle.and_then(|uncle| {
                Some(
                    serde_json::from_str::<serde_json::Value>(uncle.get()).ok()?["miner"]
                        .as_str()?
                        .to_owned(),
                )
            });
            paid.push(miner.ok_or_else(|| {
                self.node.error(format!("it does not have uncle {index} of block {number}"))
            })?);
        }
        let mut untraced = self.understand(format_args!("block {number}"), || {
            paid.iter()
                .map(|address| Ok((text(address).address()?, None)))
                .collect::<Reading<Vec<_>>>()
        })?;
        if raw.parent_beacon_block_root.is_some() {
            untraced.extend(
                [0, RING_LENGTH]
                    .map(|half| (BEACON_ROOTS, Some(header.timestamp % RING_LENGTH + half))),
            );
        }
        if raw.requests_hash.is_some() {
            untraced.push((BLOCK_HASHES, Some((number - 1) % RING_LENGTH)));
            untraced.extend(
                REQUEST_QUEUES
                    .into_iter()
                    .flat_map(|queue| (0..QUEUE_SLOTS).map(move |slot| (queue, Some(slot)))),
            );
        }
        untraced.sort_unstable();
        untraced.dedup();
        Ok(untraced)
    }
}

fn add_transactions(trace: &mut Trace, result: &RawValue, hashes: &[String]) -> Reading<()> {
    let traced: Vec<Traced<'_>> = serde_json::from_str(result.get())?;
    // Erigon may append an entry for withdrawals.
    let is_of_block = traced.len() >= hashes.len()
        && traced.iter().zip(hashes).all(|(traced, hash)| {
            traced.hash.as_ref().is_none_or(|own| own.eq_ignore_ascii_case(hash))
        });
    if !is_of_block {
        return Err("it does not have the block's transactions".into());
    }
    traced.into_iter().try_for_each(|traced| match traced {
        Traced { error: Some(error), .. } => {
            Err(format!("a transaction's trace failed: {error}").into())
        }
        Traced { state_diff: Some(diff), .. } => trace.add_state_diff(diff.get().as_bytes()),
        Traced { result: Some(Sides { pre: Some(pre), post: Some(post) }), .. } => {
            trace.add_prestate(pre.get().as_bytes(), post.get().as_bytes())
        }
        _ => Err("it has neither a stateDiff nor prestateTracer's diff mode".into()),
    })
}
