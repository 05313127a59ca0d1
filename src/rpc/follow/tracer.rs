//! Gets a state diff for each transaction of a block, from the best tracer that the node has.
//!
//! It prefers geth's `prestateTracer` in diff mode, and falls back to the Parity-style `stateDiff`
//! only if the node lacks or forbids the first. It checks that the diffs belong to the transactions
//! that the header lists. Whether their contents are right is checked later, in `confirm.rs`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Event;
use super::error::{Attempt, FollowError, parse_reply};
use super::followed_node::{Capability, FollowedNode, UNKNOWN_FORM};
use super::header::NodeHeader;
use crate::dump::reply::Transaction;
use crate::rpc::node::{Reason, Refusal};

/// The least time that a node is allowed for tracing one transaction, however short the request
/// timeout is.
const SHORTEST_TRACE_SECONDS: u64 = 60;
/// The most time, which keeps a huge request timeout from becoming a duration that a node rejects.
const MAX_TRACE_SECONDS: u64 = 86_400;
/// The reasons with which a node refuses a tracer that it lacks, or does not offer to this caller.
const NO_TRACER: &[Reason] = &[Reason::Unsupported, Reason::Denied];

/// The result of `prestateTracer` for one transaction. Both members are missing if the node ignored
/// `diffMode`.
#[derive(Deserialize)]
struct PrestateDiff {
    pre: Option<Box<RawValue>>,
    post: Option<Box<RawValue>>,
}

/// One transaction's element in the reply of either tracer.
#[derive(Deserialize)]
struct TraceEntry {
    #[serde(rename = "stateDiff")]
    state_diff: Option<Box<RawValue>>,
    result: Option<PrestateDiff>,
    error: Option<Value>,
    #[serde(rename = "txHash", alias = "transactionHash")]
    hash: Option<String>,
}

/// One transaction's parsed diff.
pub(super) struct TracedTransaction {
    /// The transaction's hash, which not every node includes.
    hash: Option<String>,
    pub transaction: Transaction,
}

/// Requests traces, and remembers which tracers and forms of request the node supports.
#[derive(Default)]
pub(super) struct Tracer {
    /// The `timeout` option for tracing one transaction, such as `60s`. geth's default is only 5 s.
    time_limit: String,
    takes_time_limit: Capability,
    has_prestate: Capability,
    prestate_by_hash: Capability,
    state_diff_by_hash: Capability,
    /// Whether [`Event::UsingStateDiff`] has been reported, which happens only once.
    has_warned: AtomicBool,
}

impl Tracer {
    pub fn new(timeout: Duration) -> Self {
        let seconds = timeout.as_secs().clamp(SHORTEST_TRACE_SECONDS, MAX_TRACE_SECONDS);
        Self { time_limit: format!("{seconds}s"), ..Self::default() }
    }

    /// Returns the diffs of the block's transactions, in order. Extra diffs that belong to no
    /// transaction may follow them.
    ///
    /// `has_state_sync` says that the chain may end a block with a system transaction, whose diff
    /// may then be missing.
    pub fn trace(
        &self,
        source: &FollowedNode<'_>,
        header: &NodeHeader,
        has_state_sync: bool,
    ) -> Attempt<Vec<TracedTransaction>> {
        if header.transactions.is_empty() {
            return Ok(Vec::new());
        }
        let traced = self.with_either(source, header);
        if self.has_prestate.is_lacking() && !self.has_warned.swap(true, Ordering::Relaxed) {
            (source.report)(Event::UsingStateDiff);
        }
        let checked = traced.and_then(|traced| {
            let is_whole = is_of_block(&traced, &header.transactions)
                || lacks_only_state_sync(source, header, &traced, has_state_sync)?;
            // This happens if the block was requested by number, and the backend that answered lags
            // or is on another fork.
            let wrong =
                || Refusal::new(Reason::Other, "the trace does not match the block's transactions");
            Ok(is_whole.then_some(traced).ok_or_else(wrong)?)
        });
        checked.map_err(|follow_error| match follow_error {
            FollowError::Refused(Refusal { reason, cause }) => {
                let cause = format!("it does not trace block {}: {cause}", header.number);
                Refusal::new(reason, cause).into()
            }
            fatal => fatal,
        })
    }

    /// Whether the node lacks or forbids both tracers.
    pub fn is_missing(&self, source: &FollowedNode<'_>, header: &NodeHeader) -> bool {
        let outcome = self.with_either(source, header);
        matches!(outcome, Err(FollowError::Refused(refusal)) if NO_TRACER.contains(&refusal.reason))
    }

    /// Traces with `prestateTracer`, or with `stateDiff` if the node lacks that.
    fn with_either(
        &self,
        source: &FollowedNode<'_>,
        header: &NodeHeader,
    ) -> Attempt<Vec<TracedTransaction>> {
        let (prestate, state_diff) =
            (|| self.prestate(source, header), || self.state_diff(source, header));
        self.has_prestate.prefer(NO_TRACER, prestate, state_diff)
    }

    fn prestate(
        &self,
        source: &FollowedNode<'_>,
        header: &NodeHeader,
    ) -> Attempt<Vec<TracedTransaction>> {
        let plain = json!({"tracer": "prestateTracer", "tracerConfig": {"diffMode": true}});
        let mut with_time_limit = plain.clone();
        with_time_limit["timeout"] = self.time_limit.as_str().into();
        let ask = |method, block: String| {
            self.takes_time_limit.prefer(
                UNKNOWN_FORM,
                || read(source, method, json!([block, with_time_limit])),
                || read(source, method, json!([block, plain])),
            )
        };
        self.prestate_by_hash.prefer(
            UNKNOWN_FORM,
            || ask("debug_traceBlockByHash", header.hash.to_string()),
            || ask("debug_traceBlockByNumber", source.by_number(header.number)),
        )
    }

    fn state_diff(
        &self,
        source: &FollowedNode<'_>,
        header: &NodeHeader,
    ) -> Attempt<Vec<TracedTransaction>> {
        let ask =
            |block| read(source, "trace_replayBlockTransactions", json!([block, ["stateDiff"]]));
        let by_number = || ask(source.by_number(header.number));
        if !source.node.honours_block_hashes()? {
            return by_number();
        }
        self.state_diff_by_hash.prefer(UNKNOWN_FORM, || ask(header.hash.to_string()), by_number)
    }
}

/// Sends one trace request, and parses each element of the reply.
fn read(
    source: &FollowedNode<'_>,
    method: &'static str,
    params: Value,
) -> Attempt<Vec<TracedTransaction>> {
    let result = source.ask_of_block(&(method, params))?;
    let entries: Vec<TraceEntry> = parse_reply(method, || Ok(serde_json::from_str(result.get())?))?;
    let read_entry = |entry: TraceEntry| {
        let transaction = match (entry.error, entry.state_diff, entry.result) {
            (Some(error), ..) => {
                let Refusal { reason, cause } = Refusal::of(200, Some(&error));
                return Err(
                    Refusal::new(reason, format!("a transaction's trace failed: {cause}")).into()
                );
            }
            (_, Some(diff), _) => Transaction::of_state_diff(diff.get().as_bytes()),
            (_, _, Some(PrestateDiff { pre: Some(pre), post: Some(post) })) => {
                Transaction::of_prestate(pre.get().as_bytes(), post.get().as_bytes())
            }
            (_, _, Some(_)) => {
                let cause = format!("{method}: its prestateTracer has no diff mode");
                return Err(Refusal::new(Reason::Unsupported, cause).into());
            }
            _ => {
                return Err(Refusal::new(
                    Reason::Other,
                    format!("{method}: a transaction's trace has no state diff"),
                )
                .into());
            }
        };
        Ok(TracedTransaction {
            hash: entry.hash,
            transaction: parse_reply(method, || transaction)?,
        })
    };
    entries.into_iter().map(read_entry).collect()
}

/// Whether `traced` begins with one diff for each of `hashes`. A diff without a hash matches any.
fn starts_with(traced: &[TracedTransaction], hashes: &[String]) -> bool {
    traced.len() >= hashes.len()
        && traced.iter().zip(hashes).all(|(traced, hash)| {
            traced.hash.as_ref().is_none_or(|own| own.eq_ignore_ascii_case(hash))
        })
}

fn is_zero(hex: &str) -> bool {
    hex.trim_start_matches(['0', 'x']).is_empty()
}

/// Whether `traced` covers exactly the transactions in `hashes`. Further diffs are allowed if their
/// hash is missing or zero, because Erigon may append one for the withdrawals.
fn is_of_block(traced: &[TracedTransaction], hashes: &[String]) -> bool {
    starts_with(traced, hashes)
        && traced[hashes.len()..].iter().all(|extra| extra.hash.as_deref().is_none_or(is_zero))
}

/// Whether the trace differs from the header only in a final state sync transaction.
///
/// Polygon's nodes list a state sync as the block's last transaction, but leave it out of the trace
/// or give it another hash there.
fn lacks_only_state_sync(
    source: &FollowedNode<'_>,
    header: &NodeHeader,
    traced: &[TracedTransaction],
    has_state_sync: bool,
) -> Attempt<bool> {
    let Some((last, others)) = header.transactions.split_last() else { return Ok(false) };
    if traced.len() > header.transactions.len() || !starts_with(traced, others) {
        return Ok(false);
    }
    if last.eq_ignore_ascii_case(&header.state_sync_hash()) {
        return Ok(true);
    }
    if !has_state_sync {
        return Ok(false);
    }
    // Since the Madhugiri fork, a state sync has an ordinary hash, but it still has no sender. If
    // the node cannot show the transaction, it is assumed to be a state sync.
    let transaction = match source.node.try_call(&("eth_getTransactionByHash", json!([last])))? {
        Err(refusal) if refusal.reason != Reason::Unsupported => return Err(refusal.into()),
        answer => answer.ok().flatten(),
    };
    let transaction = transaction.and_then(|json| serde_json::from_str::<Value>(json.get()).ok());
    Ok(transaction.is_none_or(|transaction| transaction["from"].as_str().is_none_or(is_zero)))
}
