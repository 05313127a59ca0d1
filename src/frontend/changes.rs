//! Lists what a range of blocks changed, either in the whole state or in one account.
//!
//! The first reads the blocks' change lists, and the second reads the account's history. Both give
//! the same kind of row, so a caller need not care which was used.

use std::ops::RangeInclusive;

use crate::{AccountChange, Address, History, Result, SlotChange, Snapshot};

type Listed<'s, T> = Box<dyn Iterator<Item = Result<T>> + 's>;
/// A range of blocks. `None` is an empty one, such as a range of times that falls between two
/// blocks.
type Blocks = Option<RangeInclusive<u64>>;

/// The account's history over `blocks`. A plain history would find nothing outside the index's
/// range, but a listing must refuse such blocks.
fn history(
    snapshot: &Snapshot,
    blocks: RangeInclusive<u64>,
    address: Address,
) -> Result<History<'_>> {
    snapshot.readable(blocks.clone())?;
    Ok(snapshot.history(address).from(*blocks.start()).to(*blocks.end()))
}

pub fn account_changes(
    snapshot: &Snapshot,
    blocks: Blocks,
    address: Option<Address>,
) -> Result<Listed<'_, AccountChange>> {
    Ok(match (blocks, address) {
        (None, _) => Box::new(std::iter::empty()),
        (Some(blocks), None) => Box::new(snapshot.changes(blocks)?),
        (Some(blocks), Some(address)) => {
            Box::new(history(snapshot, blocks, address)?.with_accounts()?)
        }
    })
}

pub fn slot_changes(
    snapshot: &Snapshot,
    blocks: Blocks,
    address: Option<Address>,
) -> Result<Listed<'_, SlotChange>> {
    Ok(match (blocks, address) {
        (None, _) => Box::new(std::iter::empty()),
        (Some(blocks), None) => Box::new(snapshot.storage_changes(blocks)?),
        (Some(blocks), Some(address)) => {
            Box::new(history(snapshot, blocks, address)?.slot_changes()?)
        }
    })
}
