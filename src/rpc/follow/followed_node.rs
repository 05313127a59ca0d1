//! The node being followed, and the ways of asking that it turns out to know.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};

use alloy_primitives::{Address, B256, keccak256};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::Event;
use super::error::{Attempt, FollowError, understand};
use super::header::{NodeHeader, cell};
use crate::rpc::node::{Answer, Node, Reason, Refusal, Request};

/// Whether the node can be asked in some better way. The first outcome holds for the run.
#[derive(Default)]
pub(super) struct Ability(OnceLock<bool>);

impl Ability {
    pub fn is_lacking(&self) -> bool {
        self.0.get() == Some(&false)
    }

    /// Takes the `better` way, unless the node refuses it for one of `reasons` and yet takes the
    /// `plain` one.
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
        let outcome = plain().map_err(|follow_error| match follow_error {
            FollowError::Refused(second) if first.reason == Reason::Unsupported => {
                let is_news = second.reason == first.reason && second.cause != first.cause;
                let cause = if is_news { format!("{first}; {second}") } else { second.cause };
                Refusal::new(second.reason, cause).into()
            }
            follow_error => follow_error,
        })?;
        // The refusal may have been a passing one, or of one backend among several.
        match better() {
            Err(FollowError::Refused(refusal)) if is_lack(&refusal) => {}
            outcome => return outcome,
        }
        _ = self.0.set(false);
        Ok(outcome)
    }
}

/// How a node may turn down a form of request that it does not know.
pub(super) const UNKNOWN_FORM: &[Reason] =
    &[Reason::Unsupported, Reason::BadParams, Reason::Denied, Reason::NotRpc, Reason::Other];

/// Which block's state: the parent's, or the block's own.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Side {
    Before,
    After,
}

pub(super) struct FollowedNode<'a> {
    pub node: Node<'a>,
    pub report: &'a (dyn Fn(Event) + Sync),
    heeds_hashes: Mutex<Option<bool>>,
    state_by_hash: Ability,
    uncles_by_hash: Ability,
    has_gone_by_number: AtomicBool,
}

pub(super) fn quantity(number: u64) -> String {
    format!("{number:#x}")
}

impl<'a> FollowedNode<'a> {
    pub fn new(node: Node<'a>, report: &'a (dyn Fn(Event) + Sync)) -> Self {
        Self {
            node,
            report,
            heeds_hashes: Mutex::default(),
            state_by_hash: Ability::default(),
            uncles_by_hash: Ability::default(),
            has_gone_by_number: false.into(),
        }
    }

    pub fn ask(&self, request: &Request) -> Attempt<Answer> {
        Ok(self.node.try_call(request)??)
    }

    /// For what is `null` only at a node that lacks the block.
    pub fn ask_of_block(&self, request: &Request) -> Attempt<Box<RawValue>> {
        let missing = || format!("{}: the node does not have the block", request.0);
        Ok(self.ask(request)?.ok_or_else(|| Refusal::new(Reason::NoBlock, missing()))?)
    }

    /// A block's number as a parameter. Every use of one has to be checked against a reorg.
    pub fn by_number(&self, number: u64) -> String {
        self.has_gone_by_number.store(true, Ordering::Relaxed);
        quantity(number)
    }

    pub fn has_gone_by_number(&self) -> bool {
        self.has_gone_by_number.load(Ordering::Relaxed)
    }

    /// Some nodes read any parameter that is no number as "latest". Only a hash that no block has
    /// gives them away.
    pub fn heeds_hashes(&self) -> Attempt<bool> {
        let mut known = self.heeds_hashes.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(heeds) = *known {
            return Ok(heeds);
        }
        let nowhere = json!({"blockHash": keccak256("no block").to_string()});
        let request = ("eth_getBalance", json!([Address::ZERO.to_string(), nowhere]));
        Ok(*known.insert(!self.node.has_result(&request)?))
    }

    pub fn number(&self, method: &'static str) -> Attempt<u64> {
        let result = self.ask(&(method, json!([])))?;
        understand(method, || cell(result.as_deref().unwrap_or(RawValue::NULL)).number("result"))
    }

    pub fn header(&self, number: u64) -> Attempt<Option<NodeHeader>> {
        let result = self.ask(&("eth_getBlockByNumber", json!([quantity(number), false])))?;
        understand(format_args!("block {number}"), || {
            result.map(|json| NodeHeader::parse(number, &json)).transpose()
        })
    }

    /// Steps back from the head in growing strides and then bisects, so that a node which has
    /// dropped its oldest headers is asked for none that is much older than the time.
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
        understand(format_args!("uncle {index} of block {}", header.number), || {
            cell(&serde_json::from_str::<Uncle>(uncle.get())?.miner).address()
        })
    }

    /// Makes requests that lack only their last parameter, the block.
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
        if !self.heeds_hashes()? {
            return by_number();
        }
        let [parent, own] =
            [header.parent, header.hash].map(|hash| json!({"blockHash": hash.to_string()}));
        self.state_by_hash.prefer(UNKNOWN_FORM, || ask(parent.clone(), own.clone()), by_number)
    }
}
