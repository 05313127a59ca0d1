//! The blocks whose balances came from traces, stored as ranges under one key of `meta`.
//!
//! Traces omit block rewards and withdrawals. The header that lists those may arrive in a later
//! load than its block. These ranges then show whether a balance that changed in the block includes
//! the payment, or only the transactions. No range reaches above the head.

use std::ops::RangeInclusive;

use super::META;
use super::encoding::{Decoder, Encoder};
use crate::Result;
use crate::kv::{Txn, WriteTxn};

const KEY: &[u8] = b"traced";

/// Ranges that do not overlap, in block order.
pub(crate) struct TracedBlocks(Vec<RangeInclusive<u32>>);

impl TracedBlocks {
    pub fn load(txn: &Txn) -> Result<Self> {
        let (mut bytes, mut ranges) =
            (Decoder(txn.get(META, KEY)?.unwrap_or_default()), Vec::new());
        while !bytes.0.is_empty() {
            ranges.push(bytes.u32()?..=bytes.u32()?);
        }
        Ok(Self(ranges))
    }

    pub fn contains(&self, block: u32) -> bool {
        let place = self.0.partition_point(|range| *range.end() < block);
        self.0.get(place).is_some_and(|range| range.contains(&block))
    }

    fn store(&self, txn: &mut WriteTxn<'_>) -> Result<()> {
        if self.0.is_empty() {
            return txn.delete(META, KEY, None).map(drop);
        }
        let mut value = Vec::new();
        self.0.iter().flat_map(|it| [*it.start(), *it.end()]).for_each(|it| value.put_u32(it));
        txn.put(META, KEY, &value)
    }

    /// Records `blocks`, which must come after all that are recorded. Adjacent ranges are joined.
    pub fn add(txn: &mut WriteTxn<'_>, blocks: RangeInclusive<u32>) -> Result<()> {
        let mut traced = Self::load(txn)?;
        let continued = traced.0.pop_if(|last| last.end().checked_add(1) == Some(*blocks.start()));
        traced.0.push(*continued.as_ref().unwrap_or(&blocks).start()..=*blocks.end());
        traced.store(txn)
    }

    /// Forgets the blocks above `head`.
    pub fn unwind(txn: &mut WriteTxn<'_>, head: u32) -> Result<()> {
        let kept = Self::load(txn)?.0.into_iter().map(|it| *it.start()..=head.min(*it.end()));
        Self(kept.filter(|range| !range.is_empty()).collect()).store(txn)
    }
}
