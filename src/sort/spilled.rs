//! Writes and reads a run in the spill file.
//!
//! A spilled run is one contiguous range of the file, made of blocks. Each block is its length in 4
//! bytes, a checksum in 8, and then whole records, compressed by `codec`. The checksum is seeded
//! with the block's offset in the run, so a block that is damaged, freed or read from the wrong
//! offset is detected.
//!
//! Each run also has a small sparse index, its *signposts*. They let a merge start near a given
//! key, and show which part of the run can be freed.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::file::SpillFile;
use super::order::rank;
use super::{HEADER, codec, extent};
use crate::Result;
use crate::schema::encoding::Decoder;

/// The usual size of a block before compression. A merge holds one block for each run, so smaller
/// blocks let it read more runs at once.
pub(super) const BLOCK_SIZE: usize = 4 << 10;
/// The size of a block's length and checksum.
const BLOCK_HEADER: usize = 12;
/// The most signposts that a run has, however long it is. Reading can start, and freeing can end,
/// only at a signpost.
const MAX_SIGNPOSTS: usize = 64;
/// Reads that are larger than this are no faster, and push the merge's data out of the processor's
/// cache.
const MAX_READ: usize = 32 << 10;
/// The room that is left in a block for the row that ends it.
const ROW_MARGIN: usize = 256;
/// A run is read ahead by its reader's share of memory divided by this, within the two limits
/// below. More read-ahead hides more of the disk's latency, but it takes page cache for every run
/// at once, and what does not fit there is read twice.
const READ_AHEAD_DIVISOR: usize = 2;
const MIN_READ_AHEAD: usize = 64 << 10;
const MAX_READ_AHEAD: usize = 1 << 20;

/// The location and the sparse index of a run in the spill file.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SpilledRun {
    /// The run's range of bytes in the file.
    pub place: Range<u64>,
    /// For evenly spaced blocks, the `rank` of the block's first key and the block's offset in the
    /// run.
    signposts: Vec<(u64, u64)>,
}

impl SpilledRun {
    /// The file offset of a block such that all of the run's keys before it are below `key`.
    pub fn start_of(&self, key: &[u8]) -> u64 {
        // Keys with equal ranks may be in either order, so only a strictly lower rank is safe.
        let passed = self.signposts.partition_point(|(first, _)| *first < rank(key));
        self.place.start + self.signposts[..passed].last().map_or(0, |(_, offset)| *offset)
    }
}

/// Builds a spilled run from records that are added in key order.
#[derive(Default)]
pub(super) struct RunWriter {
    /// The records of the current block, not yet compressed.
    block: Vec<u8>,
    /// The number of finished blocks.
    blocks: u64,
    /// The finished blocks that are not in the file yet.
    compressed: Vec<u8>,
    /// How many bytes of the run are in the file.
    written: u64,
    signposts: Vec<(u64, u64)>,
    /// How many times every second signpost was dropped to make room. One block in `1 << thinnings`
    /// gets a signpost.
    thinnings: u32,
}

impl RunWriter {
    #[inline]
    pub fn add(&mut self, record: &[u8]) {
        self.block.extend_from_slice(record);
        // End the block a little early, so that the last row rarely takes it past `BLOCK_SIZE` and
        // makes a buffer double its capacity.
        if self.block.len() >= BLOCK_SIZE - ROW_MARGIN {
            self.end_block();
        }
    }

    /// Compresses the current block, if it has any records, and gives it a signpost if one is due.
    fn end_block(&mut self) {
        let Some((key_end, _)) = extent(&self.block) else { return };
        let start = self.compressed.len();
        let offset = self.written + start as u64;
        if self.blocks.trailing_zeros() >= self.thinnings {
            if self.signposts.len() == MAX_SIGNPOSTS {
                self.signposts = self.signposts.iter().copied().step_by(2).collect();
                self.thinnings += 1;
            }
            self.signposts.push((rank(&self.block[HEADER..key_end]), offset));
        }
        self.compressed.extend_from_slice(&[0; BLOCK_HEADER]);
        codec::compress(&self.block, &mut self.compressed);
        let (header, body) = self.compressed[start..].split_at_mut(BLOCK_HEADER);
        header[..4].copy_from_slice(&(body.len() as u32).to_be_bytes());
        header[4..].copy_from_slice(&xxh3_64_with_seed(body, offset).to_be_bytes());
        self.block.clear();
        self.blocks += 1;
    }

    /// Writes the finished blocks to the file, if they amount to at least `threshold` bytes. A run
    /// must be contiguous, so nobody else may then append to the file until `finish`.
    pub fn write_if_at_least(&mut self, threshold: usize, file: &SpillFile) -> Result<()> {
        if self.compressed.len() >= threshold {
            file.append(&self.compressed)?;
            self.written += self.compressed.len() as u64;
            self.compressed.clear();
        }
        Ok(())
    }

    /// Writes the rest of the run, and resets the writer for another.
    pub fn finish(&mut self, file: &SpillFile) -> Result<SpilledRun> {
        self.end_block();
        let last = file.append(&self.compressed)?;
        let Self { mut compressed, written, signposts, .. } = std::mem::take(self);
        compressed.clear();
        self.compressed = compressed;
        Ok(SpilledRun { place: last.start - written..last.end, signposts })
    }
}

/// Reads the blocks of a spilled run in order, and verifies and decompresses each.
pub(super) struct BlockReader<'r> {
    file: &'r SpillFile,
    /// Bytes that have been read from the file.
    compressed: Vec<u8>,
    /// How many bytes of `compressed` have been consumed.
    used: usize,
    /// The offset of the next block in its run, which seeds its checksum.
    offset: u64,
    /// The part of the run that has not been read from the file yet.
    unread: Range<u64>,
    read_size: usize,
    /// How many bytes the system is asked to read ahead.
    lead: u64,
    /// The file offset at which the last read-ahead request ended.
    asked_to: u64,
}

impl<'r> BlockReader<'r> {
    /// Starts at a block that is no later than the first record with `key` or above. The reader's
    /// buffers take at most about `memory` bytes, but always have room for a block.
    pub fn new(file: &'r SpillFile, run: &SpilledRun, key: &[u8], memory: usize) -> Self {
        let start = run.start_of(key);
        let mut reader = Self {
            file,
            compressed: Vec::new(),
            used: 0,
            offset: start - run.place.start,
            unread: start..run.place.end,
            read_size: memory.saturating_sub(BLOCK_SIZE).clamp(BLOCK_SIZE, MAX_READ),
            lead: (memory / READ_AHEAD_DIVISOR).clamp(MIN_READ_AHEAD, MAX_READ_AHEAD) as u64,
            asked_to: start,
        };
        reader.read_ahead();
        reader
    }

    /// Requests more of the run once half of the last request has been read. The system's own
    /// read-ahead fails when thousands of runs in one file are read in turn.
    fn read_ahead(&mut self) {
        if self.asked_to < self.unread.start + self.lead / 2 {
            let end = self.unread.end.min(self.unread.start + self.lead);
            self.file.read_ahead(self.asked_to..end);
            self.asked_to = end;
        }
    }

    /// Returns the next `len` bytes of the run without consuming them, and reads more of the file
    /// if necessary.
    fn peek(&mut self, len: usize) -> Result<&[u8]> {
        let kept = self.compressed.len() - self.used;
        if kept < len {
            let left = self.unread.end - self.unread.start;
            if (len - kept) as u64 > left {
                return Err(self.file.lost());
            }
            let more = left.min((len.max(self.read_size) - kept) as u64);
            self.compressed.drain(..std::mem::take(&mut self.used));
            self.compressed.resize(kept + more as usize, 0);
            self.file.read(&mut self.compressed[kept..], self.unread.start)?;
            self.unread.start += more;
            self.read_ahead();
        }
        Ok(&self.compressed[self.used..][..len])
    }

    /// Replaces `records` with those of the next block, or leaves it empty at the end of the run.
    pub fn next_block(&mut self, records: &mut Vec<u8>) -> Result<()> {
        records.clear();
        if self.used == self.compressed.len() && self.unread.is_empty() {
            return Ok(());
        }
        let (file, offset) = (self.file, self.offset);
        let mut header = Decoder(self.peek(BLOCK_HEADER)?);
        let (len, checksum) = (BLOCK_HEADER + header.u32()? as usize, header.u64()?);
        let body = &self.peek(len)?[BLOCK_HEADER..];
        if xxh3_64_with_seed(body, offset) != checksum || codec::decompress(body, records).is_err()
        {
            return Err(file.lost());
        }
        self.used += len;
        self.offset += len as u64;
        Ok(())
    }
}
