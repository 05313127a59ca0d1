//! Forwards requests for what the index does not hold, such as transactions and logs, to the node
//! of `--fill-from`.
//!
//! Only a fixed set of methods is forwarded, and each of them only reads, so no client can send or
//! sign through the server. A tag such as `latest` is first replaced by the index's block for it,
//! so that a client sees one chain with one head. `block.rs` and `fees.rs` also use this module
//! where the node's answer is better than the index's.

use serde_json::Value;
use serde_json::value::RawValue;

use super::error::RpcError;
use super::methods::Method;
use super::params::RpcCall;
use super::{Answer, MAX_RESPONSE};

/// Builds rows of the method table for methods that are always forwarded. Each has its name, its
/// number of parameters, and the position of its block parameter, if it has one.
macro_rules! forwarded_methods {
    ($(($name:literal, $count:literal, $block:expr)),* $(,)?) => {
        [$(($name, $count, |call| ask(call, $name, $block))),*]
    };
}

/// The methods that the server offers only if it has a node.
pub(super) const METHODS: [(&str, usize, Method); 14] = forwarded_methods![
    ("eth_getTransactionByHash", 1, None),
    ("eth_getRawTransactionByHash", 1, None),
    ("eth_getTransactionByBlockHashAndIndex", 2, None),
    ("eth_getTransactionByBlockNumberAndIndex", 2, Some(0)),
    ("eth_getBlockTransactionCountByHash", 1, None),
    ("eth_getBlockTransactionCountByNumber", 1, Some(0)),
    ("eth_getTransactionReceipt", 1, None),
    ("eth_getBlockReceipts", 1, Some(0)),
    ("eth_getUncleByBlockHashAndIndex", 2, None),
    ("eth_getUncleByBlockNumberAndIndex", 2, Some(0)),
    ("eth_getUncleCountByBlockHash", 1, None),
    ("eth_getUncleCountByBlockNumber", 1, Some(0)),
    ("eth_getLogs", 1, Some(0)),
    ("eth_blobBaseFee", 0, None),
];

/// Replaces a tag that moves with the head, or a null, by the index's block number for it.
/// `earliest` is left to the node, which may have blocks and logs from before the index.
fn resolve_tag(call: &RpcCall<'_>, block: &mut Value) -> Result<(), RpcError> {
    match block.as_str() {
        Some("latest" | "pending" | "safe" | "finalized") => {}
        _ if block.is_null() => {}
        _ => return Ok(()),
    }
    *block = format!("{:#x}", call.block(block)?).into();
    Ok(())
}

/// Forwards the call's parameters as a request for `method`, after checking that the node is on the
/// index's chain. The parameter at `block_place` is a block or a log filter, whose tags are
/// replaced.
pub(super) fn ask(call: &RpcCall<'_>, method: &'static str, block_place: Option<usize>) -> Answer {
    let fill = call.fill.ok_or_else(|| RpcError::unknown(format!("the answer to {method}")))?;
    let mut params = call.params.clone();
    match block_place.and_then(|place| params.get_mut(place)) {
        Some(filter @ Value::Object(_)) if method == "eth_getLogs" => {
            if filter["blockHash"].is_null() {
                resolve_tag(call, &mut filter["fromBlock"])?;
                resolve_tag(call, &mut filter["toBlock"])?;
            }
        }
        block => block.map_or(Ok(()), |block| resolve_tag(call, block))?,
    }
    fill.check(call.snapshot)?;
    match fill.node.relay(&(method, params.into()), MAX_RESPONSE.into())? {
        Ok(result) => Ok(result.unwrap_or_else(|| RawValue::NULL.to_owned())),
        Err((code, message)) => Err(RpcError::of_node(code, message)),
    }
}

/// Like [`ask`], for a method that has another answer to fall back on. Returns `None` if there is
/// no node, or if it fails or answers null.
pub(super) fn try_ask(
    call: &RpcCall<'_>,
    method: &'static str,
    block_place: Option<usize>,
) -> Option<Box<RawValue>> {
    ask(call, method, block_place).ok().filter(|result| result.get() != "null")
}
