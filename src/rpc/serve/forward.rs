//! Passes requests for what the index does not hold on to the node of `--fill-from`.
//!
//! Only the methods that this module names are passed on, and each of them only reads. A tag such as
//! `latest` is replaced by the index's block for it, so that a client sees one chain with one head.

use serde_json::Value;
use serde_json::value::RawValue;

use super::error::RpcError;
use super::methods::Method;
use super::params::Call;
use super::{Answer, LARGEST_RESPONSE};

/// Lists methods that are passed on whole, each with its number of parameters and the place of the
/// one that is a block, if any is.
macro_rules! passed_on {
    ($(($name:literal, $count:literal, $block:expr)),* $(,)?) => {
        [$(($name, $count, |call| ask(call, $name, $block))),*]
    };
}

/// The server has these only if it has a node.
pub(super) const METHODS: [(&str, usize, Method); 14] = passed_on![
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

/// `earliest` is left for the node, which may have blocks and logs from before the index.
fn pin(call: &Call<'_>, block: &mut Value) -> Result<(), RpcError> {
    match block.as_str() {
        Some("latest" | "pending" | "safe" | "finalized") => {}
        _ if block.is_null() => {}
        _ => return Ok(()),
    }
    *block = format!("{:#x}", call.block(block)?).into();
    Ok(())
}

/// Sends the call's parameters with `method`. The one at `block_place` is a block, or a log filter.
pub(super) fn ask(call: &Call<'_>, method: &'static str, block_place: Option<usize>) -> Answer {
    let fill = call.fill.ok_or_else(|| RpcError::unknown(format!("the answer to {method}")))?;
    let mut params = call.params.clone();
    match block_place.and_then(|place| params.get_mut(place)) {
        Some(filter @ Value::Object(_)) if method == "eth_getLogs" => {
            if filter["blockHash"].is_null() {
                pin(call, &mut filter["fromBlock"])?;
                pin(call, &mut filter["toBlock"])?;
            }
        }
        block => block.map_or(Ok(()), |block| pin(call, block))?,
    }
    fill.check(call.snapshot)?;
    match fill.node.relay(&(method, params.into()), LARGEST_RESPONSE.into())? {
        Ok(result) => Ok(result.unwrap_or_else(|| RawValue::NULL.to_owned())),
        Err((code, message)) => Err(RpcError::of_node(code, message)),
    }
}

/// For a method that the index can answer in part: the node's answer, if there is a node and it has one.
pub(super) fn try_ask(
    call: &Call<'_>,
    method: &'static str,
    block_place: Option<usize>,
) -> Option<Box<RawValue>> {
    ask(call, method, block_place).ok().filter(|result| result.get() != "null")
}
