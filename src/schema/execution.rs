//! What executing blocks leaves in the `meta` table.
//!
//! No block that these records name is above the head: an unwind cuts them with the blocks.

use std::ops::RangeInclusive;

use alloy_primitives::B256;

use super::META;
use super::wire::{Put, Take};
use crate::Result;
use crate::kv::{Txn, WriteTxn};

const EXECUTED_KEY: &[u8] = b"executed";
const PROVED_KEY: &[u8] = b"proved";
const ANCESTORS_KEY: &[u8] = b"ancestors";

/// Older checks are forgotten. At one check an hour, these reach back six weeks.
#[cfg(feature = "execute")]
const MOST_PROVED: usize = 1000;

fn load_blocks(txn: &Txn, key: &[u8]) -> Result<Vec<u32>> {
    txn.get(META, key)?.unwrap_or_default().chunks(4).map(|block| Take(block).u32()).collect()
}

fn store_blocks(txn: &mut WriteTxn<'_>, key: &[u8], blocks: &[u32]) -> Result<()> {
    match blocks {
        [] => txn.delete(META, key, None).map(drop),
        _ => txn.put(META, key, &Vec::from_iter(blocks.iter().flat_map(|it| it.to_be_bytes()))),
    }
}

/// The newest consecutive blocks that blockseek executed itself.
pub(crate) fn executed(txn: &Txn) -> Result<Option<RangeInclusive<u32>>> {
    let ends = load_blocks(txn, EXECUTED_KEY)?;
    Ok(ends.first().zip(ends.last()).map(|(first, last)| *first..=*last))
}

/// Notes that these blocks, which end at the new head, were executed.
#[cfg(feature = "execute")]
pub(crate) fn add_executed(txn: &mut WriteTxn<'_>, blocks: RangeInclusive<u32>) -> Result<()> {
    let continued = executed(txn)?.filter(|old| old.end().checked_add(1) == Some(*blocks.start()));
    let first = *continued.as_ref().unwrap_or(&blocks).start();
    store_blocks(txn, EXECUTED_KEY, &[first, *blocks.end()])
}

/// The newest block whose state root was found to equal its header's.
pub(crate) fn last_proved(txn: &Txn) -> Result<Option<u32>> {
    Ok(load_blocks(txn, PROVED_KEY)?.into_iter().max())
}

/// Earlier checks are kept too, so that an unwind can fall back on one.
#[cfg(feature = "execute")]
pub(crate) fn add_proved(txn: &mut WriteTxn<'_>, block: u32) -> Result<()> {
    let mut blocks = load_blocks(txn, PROVED_KEY)?;
    blocks.push(block);
    store_blocks(txn, PROVED_KEY, &blocks[blocks.len().saturating_sub(MOST_PROVED)..])
}

/// The hashes of the blocks just before the first executed one. `BLOCKHASH` can ask for them, and
/// an index that began with a state dump has no headers for them.
#[derive(Clone, Default)]
pub(crate) struct Ancestors {
    pub newest_block: u32,
    /// From `newest_block` backwards.
    pub hashes: Vec<B256>,
}

impl Ancestors {
    pub fn load(txn: &Txn) -> Result<Self> {
        let Some(mut bytes) = txn.get(META, ANCESTORS_KEY)?.map(Take) else {
            return Ok(Self::default());
        };
        let newest_block = bytes.u32()?;
        let hashes = bytes.0.chunks(32).map(|hash| Take(hash).hash()).collect::<Result<_>>()?;
        Ok(Self { newest_block, hashes })
    }

    pub fn store(&self, txn: &mut WriteTxn<'_>) -> Result<()> {
        if self.hashes.is_empty() {
            return txn.delete(META, ANCESTORS_KEY, None).map(drop);
        }
        let mut value = Vec::new();
        value.put_u32(self.newest_block);
        self.hashes.iter().for_each(|hash| value.extend_from_slice(&hash.0));
        txn.put(META, ANCESTORS_KEY, &value)
    }
}

/// Forgets all that concerns blocks above `head`.
pub(crate) fn unwind(txn: &mut WriteTxn<'_>, head: u32) -> Result<()> {
    let kept = executed(txn)?.filter(|blocks| *blocks.start() <= head);
    let ends = kept.map_or(Vec::new(), |blocks| vec![*blocks.start(), head.min(*blocks.end())]);
    store_blocks(txn, EXECUTED_KEY, &ends)?;
    let mut proved = load_blocks(txn, PROVED_KEY)?;
    proved.retain(|block| *block <= head);
    store_blocks(txn, PROVED_KEY, &proved)?;
    if Ancestors::load(txn)?.newest_block > head { Ancestors::default().store(txn) } else { Ok(()) }
}
