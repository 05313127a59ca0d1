//! Puts an index's events in block order, through the external sort.
//!
//! The index stores events by address. Each range of addresses is read right after it was verified,
//! while its pages are cached, so an export reads the index once. Each format encodes the values
//! that it needs into the event's sort record, so no run is read after the sort. The native dump
//! does still look up code, headers and doubts then.

use std::path::Path;

use alloy_primitives::{Address, B256};

use crate::kv::{self, KeyRange, Pair};
use crate::schema::encoding::{Decoder, Encoder};
use crate::sort::{Merge, SortWriter, Sorted, Sorter};
use crate::{Result, Snapshot};

/// How many times the disk space of the records already read is freed, during one export.
const RELEASES: u64 = 32;

/// The key of a sort record. Records sort by these fields in turn, and `None` comes first. So a
/// block's own record precedes its accounts, and each account precedes its slots.
#[derive(Clone, Copy)]
pub(super) struct SortKey {
    /// The output table, for a format that writes one table after another.
    pub table: u8,
    pub block: u32,
    pub address: Option<Address>,
    pub slot: Option<B256>,
}

impl SortKey {
    /// Adds a record with this key. `value` writes the record's value.
    #[inline]
    pub fn push(
        &self,
        records: &mut SortWriter<'_>,
        value: impl FnOnce(&mut Vec<u8>),
    ) -> Result<()> {
        let key = |out: &mut Vec<u8>| {
            out.push(self.table);
            out.put_u32(self.block);
            self.address.iter().for_each(|address| out.extend_from_slice(address.as_slice()));
            // A word starts with its length, so words sort as their numbers do.
            self.slot.iter().for_each(|slot| out.put_word(slot));
        };
        records.push(key, value)
    }

    #[inline]
    pub fn decode(key: &[u8]) -> Result<Self> {
        let mut key = Decoder(key);
        let (table, block) = (key.u8()?, key.u32()?);
        let address = (!key.0.is_empty()).then(|| key.address()).transpose()?;
        let slot = (!key.0.is_empty()).then(|| key.word()).transpose()?;
        Ok(Self { table, block, address, slot })
    }

    /// The table and the block of a key, without the cost of decoding the rest.
    #[inline]
    pub fn table_and_block(key: &[u8]) -> Result<(u8, u32)> {
        let mut key = Decoder(key);
        Ok((key.u8()?, key.u32()?))
    }
}

/// Gathers the records of one export.
pub(super) struct LogSorter<'s> {
    snapshot: &'s Snapshot,
    sorter: Sorter,
}

impl<'s> LogSorter<'s> {
    /// What does not fit in `memory` is spilled to a file in `dir`.
    pub fn new(snapshot: &'s Snapshot, dir: &Path, memory: usize) -> Self {
        Self { snapshot, sorter: Sorter::new(dir, kv::affordable(memory)) }
    }

    /// Calls `push` to add records on the current thread.
    pub fn add(&self, push: impl FnOnce(&mut SortWriter<'_>) -> Result<()>) -> Result<()> {
        let mut records = self.sorter.writer(rayon::current_num_threads());
        push(&mut records)?;
        records.flush()
    }

    /// Verifies the index, and calls `push` to add the records of each range of addresses, on all
    /// cores.
    pub fn add_events(
        &self,
        push: impl Fn(&KeyRange, &mut SortWriter<'_>) -> Result<()> + Sync,
    ) -> Result<()> {
        self.snapshot.require_sound_and_read(&|range| self.add(|records| push(range, records)))
    }

    pub fn finish(self) -> Result<SortedLog> {
        Ok(SortedLog { records: self.sorter.records(), sorted: self.sorter.finish()? })
    }
}

/// All records of one export, sorted.
pub(super) struct SortedLog {
    sorted: Sorted,
    records: u64,
}

impl SortedLog {
    pub fn reader(&self) -> Result<LogReader<'_>> {
        Ok(LogReader { log: self, merge: self.sorted.merge()?, since_release: 0 })
    }
}

/// Reads the records once, in order.
pub(super) struct LogReader<'l> {
    log: &'l SortedLog,
    merge: Merge<'l>,
    /// How many records were read since disk space was last freed.
    since_release: u64,
}

impl LogReader<'_> {
    pub fn next_key(&self) -> Option<&[u8]> {
        self.merge.peek().map(|(key, _)| key)
    }

    /// Takes records for as long as `accepts` returns `true`. It is called with the next record's
    /// key, and the number taken so far.
    pub fn take_while(
        &mut self,
        mut accepts: impl FnMut(&[u8], usize) -> Result<bool>,
    ) -> Result<RecordChunk> {
        let (mut bytes, mut taken) = (Vec::new(), 0);
        while let Some((key, value)) = self.merge.peek()
            && accepts(key, taken)?
        {
            for part in [key, value] {
                bytes.put_varint(part.len() as u64);
                bytes.extend_from_slice(part);
            }
            taken += 1;
            self.merge.advance()?;
        }
        self.since_release += taken as u64;
        if let Some(key) = self.next_key()
            && self.since_release > self.log.records / RELEASES
        {
            self.log.sorted.release_before(key);
            self.since_release = 0;
        }
        Ok(RecordChunk(bytes))
    }
}

/// Consecutive records, for one thread to encode. Each key and value follows its length, a varint.
pub(super) struct RecordChunk(Vec<u8>);

impl RecordChunk {
    #[inline]
    pub fn for_each(
        &self,
        mut visit: impl FnMut(SortKey, Decoder<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut rest = Decoder(&self.0);
        while !rest.0.is_empty() {
            let mut part = || rest.varint().and_then(|len| rest.bytes(len as usize));
            let (key, value): Pair<'_> = (part()?, part()?);
            visit(SortKey::decode(key)?, Decoder(value))?;
        }
        Ok(())
    }
}
