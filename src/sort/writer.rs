//! Collects records into batches, and turns each batch into a sorted run.
//!
//! Each thread has its own `SortWriter`, so pushing a record takes no lock. When a batch reaches
//! its share of the sorter's memory, the writer sorts it with `order`, and hands the run to the
//! sorter, in memory if there is room and otherwise on disk.

use std::mem::take;

use super::spilled::RunWriter;
use super::{HEADER, Run, RunInfo, Sorter, header, order};
use crate::{Result, kv};

/// The largest size of a batch in bytes. Larger batches sort more slowly, but smaller ones make
/// more runs than a merge can keep in the processor's cache.
const MAX_BATCH: usize = 128 << 20;
/// A batch that has grown to this many bytes is likely to fill up, so its whole capacity is then
/// reserved at once.
const LARGE: usize = 1 << 20;
/// What a record's sort entry adds to the size of a batch. The entry's copy in the scratch space is
/// not counted here, but as part of the room for the sorted batch.
const ENTRY_COST: usize = size_of::<order::SortEntry>();
/// The sorter's memory is divided by this to get the size of all batches together. A batch takes
/// up to about three times its size, so the writers use a third of the memory.
const BATCH_DIVISOR: usize = 9;
/// Replaces `BATCH_DIVISOR` when no runs are kept in memory.
const SPILLING_BATCH_DIVISOR: usize = 4;

/// The buffers of a dropped writer. The next writer reuses them, because the system would have to
/// zero the pages of new ones.
#[derive(Default)]
pub(super) struct Buffers {
    records: Vec<u8>,
    index: Vec<order::SortEntry>,
    scratch: Vec<order::SortEntry>,
    spilled: RunWriter,
}

impl Sorter {
    /// Creates a writer. `writers` is how many will be active at once, and share the memory.
    /// Records with equal keys keep their order within one writer.
    pub fn writer(&self, writers: usize) -> SortWriter<'_> {
        let Buffers { records, index, scratch, spilled } =
            self.runs().spare.pop().unwrap_or_default();
        SortWriter {
            sorter: self,
            writer_order: 0,
            writers,
            limit: self.batch_size(writers),
            records,
            index,
            scratch,
            key_len: None,
            has_one_key_len: true,
            spilled,
        }
    }

    /// How many bytes a writer may collect before it flushes.
    ///
    /// A batch needs room twice, as collected and as sorted, and its vectors grow in steps. If no
    /// runs are kept in memory, batches take over their share, because longer runs compress better.
    fn batch_size(&self, writers: usize) -> usize {
        let runs = self.runs();
        let share = if runs.spills_all && runs.in_memory == 0 {
            SPILLING_BATCH_DIVISOR
        } else {
            BATCH_DIVISOR
        };
        (self.memory / share / writers).min(MAX_BATCH)
    }
}

/// Collects records for a [`Sorter`]. Call [`flush`](Self::flush) after the last one, since
/// dropping the writer discards its current batch.
pub(crate) struct SortWriter<'s> {
    sorter: &'s Sorter,
    /// The writer order, which decides between equal keys of different writers.
    writer_order: usize,
    writers: usize,
    /// The size in bytes at which the current batch is flushed.
    limit: usize,
    /// The records of the current batch, in the order in which they were pushed.
    records: Vec<u8>,
    /// One sort entry for each of those records.
    index: Vec<order::SortEntry>,
    scratch: Vec<order::SortEntry>,
    /// The length of the first key that was pushed.
    key_len: Option<usize>,
    /// Whether every key so far has had that length.
    has_one_key_len: bool,
    spilled: RunWriter,
}

impl SortWriter<'_> {
    /// Sets the writer order. Among equal keys, the records of a writer with a lower number come
    /// first.
    pub fn with_writer_order(mut self, writer_order: usize) -> Self {
        self.writer_order = writer_order;
        self
    }

    /// Adds a record. The closures `key` and `value` each append their bytes to the given buffer,
    /// and must leave its earlier contents alone. The key must be shorter than 64 KiB.
    #[inline]
    pub fn push(
        &mut self,
        key: impl FnOnce(&mut Vec<u8>),
        value: impl FnOnce(&mut Vec<u8>),
    ) -> Result<()> {
        let start = self.records.len();
        self.records.extend_from_slice(&[0; HEADER]);
        key(&mut self.records);
        let key_end = self.records.len();
        value(&mut self.records);
        let (key_len, value_len) = (key_end - start - HEADER, self.records.len() - key_end);
        self.records[start..start + HEADER].copy_from_slice(&header(key_len, value_len));
        self.index.push(order::sort_entry(&self.records[start + HEADER..key_end], start as u32));
        self.has_one_key_len &= *self.key_len.get_or_insert(key_len) == key_len;
        if self.records.len() + ENTRY_COST * self.index.len() >= self.limit {
            return self.flush();
        }
        if start < LARGE && self.records.len() >= LARGE && self.records.capacity() < self.limit {
            self.records.reserve_exact(self.limit - self.records.len());
            kv::prefer_huge_pages(&self.records);
        }
        Ok(())
    }

    /// Sorts the current batch, if it has any records, and adds it to the sorter as a run.
    pub fn flush(&mut self) -> Result<()> {
        if self.index.is_empty() {
            return Ok(());
        }
        // If all keys have one length and fit in the window, equal windows mean equal keys.
        let may_tie = !self.has_one_key_len || self.key_len > Some(order::WINDOW);
        let (index, records, scratch) = (&mut self.index, &self.records, &mut self.scratch);
        let run = if self.sorter.take_memory(records.len()) {
            let mut sorted = Vec::with_capacity(records.len());
            kv::prefer_huge_pages(&sorted);
            order::for_each_in_order(index, records, scratch, may_tie, |it| {
                sorted.extend_from_slice(it)
            });
            Run::Memory(sorted)
        } else {
            order::for_each_in_order(index, records, scratch, may_tie, |it| self.spilled.add(it));
            Run::Spilled(self.spilled.finish(&self.sorter.file)?)
        };
        let records = self.index.len() as u64;
        self.sorter.runs().list.push(RunInfo { writer_order: self.writer_order, records, run });
        self.index.clear();
        self.records.clear();
        self.limit = self.sorter.batch_size(self.writers);
        Ok(())
    }
}

impl Drop for SortWriter<'_> {
    fn drop(&mut self) {
        // Only empty buffers can be reused. After a failure, they still hold records.
        if self.index.is_empty() {
            let Self { records, index, scratch, spilled, .. } = self;
            let buffers = Buffers {
                records: take(records),
                index: take(index),
                scratch: take(scratch),
                spilled: take(spilled),
            };
            self.sorter.runs().spare.push(buffers);
        }
    }
}
