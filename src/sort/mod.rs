//! A stable external sort of byte records, in bounded memory.
//!
//! Writers sort what they have gathered into runs. Runs stay in memory while it lasts, and then
//! go to one unnamed file, which the system removes however the process ends.

mod merge;
mod order;

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

pub(crate) use merge::Merge;
pub(crate) use order::{compare, deal};

use crate::error::IoContext;
use crate::{Result, kv};

/// Before each record: the length of its key in two bytes, and of its value in four.
const HEADER: usize = 6;
/// Larger batches sort no faster, since they leave the cache.
const LARGEST_BATCH: usize = 64 << 20;
/// A batch that has grown to this is likely to fill, so it gets all its room at once.
const LARGE: usize = 1 << 20;
/// A record's slot in the index. Its twin in the scratch space counts towards the sorted batch.
const SLOT_COST: usize = size_of::<order::Slot>();
/// The least that a merge reads from a run at a time.
const SMALLEST_READ: usize = 8 << 10;

/// The ends of the key and of the whole record that `bytes` begins with.
#[inline]
fn extent(bytes: &[u8]) -> Option<(usize, usize)> {
    let [k0, k1, v0, v1, v2, v3] = *bytes.first_chunk()?;
    let key_end = HEADER + usize::from(u16::from_le_bytes([k0, k1]));
    Some((key_end, key_end + u32::from_le_bytes([v0, v1, v2, v3]) as usize))
}

enum Run {
    Memory(Vec<u8>),
    Spilled(Range<u64>),
}

#[derive(Default)]
struct Runs {
    /// Each with the place of its writer.
    list: Vec<(usize, Run)>,
    in_memory: usize,
    file_len: u64,
    records: u64,
}

pub(crate) struct Sorter {
    dir: PathBuf,
    memory: usize,
    runs: Mutex<Runs>,
    file: OnceLock<File>,
}

impl Sorter {
    /// Of `memory`, finished runs may keep half, the writers use a third, and a merge an eighth.
    pub fn new(dir: &Path, memory: usize) -> Self {
        Self { dir: dir.into(), memory, runs: Mutex::default(), file: OnceLock::new() }
    }

    /// One of `writers` that work at once. Equal keys keep their order within one writer.
    pub fn writer(&self, writers: usize) -> SortWriter<'_> {
        // A batch needs room twice, as gathered and as sorted, and its vectors grow in steps.
        let limit = (self.memory / 9 / writers).min(LARGEST_BATCH);
        SortWriter {
            sorter: self,
            place: 0,
            limit,
            records: Vec::new(),
            index: Vec::new(),
            scratch: Vec::new(),
            key_len: None,
            has_one_key_len: true,
            sorted: Vec::new(),
        }
    }

    fn runs(&self) -> MutexGuard<'_, Runs> {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How much went to disk.
    pub fn spilled_bytes(&self) -> u64 {
        self.runs().file_len
    }

    /// How many records were flushed.
    pub fn records(&self) -> u64 {
        self.runs().records
    }

    fn add_run(&self, writer: usize, sorted: &mut Vec<u8>, records: usize) -> Result<()> {
        let mut runs = self.runs();
        runs.records += records as u64;
        if runs.in_memory + sorted.capacity() <= self.memory / 2 {
            runs.in_memory += sorted.capacity();
            runs.list.push((writer, Run::Memory(std::mem::take(sorted))));
            return Ok(());
        }
        drop(runs);
        let place = self.spill(sorted)?;
        self.runs().list.push((writer, Run::Spilled(place)));
        Ok(())
    }

    fn spill(&self, bytes: &[u8]) -> Result<Range<u64>> {
        let context = format_args!("spilling sorted rows in {}", self.dir.display());
        let mut runs = self.runs();
        let file = match self.file.get() {
            Some(file) => file,
            None => {
                let file = tempfile::tempfile_in(&self.dir).context(context)?;
                self.file.get_or_init(|| file)
            }
        };
        let place = runs.file_len..runs.file_len + bytes.len() as u64;
        runs.file_len = place.end;
        drop(runs);
        file.write_all_at(bytes, place.start).context(context)?;
        Ok(place)
    }

    /// Ends the writing, and merges runs until one pass can read them all.
    pub fn finish(self) -> Result<Sorted> {
        let read_memory = self.memory / 8;
        let fan_in = (read_memory / SMALLEST_READ).max(16);
        let mut placed = std::mem::take(&mut self.runs().list);
        placed.sort_by_key(|(writer, _)| *writer);
        let mut runs: Vec<Run> = placed.into_iter().map(|(_, run)| run).collect();
        while runs.len() > fan_in {
            runs = runs
                .chunks(fan_in)
                .map(|group| self.merge_to_disk(group, read_memory))
                .collect::<Result<_>>()?;
        }
        Ok(Sorted { runs, file: self.file.into_inner(), read_memory })
    }

    fn merge_to_disk(&self, group: &[Run], read_memory: usize) -> Result<Run> {
        let start = self.spill(&[])?.start;
        let mut merge = Merge::new(group, self.file.get(), read_memory)?;
        let mut buffer = Vec::new();
        while let Some(record) = merge.record() {
            buffer.extend_from_slice(record);
            if buffer.len() >= read_memory {
                self.spill(&buffer)?;
                buffer.clear();
            }
            merge.advance()?;
        }
        Ok(Run::Spilled(start..self.spill(&buffer)?.end))
    }
}

/// Sorted records, which can be read any number of times.
pub(crate) struct Sorted {
    runs: Vec<Run>,
    file: Option<File>,
    read_memory: usize,
}

impl Sorted {
    pub fn merge(&self) -> Result<Merge<'_>> {
        self.merge_from(&[])
    }

    /// Starts at the first record whose key is not below `key`.
    pub fn merge_from(&self, key: &[u8]) -> Result<Merge<'_>> {
        let mut merge = Merge::new(&self.runs, self.file.as_ref(), self.read_memory)?;
        while merge.peek().is_some_and(|(found, _)| found < key) {
            merge.advance()?;
        }
        Ok(merge)
    }

    /// Allows the disk of records below `key` to be freed.
    #[allow(dead_code, reason = "for a load that commits in steps")]
    pub fn release_before(&self, _key: &[u8]) {}
}

/// Gathers records for a [`Sorter`]. What is not [`flush`](Self::flush)ed is lost.
pub(crate) struct SortWriter<'s> {
    sorter: &'s Sorter,
    place: usize,
    limit: usize,
    records: Vec<u8>,
    index: Vec<order::Slot>,
    scratch: Vec<order::Slot>,
    key_len: Option<usize>,
    has_one_key_len: bool,
    sorted: Vec<u8>,
}

impl SortWriter<'_> {
    /// Puts this writer's records after equal ones of writers with a lower `place`.
    pub fn placed(self, place: usize) -> Self {
        Self { place, ..self }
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
        self.records[start..start + 2].copy_from_slice(&(key_len as u16).to_le_bytes());
        self.records[start + 2..start + HEADER].copy_from_slice(&(value_len as u32).to_le_bytes());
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
        let records = self.index.len();
        // Keys that fit the window are equal when their windows are.
        if self.has_one_key_len && self.key_len <= Some(order::WINDOW) {
            order::sort_windows(&mut self.index, &mut self.scratch);
        } else {
            order::sort(&mut self.index, &self.records, &mut self.scratch);
        }
        self.sorted.clear();
        self.sorted.reserve_exact(self.records.len());
        kv::prefer_huge_pages(&self.sorted);
        for slots in self.index.chunks(64) {
            order::warm(slots, &self.records);
            slots.iter().for_each(|slot| {
                self.sorted.extend_from_slice(order::record(*slot, &self.records))
            });
        }
        self.index.clear();
        self.records.clear();
        self.sorter.add_run(self.place, &mut self.sorted, records)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equals_a_stable_sort_in_any_amount_of_memory() {
        let mut rng = fastrand::Rng::with_seed(1);
        // Few byte values and long shared starts make for ties at every depth.
        let mut key = || {
            let shared = vec![7; [0, 11, 12, 13, 40][rng.usize(..5)]];
            [shared, (0..rng.usize(..16)).map(|_| [0, 0, 1, 255][rng.usize(..4)]).collect()]
                .concat()
        };
        let records: Vec<(Vec<u8>, Vec<u8>)> =
            (0..20_000_u32).map(|n| (key(), n.to_le_bytes().to_vec())).collect();
        let mut expected = records.clone();
        expected.sort_by(|a, b| a.0.cmp(&b.0));

        for memory in [4 << 10, 200 << 10, 64 << 20] {
            let dir = tempfile::tempdir().unwrap();
            let sorter = Sorter::new(dir.path(), memory);
            let mut writer = sorter.writer(1);
            for (key, value) in &records {
                writer.push(|out| out.extend(key), |out| out.extend(value)).unwrap();
            }
            writer.flush().unwrap();
            assert_eq!(sorter.spilled_bytes() > 0, memory < 1 << 20);
            let sorted = sorter.finish().unwrap();
            let (mut merge, mut found) = (sorted.merge().unwrap(), Vec::new());
            while let Some((key, value)) = merge.peek() {
                found.push((key.to_vec(), value.to_vec()));
                merge.advance().unwrap();
            }
            assert!(found == expected, "with {memory} bytes");
            assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
        }
    }
}
