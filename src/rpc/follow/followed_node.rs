//! The follower's requests to its node, and what it has learned about the forms of request that the
//! node supports.
//!
//! Requests name a block by hash where possible, because behind a load balancer a number can mean a
//! block of another fork. Not every node accepts hashes, and no method lists what a node supports.
//! So each [`Capability`] is discovered by trying the better form first. Once a request has had to
//! use a number, `fetch.rs` reads each block's header a second time to rule out a reorg in between.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use alloy_primitives::{Address, B256};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::Event;
use super::error::{Attempt, FollowError, parse_reply};
use super::header::{NodeHeader, cell};
use crate::rpc::node::{Answer, Node, Reason, Refusal, Request};

/// Whether the node supports some preferred form of request. It starts as undecided, and the first
/// decision holds for as long as the follower runs.
#[derive(Default)]
pub(super) struct Capability(OnceLock<bool>);

impl Capability {
    /// Whether the node is known not to support it.
    pub fn is_lacking(&self) -> bool {
        self.0.get() == Some(&false)
    }

    /// Makes a request in the `better` form if the node supports that, and otherwise in the `plain`
    /// form.
    ///
    /// One success of `better` proves support, after which its refusals are ordinary errors. The
    /// opposite decision is just as permanent, so it needs more evidence: `better` is refused for
    /// one of `reasons`, `plain` then succeeds, and `better` is refused again.
    pub fn prefer<T>(
        &self,
        reasons: &[Reason],
        better: impl Fn() -> Attempt<T>,
        plain: impl Fn() -> Attempt<T>,
    ) -> Attempt<T> {
        if self.is_lacking() {
            return plain();
        }
        let better = || better().inspect(|_| _ = self.0.set(true));
        let is_lack =
            |refusal: &Refusal| reasons.contains(&refusal.reason) && self.0.get() != Some(&true);
        let first = match better() {
            Err(FollowError::Refused(refusal)) if is_lack(&refusal) => refusal,
            outcome => return outcome,
        };
        // If both forms fail, nothing is decided. If both are unsupported, the message names both.
        let outcome = plain().map_err(|follow_error| match follow_error {
            FollowError::Refused(second) if first.reason == Reason::Unsupported => {
                let is_different = second.reason == first.reason && second.cause != first.cause;
                let cause = if is_different { format!("{first}; {second}") } else { second.cause };
                Refusal::new(second.reason, cause).into()
            }
            follow_error => follow_error,
        })?;
        // Try once more, since the first refusal may have been temporary, or have come from just
        // one backend among several.
        match better() {
            Err(FollowError::Refused(refusal)) if is_lack(&refusal) => {}
            outcome => return outcome,
        }
        _ = self.0.set(false);
        Ok(outcome)
    }
}

/// The reasons with which a node may refuse a form of request that it does not know.
pub(super) const UNKNOWN_FORM: &[Reason] =
    &[Reason::Unsupported, Reason::BadParams, Reason::Denied, Reason::NotRpc, Reason::Other];

/// Whether a value is from before a block (its parent's state) or after it (its own state).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Side {
    Before,
    After,
}

/// The client for the node that is followed. The threads that fetch blocks share it.
pub(super) struct FollowedNode<'a> {
    pub node: Node<'a>,
    /// Passes an event to the caller of `follow`.
    pub report: &'a (dyn Fn(Event) + Sync),
    /// Whether state can be requested with an EIP-1898 block hash.
    state_by_hash: Capability,
    uncles_by_hash: Capability,
    /// Set, and never cleared, once [`Self::by_number`] has been used.
    has_used_numbers: AtomicBool,
}

/// Formats a number as a JSON-RPC quantity.
pub(super) fn quantity(number: u64) -> String {
    format!("{number:#x}")
}

impl<'a> FollowedNode<'a> {
    pub fn new(node: Node<'a>, report: &'a (dyn Fn(Event) + Sync)) -> Self {
        Self {
            node,
            report,
            state_by_hash: Capability::default(),
            uncles_by_hash: Capability::default(),
            has_used_numbers: false.into(),
        }
    }

    pub fn ask(&self, request: &Request) -> Attempt<Answer> {
        Ok(self.node.try_call(request)??)
    }

    /// Sends a request whose result is `null` only if the node lacks the block, and turns that
    /// `null` into a refusal.
    pub fn ask_of_block(&self, request: &Request) -> Attempt<Box<RawValue>> {
        let missing = || format!("{}: the node does not have the block", request.0);
        Ok(self.ask(request)?.ok_or_else(|| Refusal::new(Reason::NoBlock, missing()))?)
    }

    /// Formats a block's number as a parameter, and records that a request has named a block by
    /// number. The answer to such a request has to be checked against a reorg.
    pub fn by_number(&self, number: u64) -> String {
        self.has_used_numbers.store(true, Ordering::Relaxed);
        quantity(number)
    }

    pub fn has_used_numbers(&self) -> bool {
        self.has_used_numbers.load(Ordering::Relaxed)
    }

    /// Calls a method that takes no parameters and returns a quantity.
    pub fn number(&self, method: &'static str) -> Attempt<u64> {
        let result = self.ask(&(method, json!([])))?;
        parse_reply(method, || cell(result.as_deref().unwrap_or(RawValue::NULL)).number("result"))
    }

    /// Returns the header that the node has at this height, or `None` if it has no such block.
    pub fn header(&self, number: u64) -> Attempt<Option<NodeHeader>> {
        let result = self.ask(&("eth_getBlockByNumber", json!([quantity(number), false])))?;
        parse_reply(format_args!("block {number}"), || {
            result.map(|json| NodeHeader::parse(number, &json)).transpose()
        })
    }

    /// Finds the first block whose timestamp is at least `timestamp`.
    ///
    /// It steps back from the head in doubling strides until it passes that time, and then bisects.
    /// A plain bisection of the whole chain would ask for very old headers, which the node may have
    /// dropped.
    pub fn first_block_since(&self, timestamp: u64) -> Attempt<u64> {
        let is_since = |block: u64| -> Attempt<bool> {
            let missing =
                || Refusal::new(Reason::NoState, format!("it does not have block {block}"));
            Ok(self.header(block)?.ok_or_else(missing)?.timestamp >= timestamp)
        };
        let (mut since, mut stride) = (self.number("eth_blockNumber")?, 1_u64);
        if !is_since(since)? {
            let cause = format!("its newest block, {since}, is older than the time to start from");
            return Err(self.node.error(cause).into());
        }
        // `since` is the oldest block known to be late enough, and `before` is the newest one known
        // to be too early.
        let mut before = None;
        while since > before.map_or(0, |block| block + 1) {
            let probe =
                before.map_or(since.saturating_sub(stride), |block: u64| block.midpoint(since));
            match is_since(probe)? {
                true => (since, stride) = (probe, stride.saturating_mul(2)),
                false => before = Some(probe),
            }
        }
        Ok(since)
    }

    /// The header of one of a block's uncles.
    pub fn uncle(&self, (number, hash): (u64, B256), index: u64) -> Attempt<Box<RawValue>> {
        let ask = |method, block| self.ask_of_block(&(method, json!([block, quantity(index)])));
        self.uncles_by_hash.prefer(
            UNKNOWN_FORM,
            || ask("eth_getUncleByBlockHashAndIndex", hash.to_string()),
            || ask("eth_getUncleByBlockNumberAndIndex", self.by_number(number)),
        )
    }

    pub fn uncle_miner(&self, header: &NodeHeader, index: u64) -> Attempt<Address> {
        #[derive(Deserialize)]
        struct Uncle {
            miner: Box<RawValue>,
        }
        let uncle = self.uncle((header.number, header.hash), index)?;
        parse_reply(format_args!("uncle {index} of block {}", header.number), || {
            cell(&serde_json::from_str::<Uncle>(uncle.get())?.miner).address()
        })
    }

    /// Requests state values from before or after the block of `header`, and returns the answers in
    /// order. Each request in `asks` lacks its last parameter, the block, which this adds.
    pub fn state(&self, header: &NodeHeader, asks: &[(Request, Side)]) -> Attempt<Vec<Answer>> {
        let ask = |before: serde_json::Value, after: serde_json::Value| {
            let complete = |((method, params), side): &(Request, Side)| {
                let block = if *side == Side::Before { &before } else { &after };
                let params = params.as_array().into_iter().flatten().chain([block]);
                (*method, params.cloned().collect())
            };
            Ok(self.node.try_call_all(&asks.iter().map(complete).collect::<Vec<_>>())??)
        };
        let by_number =
            || ask(self.by_number(header.number - 1).into(), self.by_number(header.number).into());
        if asks.is_empty() {
            return Ok(Vec::new());
        }
        if !self.node.honours_block_hashes()? {
            return by_number();
        }
        let [parent, own] =
            [header.parent, header.hash].map(|hash| json!({"blockHash": hash.to_string()}));
        self.state_by_hash.prefer(UNKNOWN_FORM, || ask(parent.clone(), own.clone()), by_number)
    }
}
