//! Gathers records, and sorts them a batch at a time.

use std::mem::take;

use super::spilled::RunWriter;
use super::{HEADER, Placed, Run, Sorter, header, order};
use crate::{Result, kv};

/// Larger batches sort more slowly, but smaller ones make more runs than a merge has cache for.
const LARGEST_BATCH: usize = 128 << 20;
/// A batch that has grown to this is likely to fill, so it gets all its room at once.
const LARGE: usize = 1 << 20;
/// A record's slot in the index. Its twin in the scratch space counts towards the sorted batch.
const SLOT_COST: usize = size_of::<order::Slot>();

/// A writer's room, which the next takes over: the system would have to clear new pages.
#[derive(Default)]
pub(super) struct Buffers {
    records: Vec<u8>,
    index: Vec<order::Slot>,
    scratch: Vec<order::Slot>,
    spilled: RunWriter,
}

impl Sorter {
    /// One of `writers` that work at once. Equal keys keep their order within one writer.
    pub fn writer(&self, writers: usize) -> SortWriter<'_> {
        let Buffers { records, index, scratch, spilled } =
            self.runs().spare.pop().unwrap_or_default();
        SortWriter {
            sorter: self,
            place: 0,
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

    /// A batch needs room twice, as gathered and as sorted, and its vectors grow in steps. When
    /// runs leave their share of memory, batches take it: longer runs pack better.
    fn batch_size(&self, writers: usize) -> usize {
        let runs = self.runs();
        let share = if runs.spills_all && runs.in_memory == 0 { 4 } else { 9 };
        (self.memory / share / writers).min(LARGEST_BATCH)
    }
}

/// Gathers records for a [`Sorter`]. What is not [`flush`](Self::flush)ed is lost.
pub(crate) struct SortWriter<'s> {
    sorter: &'s Sorter,
    place: usize,
    writers: usize,
    limit: usize,
    records: Vec<u8>,
    index: Vec<order::Slot>,
    scratch: Vec<order::Slot>,
    key_len: Option<usize>,
    has_one_key_len: bool,
    spilled: RunWriter,
}

impl SortWriter<'_> {
    /// Puts this writer's records after equal ones of writers with a lower `place`.
    pub fn placed(mut self, place: usize) -> Self {
        self.place = place;
        self
    }

    /// Adds the record that `key` and `value` append.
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
        self.index.push(order::slot(&self.records[start + HEADER..key_end], start as u32));
        self.has_one_key_len &= *self.key_len.get_or_insert(key_len) == key_len;
        if self.records.len() + SLOT_COST * self.index.len() >= self.limit {
            return self.flush();
        }
        if start < LARGE && self.records.len() >= LARGE && self.records.capacity() < self.limit {
            self.records.reserve_exact(self.limit - self.records.len());
            kv::prefer_huge_pages(&self.records);
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.index.is_empty() {
            return Ok(());
        }
        // Keys that fit the window are equal when their windows are.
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
        self.sorter.runs().list.push(Placed { place: self.place, records, run });
        self.index.clear();
        self.records.clear();
        self.limit = self.sorter.batch_size(self.writers);
        Ok(())
    }
}

impl Drop for SortWriter<'_> {
    fn drop(&mut self) {
        // After a failure, the buffers still hold records.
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
