//! reth's first history index, written from its description: Roaring bitmaps of up to
//! 2,000 blocks, keyed by the subject and the shard's last block, or the maximum for the newest.
//!
//! Bitmaps are 32-bit, run-optimised and decoded unchecked, which is the fastest form there is.

use alloy_primitives::Address;
use anyhow::Result;
use roaring::RoaringBitmap;

use super::Query;

pub const SHARD: usize = 2000;
pub const NEWEST: u64 = u64::MAX;

pub fn key(subject: &[u8], last: u64) -> Vec<u8> {
    [subject, &last.to_be_bytes()].concat()
}

pub fn encode(mut bitmap: RoaringBitmap) -> Result<Vec<u8>> {
    bitmap.optimize();
    let mut bytes = Vec::with_capacity(bitmap.serialized_size());
    bitmap.serialize_into(&mut bytes)?;
    Ok(bytes)
}

pub fn decode(bytes: &[u8]) -> Result<RoaringBitmap> {
    Ok(RoaringBitmap::deserialize_unchecked_from(bytes)?)
}

/// Gives `put` each shard of one subject's blocks, in key order.
pub fn split(
    subject: &[u8],
    blocks: &[u32],
    mut put: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    blocks.chunks(SHARD).try_for_each(|shard| {
        let last =
            if shard.last() == blocks.last() { NEWEST } else { shard[shard.len() - 1].into() };
        put(&key(subject, last), &encode(RoaringBitmap::from_sorted_iter(shard.iter().copied())?)?)
    })
}

/// A cursor over shards.
pub trait Shards {
    /// The last block and the bitmap of the first shard at or after `key`, or with `None` of the
    /// next one, if it is one of `subject`.
    fn step(&mut self, key: Option<&[u8]>, subject: &[u8]) -> Result<Option<(u64, RoaringBitmap)>>;

    fn find(&mut self, subject: &[u8], block: u32) -> Result<Option<(u64, RoaringBitmap)>> {
        let (mut key, end) = ([0; 60], subject.len() + 8);
        key[..subject.len()].copy_from_slice(subject);
        key[subject.len()..end].copy_from_slice(&u64::from(block).to_be_bytes());
        self.step(Some(&key[..end]), subject)
    }

    fn seek(&mut self, address: &Address, block: u32) -> Result<Option<u32>> {
        let shard = self.find(address.as_slice(), block)?;
        Ok(shard.and_then(|(_, bitmap)| bitmap.range(block..).next()))
    }

    fn seek_each(&mut self, queries: &[Query], sorted: bool) -> Result<Vec<Option<u32>>> {
        if !sorted {
            return queries.iter().map(|(address, block)| self.seek(address, *block)).collect();
        }
        let (mut last_query, mut shard) = (None, None);
        let seek = |&(address, block): &Query| {
            let is_at_hand = last_query
                .is_some_and(|(same, earlier)| same == address && earlier <= block)
                && shard
                    .as_ref()
                    .is_some_and(|(last, _): &(u64, RoaringBitmap)| u64::from(block) <= *last);
            if !is_at_hand {
                (last_query, shard) =
                    (Some((address, block)), self.find(address.as_slice(), block)?);
            }
            Ok(shard.as_ref().and_then(|(_, bitmap)| bitmap.range(block..).next()))
        };
        queries.iter().map(seek).collect()
    }

    fn for_each_shard(
        &mut self,
        address: &Address,
        mut visit: impl FnMut(RoaringBitmap),
    ) -> Result<()> {
        let mut shard = self.find(address.as_slice(), 0)?;
        while let Some((_, bitmap)) = shard {
            visit(bitmap);
            shard = self.step(None, address.as_slice())?;
        }
        Ok(())
    }

    fn scan(&mut self, addresses: &[Address]) -> Result<u64> {
        let mut sum = 0;
        for address in addresses {
            self.for_each_shard(address, |bitmap| {
                sum += bitmap.iter().map(u64::from).sum::<u64>()
            })?;
        }
        Ok(sum)
    }
}

pub fn of_subject(
    key: &[u8],
    value: &[u8],
    subject: &[u8],
) -> Result<Option<(u64, RoaringBitmap)>> {
    key.strip_prefix(subject)
        .map(|last| Ok((u64::from_be_bytes(last.try_into()?), decode(value)?)))
        .transpose()
}
