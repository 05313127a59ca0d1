//! What an index reports about itself: its range of blocks and its totals, the short form of a
//! block's header, and its gaps.

use std::fmt;

use alloy_primitives::{Address, B256, U256};

use super::{Field, Fields};

/// The range of blocks that an index holds, and its totals. The block numbers are `None` while it
/// holds no block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The first block whose changes are kept.
    pub first_block: Option<u64>,
    /// The oldest block whose state can be read.
    pub oldest_block: Option<u64>,
    /// The newest block.
    pub head: Option<u64>,
    /// The block of the base state, if the index began with one.
    pub base_block: Option<u64>,
    /// Whether older blocks were pruned away.
    pub pruned: bool,
    /// The chain, if any input named it.
    pub chain_id: Option<u64>,
    /// The fields whose changes the index records. The others are unknown after the base state.
    pub tracked: Fields,
    /// Accounts at the head, leaving out those known to be absent.
    pub accounts: u64,
    /// Entries in all account histories.
    pub changes: u64,
    /// Entries in all slot histories.
    pub storage_changes: u64,
    /// Recorded gaps.
    pub gaps: u64,
    /// Recorded [`Doubt`](super::Doubt)s.
    pub doubts: u64,
    /// The newest executed block whose state root was checked against its header.
    pub proved_block: Option<u64>,
}

/// The fields of a block's header that every index keeps, as far as the input gave them.
/// [`FullHeader`](super::FullHeader) has the rest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// Its hash.
    pub hash: Option<B256>,
    /// Its time, in seconds since 1970.
    pub timestamp: Option<u64>,
    /// The root of the state after it.
    pub state_root: Option<B256>,
}

/// Evidence of a change that the input omits: it gave a field's old value, and that differs from
/// the last value known.
///
/// Reads between the two points return the last known value, and mark it uncertain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// The account.
    pub address: Address,
    /// The field that differs.
    pub field: Field,
    /// The slot, where the field is storage.
    pub slot: Option<B256>,
    /// The block in which the mismatch showed.
    pub block: u64,
    /// The field is uncertain from this block up to the one before `block`.
    /// It equals `block` where the mismatch lies between two transactions of that block.
    pub since: u64,
    /// The last known value. Code is given by its hash, and no code as zero.
    pub known: U256,
    /// The old value that the input gave instead.
    pub found: U256,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, field, known, found, .. } = self;
        match self.slot {
            Some(slot) => write!(f, "slot {slot} of {address:#x}")?,
            None => write!(f, "the {field} of {address:#x}")?,
        }
        match field {
            Field::Balance | Field::Nonce => {
                write!(f, " was last {known}, but the dump gives its old value as {found}")
            }
            _ => write!(f, " was last {known:#x}, but the dump gives its old value as {found:#x}"),
        }
    }
}
