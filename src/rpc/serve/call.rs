//! The methods that run an EVM message on historical state: `eth_call`, `eth_estimateGas` and
//! `blockseek_callHistory`.
//!
//! `call/message.rs` parses the message and its overrides, and the `archive` module runs it. If
//! that had to assume the block's fork, the fork is noted for the response's header.

mod message;

use serde_json::{Value, json};

use super::blockseek_methods::NamedParams;
use super::error::RpcError;
use super::params::RpcCall;
use super::{Answer, answer};
use crate::archive::{Called, Ending};

/// A page of `blockseek_callHistory` ends early once its results exceed this many bytes. That keeps
/// large results from pushing the response over its size limit.
const PAGE_BYTES: usize = 4 << 20;

pub(super) fn call(call: &RpcCall<'_>) -> Answer {
    let message = message::read(call, &call[2], &call[3])?;
    let called = call.archive.call(&message, call.block(&call[1])?)?;
    call.client.note_assumed_fork(called.assumed_fork);
    answer(called.output().ok_or_else(|| RpcError::of_call(&called))?.to_string())
}

pub(super) fn estimate_gas(call: &RpcCall<'_>) -> Answer {
    let message = message::read(call, &call[2], &call[3])?;
    let called = call.archive.estimate_gas(&message, call.block(&call[1])?)?;
    call.client.note_assumed_fork(called.assumed_fork);
    called.output().ok_or_else(|| RpcError::of_call(&called))?;
    answer(format!("{:#x}", called.gas_used))
}

/// `blockseek_callHistory`, which gives one page of a message's results over a range of blocks.
/// `next` is the block at which the following page starts.
pub(super) fn history(call: &RpcCall<'_>) -> Answer {
    let options = NamedParams::after(call, 1, &["from", "to", "limit", "overrides"])?;
    let message = message::read(call, options.raw("overrides"), &Value::Null)?;
    let (bound, limit) = (|name| options.get(name, |block| call.block(block)), options.limit()?);
    let first = bound("from")?.unwrap_or(call.snapshot.meta.span()?.oldest.into());
    let (mut results, mut next, mut bytes) = (Vec::<Called>::new(), None, 0);
    for called in call.archive.call_history(&message, first..=bound("to")?.unwrap_or(u64::MAX))? {
        let called = called?;
        if results.len() == limit || bytes > PAGE_BYTES {
            next = Some(called.block);
            break;
        }
        if let Ending::Returned(data) | Ending::Reverted(data) = &called.ending {
            bytes += data.len();
        }
        results.push(called);
    }
    let assumed = results.iter().find_map(|called| called.assumed_fork);
    call.client.note_assumed_fork(assumed);
    answer(json!({"results": results, "next": next, "assumedFork": assumed}))
}
