//! The methods that read a block's header.

use alloy_primitives::B256;
use alloy_trie::EMPTY_ROOT_HASH;
use serde_json::{Value, json};

use super::error::Refusal;
use super::params::Call;
use super::{Answer, answer};
use crate::read::bodies;
use crate::schema::header::rest::NO_UNCLES;
use crate::{Error, FullHeader, HeaderField};

/// The lists of a block's body, and how its header shows that one is empty.
const LISTS: [(&str, HeaderField, B256); 3] = [
    ("transactions", HeaderField::TransactionsRoot, EMPTY_ROOT_HASH),
    ("uncles", HeaderField::Sha3Uncles, NO_UNCLES),
    ("withdrawals", HeaderField::WithdrawalsRoot, EMPTY_ROOT_HASH),
];

pub(super) fn whole_header(call: &Call<'_>, block: u64) -> Result<FullHeader, Refusal> {
    let header = Some(call.archive.served_header(block)?).filter(FullHeader::is_whole);
    header.ok_or_else(|| Refusal::unknown(format!("the whole header of block {block}")))
}

fn reply(call: &Call<'_>, block: u64) -> Answer {
    if !matches!(call[1], Value::Null | Value::Bool(_)) {
        return Err(Refusal::invalid("the second parameter is true or false"));
    }
    if call.snapshot.head().ok_or(Error::Empty)? < block {
        return answer(Value::Null);
    }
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
    if let Some(size) = body.size {
        reply["size"] = format!("{size:#x}").into();
    }
    // A caller that asks for whole transactions must not get their hashes.
    if let Some(hashes) = body.transactions.filter(|_| call[1] != Value::Bool(true)) {
        reply["transactions"] = hashes.iter().map(B256::to_string).collect();
    }
    answer(reply)
}

pub(super) fn by_number(call: &Call<'_>) -> Answer {
    reply(call, call.block(&call[0])?)
}

pub(super) fn by_hash(call: &Call<'_>) -> Answer {
    reply(call, call.block_by_hash(&call[0])?)
}
