//! Reads block headers and the fork schedule, and finds blocks by hash or by time.
//!
//! There is no table by time. Timestamps rise with the block number, so a lookup is a binary search
//! in the `block` table. Some blocks may have no timestamp, and if one of those could be the
//! answer, the lookup fails and does not guess.

use alloy_primitives::B256;

use super::Snapshot;
use crate::chain::schedule;
use crate::schema::encoding::Decoder;
use crate::schema::header::{forks, rest};
use crate::schema::{BLOCK, BLOCK_HASH, header};
use crate::{Error, Fork, FullHeader, Header, Result};

/// The nearest blocks with timestamps on either side of a time, each as `(block, timestamp)`.
struct Neighbours {
    before: Option<(u64, u64)>,
    after: Option<(u64, u64)>,
}

impl Neighbours {
    /// The error that says why these blocks do not determine the block at `timestamp`.
    fn unknown(self, timestamp: u64) -> Error {
        let why = match (self.before, self.after) {
            (Some((block, _)), Some((next, _))) => {
                format!("the blocks between {block} and {next} have no timestamps")
            }
            (Some((block, time)), None) => {
                format!("after the last timestamp, {time} at block {block}")
            }
            (None, Some((block, time))) => {
                format!("before the first timestamp, {time} at block {block}")
            }
            (None, None) => "no block has a timestamp".into(),
        };
        Error::unknown(format!("the block at time {timestamp} ({why})"))
    }
}

impl Snapshot {
    /// The hash, timestamp and state root of `block`, as far as they are known.
    ///
    /// # Errors
    /// [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    /// [`Error::BelowOldest`] if a block is outside its range.
    pub fn header(&self, block: u64) -> Result<Header> {
        let block = self.meta.span()?.check(block)?;
        header::load(&self.txn, block)
    }

    /// Every field of the header of `block` that is known. An index of format 1 has only those of
    /// [`header`](Self::header).
    ///
    /// # Errors
    /// [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    /// [`Error::BelowOldest`] if a block is outside its range.
    pub fn full_header(&self, block: u64) -> Result<FullHeader> {
        let block = self.meta.span()?.check(block)?;
        Ok(rest::load(&self.txn, &self.meta, block)?.with(header::load(&self.txn, block)?))
    }

    /// The chain's forks in order: as an input gave them, or else as built in for the chain id. The
    /// list is empty if there is neither.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn forks(&self) -> Result<Vec<Fork>> {
        let stored = forks::load(&self.txn, self.meta.chain_id)?.forks;
        Ok(schedule::built_in(self.meta.chain_id, &stored).unwrap_or(stored))
    }

    /// The number of the block with this hash, if the index keeps the block and knows its hash.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn block_by_hash(&self, hash: B256) -> Result<Option<u64>> {
        let number = self.cursor().stored(BLOCK_HASH, hash.as_slice())?;
        number.map(|number| Decoder(number).u32().map(u64::from)).transpose()
    }

    /// The newest block whose timestamp is at or before `timestamp`, in seconds since 1970.
    ///
    /// # Errors
    /// [`Error::Unknown`] if the known timestamps do not determine the block. That includes any
    /// time after the head's, since the chain may have a newer block by then. [`Error::Empty`] if
    /// the index has no blocks.
    pub fn block_at_time(&self, timestamp: u64) -> Result<u64> {
        let around = self.neighbours(|time| time <= timestamp)?;
        match around.before {
            Some((_, time)) if around.after.is_none() && time < timestamp => None,
            _ => self.last_before(&around),
        }
        .ok_or_else(|| around.unknown(timestamp))
    }

    /// The last block of a range that runs up to `timestamp`. It is the same as
    /// [`block_at_time`](Self::block_at_time), except that any time after the head's gives the
    /// head.
    ///
    /// # Errors
    /// [`Error::Unknown`] if the time is before the first known timestamp, or a block without a
    /// timestamp could be the answer. [`Error::Empty`] if the index has no blocks.
    pub fn last_block_until(&self, timestamp: u64) -> Result<u64> {
        let around = self.neighbours(|time| time <= timestamp)?;
        self.last_before(&around).ok_or_else(|| around.unknown(timestamp))
    }

    /// The first block of a range that runs from `timestamp`: the first kept block at or after that
    /// time, or the block after the head if there is none.
    ///
    /// A base state without a timestamp is included if the block after it is.
    ///
    /// # Errors
    /// [`Error::Unknown`] if another block without a timestamp could be the answer.
    /// [`Error::Empty`] if the index has no blocks.
    pub fn first_block_since(&self, timestamp: u64) -> Result<u64> {
        let span = self.meta.span()?;
        let first = u64::from(span.first_kept());
        let is_base = self.meta.has_base && !span.is_pruned();
        let around = self.neighbours(|time| time < timestamp)?;
        match (around.before, around.after) {
            (None, Some((block, _))) if block <= first + u64::from(is_base) => Some(first),
            _ => self.last_before(&around).map(|block| block + 1),
        }
        .ok_or_else(|| around.unknown(timestamp))
    }

    /// The block in `around.before`, if it is certainly the last one before the time. It is not if
    /// a block without a timestamp follows it.
    fn last_before(&self, around: &Neighbours) -> Option<u64> {
        let next = around.after.map_or(self.head()? + 1, |(block, _)| block);
        around.before.map(|(block, _)| block).filter(|block| block + 1 == next)
    }

    /// Finds by binary search the last block whose timestamp satisfies `is_before`, and the first
    /// one whose timestamp does not. Blocks without a timestamp are skipped.
    fn neighbours(&self, is_before: impl Fn(u64) -> bool) -> Result<Neighbours> {
        let span = self.meta.span()?;
        let mut blocks = self.txn.cursor(BLOCK)?;
        let mut timed_from = |block: u64| -> Result<Option<(u64, u64)>> {
            let Ok(block) = u32::try_from(block) else { return Ok(None) };
            let mut next = blocks.at_or_after(&block.to_be_bytes())?;
            while let Some((key, value)) = next {
                if let Some(time) = header::decode(value)?.timestamp {
                    return Ok(Some((Decoder(key).u32()?.into(), time)));
                }
                next = blocks.next()?;
            }
            Ok(None)
        };
        let (mut low, mut high) = (u64::from(span.oldest), u64::from(span.head) + 1);
        let mut latest = None;
        while low < high {
            let middle = low.midpoint(high);
            match timed_from(middle)? {
                Some((block, time)) if is_before(time) => {
                    (latest, low) = (Some((block, time)), block + 1)
                }
                _ => high = middle,
            }
        }
        Ok(Neighbours { before: latest, after: timed_from(low)? })
    }
}
