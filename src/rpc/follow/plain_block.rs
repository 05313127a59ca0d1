//! Fetches a block with its transactions and uncles from a node, and encodes it as RLP, as a chain
//! dump has it.
//!
//! `execution.rs` then puts it through the same decoding and checks as a block from a file. So
//! nothing that the node says about the block is taken on trust, not even a transaction's hash or
//! its sender.

use alloy_consensus::{BlockBody, Header, TxEnvelope};
use alloy_eips::eip4895::Withdrawals;
use alloy_primitives::B256;
use serde::Deserialize;
use serde_json::json;

use super::error::{Attempt, parse_reply};
use super::followed_node::{FollowedNode, quantity};

/// The members of an `eth_getBlockByNumber` reply that are needed besides the header's fields.
#[derive(Deserialize)]
struct BlockJson {
    hash: B256,
    #[serde(default)]
    transactions: Vec<TxEnvelope>,
    #[serde(default)]
    uncles: Vec<B256>,
    withdrawals: Option<Withdrawals>,
}

/// The most uncles to fetch for a block. Ethereum allows two. The limit keeps a forged list from
/// causing endless requests.
const MAX_UNCLES: usize = 16;

/// Returns the block's RLP, or `None` if the node does not have the block.
pub(super) fn fetch(source: &FollowedNode<'_>, number: u64) -> Attempt<Option<Vec<u8>>> {
    let request = ("eth_getBlockByNumber", json!([quantity(number), true]));
    let Some(json) = source.ask(&request)? else { return Ok(None) };
    let (header, reply) = parse_reply(format_args!("block {number}"), || {
        let header: Header = serde_json::from_str(json.get())?;
        let reply: BlockJson = serde_json::from_str(json.get())?;
        if header.number != number {
            return Err(format!("the node gave block {} instead", header.number).into());
        }
        if header.hash_slow() != reply.hash {
            return Err(
                "its header does not hash to its stated hash, so it is not an Ethereum block"
                    .into(),
            );
        }
        Ok((header, reply))
    })?;

    // A block lists only its uncles' hashes, and their rewards depend on their headers.
    let mut ommers = Vec::new();
    for index in 0..reply.uncles.len().min(MAX_UNCLES) as u64 {
        let uncle = source.uncle((number, reply.hash), index)?;
        let what = format_args!("uncle {index} of block {number}");
        ommers.push(parse_reply(what, || Ok(serde_json::from_str::<Header>(uncle.get())?))?);
    }
    // The header decides whether the body has a list of withdrawals. Some nodes omit an empty list,
    // and others give one even before Shanghai.
    let withdrawals = header.withdrawals_root.map(|_| reply.withdrawals.unwrap_or_default());
    let body = BlockBody { transactions: reply.transactions, ommers, withdrawals };
    Ok(Some(alloy_rlp::encode(body.into_block(header))))
}
