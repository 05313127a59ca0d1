//! A run on disk: blocks of packed records, each after its length and checksum.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::file::SpillFile;
use super::order::rank;
use super::{HEADER, codec, extent};
use crate::Result;
use crate::schema::encoding::Decoder;

/// Of a block, unpacked. A merge holds one for each run.
pub(super) const BLOCK_SIZE: usize = 4 << 10;
const BLOCK_HEADER: usize = 12;
/// However long a run is. It is entered, and freed, only at a signpost.
const MOST_SIGNPOSTS: usize = 64;
/// Reads beyond this are no faster, and push the merge out of the cache.
const LARGEST_READ: usize = 32 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SpilledRun {
    pub place: Range<u64>,
    /// For evenly spaced blocks, the rank of the first key and the offset in the run.
    signposts: Vec<(u64, u64)>,
}

impl SpilledRun {
    /// A place in the file before which all the run's keys are below `key`.
    pub fn start_of(&self, key: &[u8]) -> u64 {
        let passed = self.signposts.partition_point(|(first, _)| *first < rank(key));
        self.place.start + self.signposts[..passed].last().map_or(0, |(_, offset)| *offset)
    }
}

/// Packs records that come in order.
#[derive(Default)]
pub(super) struct RunWriter {
    block: Vec<u8>,
    blocks: u64,
    /// The blocks that are not in the file yet.
    packed: Vec<u8>,
    written: u64,
    signposts: Vec<(u64, u64)>,
    /// How often every other signpost was dropped.
    thinnings: u32,
}

impl RunWriter {
    #[inline]
    pub fn add(&mut self, record: &[u8]) {
        self.block.extend_from_slice(record);
        // Leaves room for one more row, so that no buffer has to double.
        if self.block.len() >= BLOCK_SIZE - 256 {
            self.end_block();
        }
    }

    fn end_block(&mut self) {
        let Some((key_end, _)) = extent(&self.block) else { return };
        let start = self.packed.len();
        let offset = self.written + start as u64;
        if self.blocks.trailing_zeros() >= self.thinnings {
            if self.signposts.len() == MOST_SIGNPOSTS {
                self.signposts = self.signposts.iter().copied().step_by(2).collect();
                self.thinnings += 1;
            }
            self.signposts.push((rank(&self.block[HEADER..key_end]), offset));
        }
        self.packed.extend_from_slice(&[0; BLOCK_HEADER]);
        codec::pack(&self.block, &mut self.packed);
        let (header, body) = self.packed[start..].split_at_mut(BLOCK_HEADER);
        header[..4].copy_from_slice(&(body.len() as u32).to_be_bytes());
        header[4..].copy_from_slice(&xxh3_64_with_seed(body, offset).to_be_bytes());
        self.block.clear();
        self.blocks += 1;
    }

    /// Writes what is packed if that is `most` bytes. Nobody else may append until the run ends.
    pub fn write_beyond(&mut self, most: usize, file: &SpillFile) -> Result<()> {
        if self.packed.len() >= most {
            file.append(&self.packed)?;
            self.written += self.packed.len() as u64;
            self.packed.clear();
        }
        Ok(())
    }

    /// Ends the run, and is ready for another.
    pub fn finish(&mut self, file: &SpillFile) -> Result<SpilledRun> {
        self.end_block();
        let last = file.append(&self.packed)?;
        let Self { mut packed, written, signposts, .. } = std::mem::take(self);
        packed.clear();
        self.packed = packed;
        Ok(SpilledRun { place: last.start - written..last.end, signposts })
    }
}

pub(super) struct BlockReader<'r> {
    file: &'r SpillFile,
    packed: Vec<u8>,
    /// How much of `packed` has been unpacked.
    used: usize,
    /// Of the next block, in its run.
    offset: u64,
    unread: Range<u64>,
    read_size: usize,
    /// How much the system is asked to have ready, and where the last request ended.
    lead: u64,
    asked_to: u64,
}

impl<'r> BlockReader<'r> {
    /// Starts a little before `key`, and holds about `memory` bytes.
    pub fn new(file: &'r SpillFile, run: &SpilledRun, key: &[u8], memory: usize) -> Self {
        let start = run.start_of(key);
        let mut reader = Self {
            file,
            packed: Vec::new(),
            used: 0,
            offset: start - run.place.start,
            unread: start..run.place.end,
            read_size: memory.saturating_sub(BLOCK_SIZE).clamp(BLOCK_SIZE, LARGEST_READ),
            lead: memory.saturating_mul(4).clamp(64 << 10, 1 << 20) as u64,
            asked_to: start,
        };
        reader.read_ahead();
        reader
    }

    /// The system's own guesses fail when thousands of runs are read by turns.
    fn read_ahead(&mut self) {
        if self.asked_to < self.unread.start + self.lead / 2 {
            let end = self.unread.end.min(self.unread.start + self.lead);
            self.file.read_ahead(self.asked_to..end);
            self.asked_to = end;
        }
    }

    /// The next `len` bytes of the run.
    fn peek(&mut self, len: usize) -> Result<&[u8]> {
        let kept = self.packed.len() - self.used;
        if kept < len {
            let left = self.unread.end - self.unread.start;
            if (len - kept) as u64 > left {
                return Err(self.file.lost());
            }
            let more = left.min((len.max(self.read_size) - kept) as u64);
            self.packed.drain(..std::mem::take(&mut self.used));
            self.packed.resize(kept + more as usize, 0);
            self.file.read(&mut self.packed[kept..], self.unread.start)?;
            self.unread.start += more;
            self.read_ahead();
        }
        Ok(&self.packed[self.used..][..len])
    }

    /// Replaces `records` with those of the next block, or with none at the run's end.
    pub fn next_block(&mut self, records: &mut Vec<u8>) -> Result<()> {
        records.clear();
        if self.used == self.packed.len() && self.unread.is_empty() {
            return Ok(());
        }
        let (file, offset) = (self.file, self.offset);
        let mut header = Decoder(self.peek(BLOCK_HEADER)?);
        let (len, checksum) = (BLOCK_HEADER + header.u32()? as usize, header.u64()?);
        let body = &self.peek(len)?[BLOCK_HEADER..];
        if xxh3_64_with_seed(body, offset) != checksum || codec::unpack(body, records).is_err() {
            return Err(file.lost());
        }
        self.used += len;
        self.offset += len as u64;
        Ok(())
    }
}
