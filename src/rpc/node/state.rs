//! Helpers for reading single state values from a node, and for checking that the node is on the
//! index's chain.
//!
//! `Fill` and the auditor use these. The follower builds its own requests in
//! `follow/node_values.rs`, because it chooses the block parameter later.

use alloy_primitives::{B256, Bytes};
use serde_json::{Value, json};

use super::{Answer, Node, Request};
use crate::dump::reply::{Cell, ReadError, ReadResult};
use crate::{Error, Field, Result, Subject};

/// Builds the request for one slot or one field of an account. `block` is a number in hex, or an
/// EIP-1898 object.
pub(crate) fn value_request(subject: Subject, field: Field, block: Value) -> Request {
    let address = format!("{:#x}", subject.address);
    match (subject.slot, field) {
        (Some(slot), _) => ("eth_getStorageAt", json!([address, slot.to_string(), block])),
        (None, Field::Balance) => ("eth_getBalance", json!([address, block])),
        (None, Field::Nonce) => ("eth_getTransactionCount", json!([address, block])),
        (None, _) => ("eth_getCode", json!([address, block])),
    }
}

/// Wraps an answer so that the dump readers' value parsers can read it.
pub(crate) fn result(answer: &Answer) -> Cell<'_> {
    answer.as_ref().map_or(Cell::Null, |raw| Cell::of_json(raw.get().as_bytes()))
}

impl Node<'_> {
    /// Turns a failure to parse the reply to `method` into an error that names the node.
    pub fn parse_reply<T>(&self, method: &str, reading: ReadResult<T>) -> Result<T> {
        reading.map_err(|fault| match fault {
            ReadError::Bad(cause) | ReadError::Unrecognised(cause) => {
                self.error(format!("{method}: {cause}"))
            }
            ReadError::Other(error) => error,
        })
    }

    /// Parses the answer to a [`value_request`]. The result is the bytecode if `field` is the code,
    /// and otherwise a 32-byte word.
    pub fn value(&self, method: &str, field: Field, answer: &Answer) -> Result<Bytes> {
        let cell = result(answer);
        let bytes = match field {
            Field::Balance => cell.amount("balance").map(Bytes::from),
            Field::Nonce => cell.nonce().map(Bytes::from),
            Field::Code => cell.code().map(Bytes::from),
            _ => cell.hex("slot's value").map(Bytes::from),
        };
        self.parse_reply(method, bytes)
    }

    /// Fails if the index's hash of `block` (`own`) differs from the node's (`found`). It passes if
    /// either is unknown.
    pub fn require_same_fork(
        &self,
        block: u64,
        own: Option<B256>,
        found: Option<B256>,
    ) -> Result<()> {
        match own.zip(found).filter(|(own, found)| own != found) {
            Some((own, found)) => Err(self.error(format!(
                "its block {block} is {found}, and the index's is {own}: they are on different forks"
            ))),
            None => Ok(()),
        }
    }

    /// Asks for the node's chain id, and fails if it differs from the one `expected`.
    pub fn chain_id(&self, expected: Option<u64>) -> Result<u64> {
        let answer = self.call(&("eth_chainId", json!([])))?;
        let found = self.parse_reply("eth_chainId", result(&answer).number("chain id"))?;
        match expected.filter(|expected| *expected != found) {
            Some(expected) => {
                Err(Error::ChainMismatch { origin: "the node".into(), expected, found })
            }
            None => Ok(found),
        }
    }
}
