//! Blocks by hash and by time.

use alloy_primitives::B256;

use super::Snapshot;
use crate::schema::wire::Take;
use crate::schema::{BLOCK, BLOCK_HASH, header};
use crate::{Error, Header, Result};

impl Snapshot {
    /// The hash and timestamp of `block`, as far as they are known.
    pub fn header(&self, block: u64) -> Result<Header> {
        let block = self.meta.span()?.check(block)?;
        self.txn.get(BLOCK, &block.to_be_bytes())?.map_or(Ok(Header::default()), header::decode)
    }

    /// The number of the kept block with this hash.
    pub fn block_by_hash(&self, hash: B256) -> Result<Option<u64>> {
        let number = self.cursor().stored(BLOCK_HASH, hash.as_slice())?;
        number.map(|number| Take(number).u32().map(u64::from)).transpose()
    }

    /// The newest block at `timestamp`, in seconds since 1970.
    ///
    /// It is [`Error::Unknown`] unless known timestamps prove it: after the head's time, for
    /// one, a newer block may already have been made.
    pub fn block_at_time(&self, timestamp: u64) -> Result<u64> {
        let span = self.meta.span()?;
        let mut blocks = self.txn.cursor(BLOCK)?;
        let mut timed_from = |block: u64| -> Result<Option<(u64, u64)>> {
            let Ok(block) = u32::try_from(block) else { return Ok(None) };
            let mut next = blocks.at_or_after(&block.to_be_bytes())?;
            while let Some((key, value)) = next {
                if let Some(time) = header::decode(value)?.timestamp {
                    return Ok(Some((Take(key).u32()?.into(), time)));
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
                Some((block, time)) if time <= timestamp => {
                    (latest, low) = (Some((block, time)), block + 1)
                }
                _ => high = middle,
            }
        }
        let why = match (latest, timed_from(low)?) {
            (Some((block, _)), Some((next, _))) if next == block + 1 => return Ok(block),
            (Some((block, time)), None) if time == timestamp && block == u64::from(span.head) => {
                return Ok(block);
            }
            (Some((block, _)), Some((next, _))) => {
                format!("between blocks {block} and {next}, which lack timestamps")
            }
            (Some((block, time)), None) => {
                format!("after the last timestamp, {time} at block {block}")
            }
            (None, Some((block, time))) => {
                format!("before the first timestamp, {time} at block {block}")
            }
            (None, None) => "no block has a timestamp".into(),
        };
        Err(Error::Unknown { what: format!("the block at time {timestamp} ({why})") })
    }
}
