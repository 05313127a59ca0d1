//! The context that each method receives, and parsers for the parameters that many methods share.
//!
//! Parameters are read as strictly as a node reads them. For example, hex must have its `0x`. Block
//! tags and hashes are resolved against the call's snapshot.

use std::ops::Index;

use alloy_primitives::{Address, B256};
use serde_json::Value;

use super::client::Client;
use super::error::RpcError;
use crate::archive::Archive;
use crate::rpc::Fill;
use crate::schema::finality::Finality;
use crate::{Error, Snapshot};

/// The number of blocks in an Ethereum epoch, if no slot is missed.
const EPOCH: u32 = 32;

/// One JSON-RPC call: its parameters, and what it reads from. `call[i]` is the parameter at `i`.
pub(super) struct RpcCall<'s> {
    pub snapshot: &'s Snapshot,
    /// The same snapshot, which can also run messages and fill in values from the node.
    pub archive: Archive<'s>,
    pub client: &'s Client,
    /// The node to fill in from and to forward to, if the server has one.
    pub fill: Option<&'s Fill>,
    pub params: Vec<Value>,
}

impl Index<usize> for RpcCall<'_> {
    type Output = Value;

    /// A parameter that was left out reads as null.
    fn index(&self, place: usize) -> &Value {
        self.params.get(place).unwrap_or(&Value::Null)
    }
}

/// Returns what follows the `0x`, or `None` if that prefix is missing or the rest is not hex.
pub(super) fn hex_digits(text: &str) -> Option<&str> {
    text.strip_prefix("0x")
        .or(text.strip_prefix("0X"))
        .filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
}

pub(super) fn address(text: Option<&str>) -> Result<Address, RpcError> {
    text.and_then(hex_digits)
        .and_then(|digits| digits.parse().ok())
        .ok_or_else(|| RpcError::invalid("an address must be 0x followed by 40 hex digits"))
}

/// Parses a 32-byte word, whose leading zeros may be left out.
pub(super) fn slot(value: &Value) -> Result<B256, RpcError> {
    let padded = value.as_str().and_then(hex_digits).map(|digits| format!("{digits:0>64}"));
    padded.and_then(|digits| digits.parse().ok()).ok_or_else(|| {
        RpcError::invalid("a storage key must be 0x followed by at most 64 hex digits")
    })
}

impl<'s> RpcCall<'s> {
    /// Parses `params`, of which there may be at most `most`. A value that is not an array counts
    /// as one parameter, except that null and `{}` count as none.
    pub fn new(
        archive: Archive<'s>,
        client: &'s Client,
        params: Option<&str>,
        most: usize,
    ) -> Result<Self, RpcError> {
        let params = match params
            .map_or(Ok(Value::Null), serde_json::from_str)
            .map_err(|error| RpcError::invalid(error.to_string()))?
        {
            Value::Null => Vec::new(),
            Value::Array(params) => params,
            Value::Object(named) if named.is_empty() => Vec::new(),
            other => vec![other],
        };
        if params.len() > most {
            return Err(RpcError::invalid(format!(
                "too many parameters: the method takes at most {most}"
            )));
        }
        Ok(Self { snapshot: archive.snapshot(), archive, client, fill: None, params })
    }

    /// Resolves a block parameter: a number, a tag, a hash or an EIP-1898 object. Null means
    /// `latest`. A number is not checked against the index's range.
    pub fn block(&self, value: &Value) -> Result<u64, RpcError> {
        let span = || self.snapshot.meta.span();
        let malformed = || {
            RpcError::invalid(
                "a block must be a 0x number, a tag, a hash, or an object with `blockNumber` or `blockHash`",
            )
        };
        match value {
            Value::Null => Ok(span()?.head.into()),
            Value::Number(number) => number.as_u64().ok_or_else(malformed),
            Value::String(text) => match (text.as_str(), hex_digits(text)) {
                ("latest" | "pending", _) => Ok(span()?.head.into()),
                ("earliest", _) => Ok(span()?.oldest.into()),
                ("safe", _) => self.finality_block(|stored| stored.safe, EPOCH),
                ("finalized", _) => self.finality_block(|stored| stored.finalized, 2 * EPOCH),
                (_, Some(digits)) if digits.len() == 64 => self.block_by_hash(value),
                (_, digits) => digits
                    .and_then(|digits| u64::from_str_radix(digits, 16).ok())
                    .ok_or_else(malformed),
            },
            Value::Object(_) => match (&value["blockNumber"], &value["blockHash"]) {
                (number @ (Value::String(_) | Value::Number(_)), Value::Null) => self.block(number),
                (Value::Null, hash @ Value::String(_)) => self.block_by_hash(hash),
                _ => Err(malformed()),
            },
            _ => Err(malformed()),
        }
    }

    /// Resolves `safe` or `finalized`. `stored` picks that block from what `follow` last stored. If
    /// it stored nothing, the block `depth` below the head stands in. The result is clamped to the
    /// blocks that the index has.
    fn finality_block(&self, stored: fn(Finality) -> u32, depth: u32) -> Result<u64, RpcError> {
        let span = self.snapshot.meta.span()?;
        let block = Finality::load(&self.snapshot.txn)?.map(stored);
        let block = block.unwrap_or(span.head.saturating_sub(depth));
        Ok(block.max(span.first_kept()).min(span.head).into())
    }

    pub fn block_by_hash(&self, hash: &Value) -> Result<u64, RpcError> {
        let hash: B256 =
            hash.as_str().and_then(hex_digits).and_then(|digits| digits.parse().ok()).ok_or_else(
                || RpcError::invalid("a block hash must be 0x followed by 64 hex digits"),
            )?;
        Ok(self.snapshot.block_by_hash(hash)?.ok_or(Error::unknown(format!("block {hash}")))?)
    }
}
