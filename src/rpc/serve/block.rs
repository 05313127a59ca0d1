//! `eth_getBlockByNumber` and `eth_getBlockByHash`.
//!
//! The index has a block's header, and perhaps its size and its transactions' hashes, but not its
//! body. If the reply from those would be incomplete and the server has a node, the node's reply is
//! used. Otherwise the members that the index lacks are left out, and never made up.

use alloy_primitives::B256;
use alloy_trie::EMPTY_ROOT_HASH;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::error::RpcError;
use super::params::RpcCall;
use super::{Answer, answer, forward};
use crate::read::bodies;
use crate::schema::header::rest::NO_UNCLES;
use crate::{Error, FullHeader, HeaderField};

/// The lists in a block's body. Each row has the list's name in the reply, the header field that
/// commits to it, and that field's value if the list is empty.
const LISTS: [(&str, HeaderField, B256); 3] = [
    ("transactions", HeaderField::TransactionsRoot, EMPTY_ROOT_HASH),
    ("uncles", HeaderField::Sha3Uncles, NO_UNCLES),
    ("withdrawals", HeaderField::WithdrawalsRoot, EMPTY_ROOT_HASH),
];

/// Returns the block's complete header, from the index or else from the node, or an `unknown`
/// error.
pub(super) fn whole_header(call: &RpcCall<'_>, block: u64) -> Result<FullHeader, RpcError> {
    let header = Some(call.archive.served_header(block)?).filter(FullHeader::is_whole);
    header.ok_or_else(|| RpcError::unknown(format!("the whole header of block {block}")))
}

/// Computes the size of a block whose body is empty, as that of block 0 is. Returns `None` for any
/// other block. A genesis file does not state the size, and Hardhat cannot fork at a block without
/// one.
fn size_if_empty(header: &FullHeader) -> Option<u32> {
    let mut payload_length = header.rlp()?.len();
    for (_, field, when_empty) in LISTS {
        match header.hash_of(field) {
            Some(root) if root != when_empty => return None,
            // An empty list takes one byte.
            root => payload_length += usize::from(root.is_some()),
        }
    }
    alloy_rlp::Header { list: true, payload_length }.length_with_payload().try_into().ok()
}

/// Builds the reply from the header and from what the index has of the body.
fn own_reply(call: &RpcCall<'_>, block: u64) -> Result<Value, RpcError> {
    let header = whole_header(call, block)?;
    let mut reply = json!(header);
    reply["number"] = format!("{block:#x}").into();
    // A list is given as empty only if the header proves that. Otherwise it would be a wrong
    // answer.
    for (name, field, when_empty) in LISTS {
        if header.hash_of(field) == Some(when_empty) {
            reply[name] = json!([]);
        }
    }
    let body = bodies::load(&call.snapshot.txn, block as u32)?;
    if let Some(size) = body.size.or_else(|| size_if_empty(&header)) {
        reply["size"] = format!("{size:#x}").into();
    }
    // A caller that asks for whole transactions must not get their hashes.
    if let Some(hashes) = body.transactions.filter(|_| call[1] != Value::Bool(true)) {
        reply["transactions"] = hashes.iter().map(B256::to_string).collect();
    }
    Ok(reply)
}

/// Whether the reply has a size, and every list that its header commits to.
fn is_complete(reply: &Value) -> bool {
    let has = |name: &str| reply.get(name).is_some();
    has("size") && LISTS.iter().all(|(list, root, _)| has(list) || !has(root.name()))
}

/// Returns the node's reply, or `None` if there is no node or it does not give the block. A block
/// with another hash than the index's is an error.
fn nodes_reply(call: &RpcCall<'_>, block: u64) -> Result<Option<Box<RawValue>>, RpcError> {
    #[derive(Deserialize)]
    struct Identity<'a> {
        hash: &'a str,
    }
    let Some(fill) = call.fill else { return Ok(None) };
    let params = vec![format!("{block:#x}").into(), (call[1] == true).into()];
    let call = RpcCall { params, ..*call };
    let Some(reply) = forward::try_ask(&call, "eth_getBlockByNumber", None) else {
        return Ok(None);
    };
    let hash = serde_json::from_str(reply.get()).ok().and_then(|it: Identity| it.hash.parse().ok());
    let own = call.snapshot.header(block).unwrap_or_default().hash;
    fill.node.require_same_fork(block, own, hash)?;
    Ok(hash.and(Some(reply)))
}

/// Answers for `block`. Above the head the answer is null, as on a node.
fn reply(call: &RpcCall<'_>, block: u64) -> Answer {
    if !matches!(call[1], Value::Null | Value::Bool(_)) {
        return Err(RpcError::invalid("the second parameter must be true or false"));
    }
    if call.snapshot.head().ok_or(Error::Empty)? < block {
        return answer(Value::Null);
    }
    let own = own_reply(call, block);
    if !own.as_ref().is_ok_and(is_complete)
        && let Some(reply) = nodes_reply(call, block)?
    {
        return Ok(reply);
    }
    answer(own?)
}

pub(super) fn by_number(call: &RpcCall<'_>) -> Answer {
    reply(call, call.block(&call[0])?)
}

pub(super) fn by_hash(call: &RpcCall<'_>) -> Answer {
    match call.block_by_hash(&call[0]) {
        Ok(block) => reply(call, block),
        // The node may know the hash. The block may be older than the index, or the index may have
        // it without its hash.
        Err(unknown) => forward::try_ask(call, "eth_getBlockByHash", None).ok_or(unknown),
    }
}
