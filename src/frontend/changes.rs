//! What a range of blocks changed, in the whole state or in one account.

use std::ops::RangeInclusive;

use crate::{AccountChange, Address, History, Result, SlotChange, Snapshot};

type Listed<'s, T> = Box<dyn Iterator<Item = Result<T>> + 's>;
/// `None` is a range without blocks, as between the times of two.
type Blocks = Option<RangeInclusive<u64>>;

/// Unlike a history by itself, this refuses blocks outside the index's range.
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
