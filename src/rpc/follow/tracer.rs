//! Gets the trace of a block's transactions, from the best tracer that the node has.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Event;
use super::error::{Attempt, FollowError, understand};
use super::followed_node::{Ability, FollowedNode, UNKNOWN_FORM};
use super::header::NodeHeader;
use crate::dump::reply::Transaction;
use crate::rpc::node::{Reason, Refusal};

/// How a node turns down a tracer that it lacks, or keeps from this caller.
const NO_TRACER: &[Reason] = &[Reason::Unsupported, Reason::Denied];

#[derive(Deserialize)]
struct Sides {
    pre: Option<Box<RawValue>>,
    post: Option<Box<RawValue>>,
}

/// One transaction, from either tracer.
#[derive(Deserialize)]
struct Entry {
    #[serde(rename = "stateDiff")]
    state_diff: Option<Box<RawValue>>,
    result: Option<Sides>,
    error: Option<Value>,
    #[serde(rename = "txHash", alias = "transactionHash")]
    hash: Option<String>,
}

pub(super) struct Traced {
    hash: Option<String>,
    pub transaction: Transaction,
}

#[derive(Default)]
pub(super) struct Tracer {
    /// For one transaction. geth would allow it 5 s.
    time_limit: String,
    takes_time_limit: Ability,
    has_prestate: Ability,
    prestate_by_hash: Ability,
    state_diff_by_hash: Ability,
    has_warned: AtomicBool,
}

impl Tracer {
    pub fn new(timeout: Duration) -> Self {
        Self { time_limit: format!("{}s", timeout.as_secs().clamp(60, 86_400)), ..Self::default() }
    }

    /// `has_state_sync` allows for a last transaction that the chain itself made up.
    pub fn trace(
        &self,
        source: &FollowedNode<'_>,
        header: &NodeHeader,
        has_state_sync: bool,
    ) -> Attempt<Vec<Traced>> {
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
            // By number, a backend that lags or is on another fork answers so.
            let wrong = || Refusal::new(Reason::Other, "the trace is not of its transactions");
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

    fn with_either(&self, source: &FollowedNode<'_>, header: &NodeHeader) -> Attempt<Vec<Traced>> {
        let (prestate, state_diff) =
            (|| self.prestate(source, header), || self.state_diff(source, header));
        self.has_prestate.prefer(NO_TRACER, prestate, state_diff)
    }

    fn prestate(&self, source: &FollowedNode<'_>, header: &NodeHeader) -> Attempt<Vec<Traced>> {
        let plain = json!({"tracer": "prestateTracer", "tracerConfig": {"diffMode": true}});
        let mut patient = plain.clone();
        patient["timeout"] = self.time_limit.as_str().into();
        let ask = |method, block: String| {
            self.takes_time_limit.prefer(
                UNKNOWN_FORM,
                || read(source, method, json!([block, patient])),
                || read(source, method, json!([block, plain])),
            )
        };
        self.prestate_by_hash.prefer(
            UNKNOWN_FORM,
            || ask("debug_traceBlockByHash", header.hash.to_string()),
            || ask("debug_traceBlockByNumber", source.by_number(header.number)),
        )
    }

    fn state_diff(&self, source: &FollowedNode<'_>, header: &NodeHeader) -> Attempt<Vec<Traced>> {
        let ask =
            |block| read(source, "trace_replayBlockTransactions", json!([block, ["stateDiff"]]));
        let by_number = || ask(source.by_number(header.number));
        if !source.heeds_hashes()? {
            return by_number();
        }
        self.state_diff_by_hash.prefer(UNKNOWN_FORM, || ask(header.hash.to_string()), by_number)
    }
}

fn read(source: &FollowedNode<'_>, method: &'static str, params: Value) -> Attempt<Vec<Traced>> {
    let result = source.ask_of_block(&(method, params))?;
    let entries: Vec<Entry> = understand(method, || Ok(serde_json::from_str(result.get())?))?;
    let read_entry = |entry: Entry| {
        let transaction = match (entry.error, entry.state_diff, entry.result) {
            (Some(error), ..) => {
                let Refusal { reason, cause } = Refusal::of(200, Some(&error));
                return Err(
                    Refusal::new(reason, format!("a transaction's trace failed: {cause}")).into()
                );
            }
            (_, Some(diff), _) => Transaction::of_state_diff(diff.get().as_bytes()),
            (_, _, Some(Sides { pre: Some(pre), post: Some(post) })) => {
                Transaction::of_prestate(pre.get().as_bytes(), post.get().as_bytes())
            }
            (_, _, Some(_)) => {
                let cause = format!("{method}: its prestateTracer has no diff mode");
                return Err(Refusal::new(Reason::Unsupported, cause).into());
            }
            _ => {
                return Err(
                    Refusal::new(Reason::Other, format!("{method}: an entry has no diff")).into()
                );
            }
        };
        Ok(Traced { hash: entry.hash, transaction: understand(method, || transaction)? })
    };
    entries.into_iter().map(read_entry).collect()
}

fn starts_with(traced: &[Traced], hashes: &[String]) -> bool {
    traced.len() >= hashes.len()
        && traced.iter().zip(hashes).all(|(traced, hash)| {
            traced.hash.as_ref().is_none_or(|own| own.eq_ignore_ascii_case(hash))
        })
}

fn is_zero(hex: &str) -> bool {
    hex.trim_start_matches(['0', 'x']).is_empty()
}

/// Erigon may append an entry for withdrawals, which has no hash.
fn is_of_block(traced: &[Traced], hashes: &[String]) -> bool {
    starts_with(traced, hashes)
        && traced[hashes.len()..].iter().all(|extra| extra.hash.as_deref().is_none_or(is_zero))
}

/// Polygon's nodes list a state sync as the last transaction, but leave it out of the trace, or
/// give it another hash there.
fn lacks_only_state_sync(
    source: &FollowedNode<'_>,
    header: &NodeHeader,
    traced: &[Traced],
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
    // Since the Madhugiri fork it has an ordinary hash, but still no sender.
    let transaction = match source.node.try_call(&("eth_getTransactionByHash", json!([last])))? {
        Err(refusal) if refusal.reason != Reason::Unsupported => return Err(refusal.into()),
        answer => answer.ok().flatten(),
    };
    let transaction = transaction.and_then(|json| serde_json::from_str::<Value>(json.get()).ok());
    Ok(transaction.is_none_or(|transaction| transaction["from"].as_str().is_none_or(is_zero)))
}
