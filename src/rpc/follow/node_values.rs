//! Fetches single state values from the node, from before and after one block, and holds the
//! answers.
//!
//! The tracing code uses them to check a trace and to add what it omits, and the access list code
//! to learn values from before the block. Each value is requested only once for each fetch of a
//! block. All values share one byte encoding, in which zero and "no code" are empty, so that they
//! can be compared whatever their kind.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::{Address, B256, Bytes, U256};
use serde_json::json;
use serde_json::value::RawValue;

use super::error::{Attempt, parse_reply};
use super::followed_node::{FollowedNode, Side};
use super::header::{NodeHeader, cell};
use crate::dump::reply::{Cell, ReadResult};
use crate::rpc::node::Request;
use crate::write::row::RowKind;
use crate::{AccountDiff, Field, Subject};

/// Names one value of an account: a field or a storage slot.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum AccountPart {
    Balance,
    Nonce,
    Code,
    Slot(B256),
}

/// Names a value to request: whose it is, which one, and on which side of the block.
pub(super) type ValueQuery = (Address, AccountPart, Side);

impl AccountPart {
    pub const FIELDS: [Self; 3] = [Self::Balance, Self::Nonce, Self::Code];

    /// Converts to the subject and field by which the index names the same value.
    pub fn of(self, address: Address) -> (Subject, Field) {
        match self {
            Self::Balance => (address.into(), Field::Balance),
            Self::Nonce => (address.into(), Field::Nonce),
            Self::Code => (address.into(), Field::Code),
            Self::Slot(slot) => ((address, slot).into(), Field::Storage),
        }
    }

    /// Builds the request for this value, without its last parameter, the block.
    fn request(self, address: Address) -> Request {
        let address = format!("{address:#x}");
        match self {
            Self::Balance => ("eth_getBalance", json!([address])),
            Self::Nonce => ("eth_getTransactionCount", json!([address])),
            Self::Code => ("eth_getCode", json!([address])),
            Self::Slot(slot) => (
                "eth_getStorageAt",
                json!([address, format!("{:#x}", U256::from_be_bytes(slot.0))]),
            ),
        }
    }

    /// Parses the node's answer. Code is kept as it is, and a number becomes its big-endian bytes
    /// without leading zeros. So both zero and "no code" are empty.
    pub fn read(self, cell: Cell<'_>) -> ReadResult<Bytes> {
        let word = match self {
            Self::Code => return Ok(cell.code()?.into()),
            Self::Balance => cell.amount("balance")?,
            Self::Nonce => cell.nonce()?,
            Self::Slot(_) => cell.hex("slot's value")?,
        };
        Ok(U256::from_be_bytes(word.0).to_be_bytes_trimmed_vec().into())
    }

    /// Writes a change of this value into a block. `from` and `to` are encoded as by
    /// [`read`](Self::read), and `from` is `None` if the value before is not to be stated.
    pub fn state(self, account: &mut AccountDiff<'_>, from: Option<&Bytes>, to: &Bytes) {
        let word = |value: &Bytes| B256::left_padding_from(value);
        match (self, from) {
            (Self::Balance, _) => account.value(RowKind::Balance, from.map(word), word(to)),
            (Self::Nonce, _) => account.value(RowKind::Nonce, from.map(word), word(to)),
            (Self::Code, Some(from)) => account.code_from(from.clone(), to.clone()),
            (Self::Code, None) => account.code(to.clone()),
            (Self::Slot(slot), Some(from)) => account.storage_from(slot, word(from), word(to)),
            (Self::Slot(slot), None) => account.storage(slot, word(to)),
        };
    }
}

pub(super) fn on_both_sides(address: Address, part: AccountPart) -> [ValueQuery; 2] {
    [Side::Before, Side::After].map(|side| (address, part, side))
}

/// The values that the node has given for one block.
#[derive(Default)]
pub(super) struct NodeValues(pub BTreeMap<ValueQuery, Bytes>);

impl NodeValues {
    /// Requests those of `queries` that have no answer yet, in batches, and stores the answers.
    pub fn fetch_missing(
        &mut self,
        source: &FollowedNode<'_>,
        header: &NodeHeader,
        queries: impl IntoIterator<Item = ValueQuery>,
    ) -> Attempt<()> {
        let open: BTreeSet<ValueQuery> =
            queries.into_iter().filter(|query| !self.0.contains_key(query)).collect();
        let asks: Vec<_> =
            open.iter().map(|(address, part, side)| (part.request(*address), *side)).collect();
        for ((address, part, side), answer) in open.into_iter().zip(source.state(header, &asks)?) {
            let block = header.number - u64::from(side == Side::Before);
            let value = parse_reply(format_args!("{address:#x} at block {block}"), || {
                part.read(cell(answer.as_deref().unwrap_or(RawValue::NULL)))
            })?;
            self.0.insert((address, part, side), value);
        }
        Ok(())
    }

    /// Returns `None` if the value has not been fetched.
    pub fn get(&self, address: Address, part: AccountPart, side: Side) -> Option<&Bytes> {
        self.0.get(&(address, part, side))
    }

    pub fn balance(&self, address: Address, side: Side) -> Option<U256> {
        self.get(address, AccountPart::Balance, side).map(|wei| U256::from_be_slice(wei))
    }

    /// Whether the account had no balance, nonce or code before the block. It is `false` unless all
    /// three have been fetched.
    pub fn was_absent(&self, address: Address) -> bool {
        let is_zero = |part| self.get(address, part, Side::Before).is_some_and(|it| it.is_empty());
        AccountPart::FIELDS.into_iter().all(is_zero)
    }
}
