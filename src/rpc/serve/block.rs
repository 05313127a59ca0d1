//! The methods that give a block. The index has its header and perhaps its transactions' hashes, and
//! a node is asked for the rest, if there is one.

use alloy_primitives::B256;
use alloy_trie::EMPTY_ROOT_HASH;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::error::RpcError;
use super::params::Call;
use super::{Answer, answer, forward};
use crate::read::bodies;
use crate::schema::header::rest::NO_UNCLES;
use crate::{Error, FullHeader, HeaderField};

/// The lists of a block's body, and how its header shows that one is empty.
const LISTS: [(&str, HeaderField, B256); 3] = [
    ("transactions", HeaderField::TransactionsRoot, EMPTY_ROOT_HASH),
    ("uncles", HeaderField::Sha3Uncles, NO_UNCLES),
    ("withdrawals", HeaderField::WithdrawalsRoot, EMPTY_ROOT_HASH),
];

pub(super) fn whole_header(call: &Call<'_>, block: u64) -> Result<FullHeader, RpcError> {
    let header = Some(call.archive.served_header(block)?).filter(FullHeader::is_whole);
    header.ok_or_else(|| RpcError::unknown(format!("the whole header of block {block}")))
}

/// The size of a block that is only its header, as block 0 is. A genesis file does not state it, and
/// Hardhat cannot fork at a block without one.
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

fn own_reply(call: &Call<'_>, block: u64) -> Result<Value, RpcError> {
    let header = whole_header(call, block)?;
    let mut reply = json!(header);
    reply["number"] = format!("{block:#x}").into();
    // An empty list in place of one that the index lacks would be a wrong answer.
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

fn is_complete(reply: &Value) -> bool {
    let has = |name: &str| reply.get(name).is_some();
    has("size") && LISTS.iter().all(|(list, root, _)| has(list) || !has(root.name()))
}

/// The node's reply, if it has the block. One of another fork is an error.
fn nodes_reply(call: &Call<'_>, block: u64) -> Result<Option<Box<RawValue>>, RpcError> {
    #[derive(Deserialize)]
    struct Identity<'a> {
        hash: &'a str,
    }
    let Some(fill) = call.fill else { return Ok(None) };
    let params = vec![format!("{block:#x}").into(), (call[1] == true).into()];
    let call = Call { params, ..*call };
    let Some(reply) = forward::try_ask(&call, "eth_getBlockByNumber", None) else {
        return Ok(None);
    };
    let hash = serde_json::from_str(reply.get()).ok().and_then(|it: Identity| it.hash.parse().ok());
    let own = call.snapshot.header(block).unwrap_or_default().hash;
    fill.node.require_same_fork(block, own, hash)?;
    Ok(hash.and(Some(reply)))
}

fn reply(call: &Call<'_>, block: u64) -> Answer {
    if !matches!(call[1], Value::Null | Value::Bool(_)) {
        return Err(RpcError::invalid("the second parameter is true or false"));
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

pub(super) fn by_number(call: &Call<'_>) -> Answer {
    reply(call, call.block(&call[0])?)
}

pub(super) fn by_hash(call: &Call<'_>) -> Answer {
    match call.block_by_hash(&call[0]) {
        Ok(block) => reply(call, block),
        // It may be from before the index, or of a block that the index has without its hash.
        Err(unknown) => forward::try_ask(call, "eth_getBlockByHash", None).ok_or(unknown),
    }
}
