//! The records that block execution keeps in the `meta` table.
//!
//! They say which blocks blockseek executed itself, at which blocks it checked the state root, and
//! what the recent block hashes are. None of them names a block above the head, because an unwind
//! trims them together with the blocks.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use alloy_primitives::B256;

use super::META;
use super::encoding::{Decoder, Encoder};
use crate::Result;
use crate::kv::{Txn, WriteTxn};

const EXECUTED_KEY: &[u8] = b"executed";
const PROVED_KEY: &[u8] = b"proved";
const HASHES_KEY: &[u8] = b"hashes";

/// How many checked blocks are remembered. At one check an hour, they reach back six weeks.
#[cfg(feature = "execute")]
const MAX_PROVED: usize = 1000;

/// Reads a list of block numbers. A missing record is an empty list.
fn load_blocks(txn: &Txn, key: &[u8]) -> Result<Vec<u32>> {
    txn.get(META, key)?.unwrap_or_default().chunks(4).map(|block| Decoder(block).u32()).collect()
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

/// Whether the head is a block that blockseek executed itself.
#[cfg(feature = "execute")]
pub(crate) fn includes_head(txn: &Txn) -> Result<bool> {
    let head = super::meta::Meta::load(txn)?.span.map(|span| span.head);
    Ok(executed(txn)?.is_some_and(|blocks| Some(*blocks.end()) == head))
}

/// Records that `blocks`, which end at the new head, were executed. They extend the stored range if
/// they follow it directly, and otherwise replace it.
pub(crate) fn add_executed(
    txn: &mut WriteTxn<'_>,
    blocks: RangeInclusive<u32>,
    hashes: &RecentHashes,
) -> Result<()> {
    hashes.store_up_to(txn, *blocks.end())?;
    let continued = executed(txn)?.filter(|old| old.end().checked_add(1) == Some(*blocks.start()));
    let first = *continued.as_ref().unwrap_or(&blocks).start();
    store_blocks(txn, EXECUTED_KEY, &[first, *blocks.end()])
}

/// The newest block whose state root was found to equal its header's.
pub(crate) fn last_proved(txn: &Txn) -> Result<Option<u32>> {
    Ok(load_blocks(txn, PROVED_KEY)?.into_iter().max())
}

/// Records that the state root after `block` matched its header. Earlier checks are kept too, so
/// that one remains after an unwind.
#[cfg(feature = "execute")]
pub(crate) fn add_proved(txn: &mut WriteTxn<'_>, block: u32) -> Result<()> {
    let mut blocks = load_blocks(txn, PROVED_KEY)?;
    blocks.push(block);
    store_blocks(txn, PROVED_KEY, &blocks[blocks.len().saturating_sub(MAX_PROVED)..])
}

/// The hashes of consecutive blocks, ending with the newest executed one.
///
/// `BLOCKHASH` can ask for the last 256. They are stored apart from the headers, because an index
/// that began with a state dump, or that is pruned, may have no headers for those blocks.
#[derive(Clone, Default)]
pub(crate) struct RecentHashes {
    pub newest_block: u64,
    /// From `newest_block` backwards.
    pub hashes: VecDeque<B256>,
}

impl RecentHashes {
    /// How many earlier blocks `BLOCKHASH` can see.
    pub const WINDOW: usize = 256;

    #[cfg(feature = "execute")]
    pub fn get(&self, block: u64) -> Option<B256> {
        self.hashes.get(self.newest_block.checked_sub(block)? as usize).copied()
    }

    pub fn load(txn: &Txn) -> Result<Self> {
        let Some(mut bytes) = txn.get(META, HASHES_KEY)?.map(Decoder) else {
            return Ok(Self::default());
        };
        let newest_block = bytes.u32()?.into();
        let hashes = bytes.0.chunks(32).map(|hash| Decoder(hash).hash()).collect::<Result<_>>()?;
        Ok(Self { newest_block, hashes })
    }

    /// Stores the hashes that the block after `head` can ask for.
    fn store_up_to(&self, txn: &mut WriteTxn<'_>, head: u32) -> Result<()> {
        let above_head = self.newest_block.saturating_sub(head.into()) as usize;
        if self.hashes.len() <= above_head {
            return txn.delete(META, HASHES_KEY, None).map(drop);
        }
        let mut value = Vec::new();
        value.put_u32(self.newest_block.min(head.into()) as u32);
        value.extend(self.hashes.iter().skip(above_head).take(Self::WINDOW).flatten());
        txn.put(META, HASHES_KEY, &value)
    }
}

/// Removes the blocks above `head` from all three records.
pub(crate) fn unwind(txn: &mut WriteTxn<'_>, head: u32) -> Result<()> {
    let kept = executed(txn)?.filter(|blocks| *blocks.start() <= head);
    let ends = kept.map_or(Vec::new(), |blocks| vec![*blocks.start(), head.min(*blocks.end())]);
    store_blocks(txn, EXECUTED_KEY, &ends)?;
    let mut proved = load_blocks(txn, PROVED_KEY)?;
    proved.retain(|block| *block <= head);
    store_blocks(txn, PROVED_KEY, &proved)?;
    RecentHashes::load(txn)?.store_up_to(txn, head)
}
