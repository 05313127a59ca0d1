//! The values that reads return: an account or a slot after a block, and what a block did to one.
//!
//! An index may be built from input that leaves values out. So every value here can be *unknown*,
//! which is `None`, or *uncertain*, which means that it is only the last value that the input
//! showed. An index that was built by executing blocks from a genesis has neither.

use alloy_primitives::{Address, B256, U256};

use super::{Fields, Op};

/// An account after some block. A field is `None` if it is *unknown*, because the input never
/// showed it.
///
/// An account that does not exist has a zero balance and nonce, and the hash of empty code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Account {
    /// Whether it has any balance, nonce, code or storage.
    pub exists: Option<bool>,
    /// Its balance in wei.
    pub balance: Option<U256>,
    /// Its nonce.
    pub nonce: Option<u64>,
    /// The Keccak-256 hash of its code.
    pub code_hash: Option<B256>,
    /// The fields that hold only their last known value, because of a [`Gap`](super::Gap) or a
    /// [`Doubt`](super::Doubt).
    pub uncertain: Fields,
}

/// A storage slot after some block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlotValue {
    /// Its value, or `None` if the input never showed it.
    pub value: Option<B256>,
    /// Whether that is only the last known value, because of a [`Gap`](super::Gap) or a
    /// [`Doubt`](super::Doubt).
    pub uncertain: bool,
}

/// What one block did to one account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccountChange {
    /// The block.
    pub block: u64,
    /// The account.
    pub address: Address,
    /// The kind of change.
    pub op: Op,
    /// The account after the previous block.
    pub before: Account,
    /// The account after this block. It equals `before` where only storage changed.
    pub after: Account,
}

/// What one block did to one storage slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlotChange {
    /// The block.
    pub block: u64,
    /// The account.
    pub address: Address,
    /// The slot.
    pub slot: B256,
    /// The kind of change.
    pub op: Op,
    /// The slot after the previous block.
    pub before: SlotValue,
    /// The slot after this block.
    pub after: SlotValue,
}
