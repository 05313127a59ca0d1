//! A stable external merge sort of key-value records, in bounded memory.
//!
//! A bulk load sorts its rows with it. So do exports, secondary indexes and state roots. Keys are
//! compared as byte strings.
//!
//! 1. Each thread pushes records into its own `SortWriter` (`writer.rs`).
//! 2. When the writer's batch is full, it is sorted (`order.rs`) and becomes a *run*: a sequence of
//!    records in key order.
//! 3. Runs stay in memory while there is room. Later ones are *spilled*: cut into blocks
//!    (`spilled.rs`), compressed (`codec.rs`) and appended to the sorter's one file (`file.rs`).
//! 4. `Sorter::finish` merges groups of runs until a single pass can read them all.
//! 5. `Sorted::merge` reads all the runs as one sequence (`merge.rs`).
//!
//! A sorter with a named file can also be saved, so that a stopped ingest can resume (`saved.rs`).
//!
//! Records with equal keys come out in the order in which their writer received them. Between
//! writers, the *writer order* decides, which is a number set with `SortWriter::with_writer_order`.
//!
//! In this module, a *block* is a few KiB of a spilled run, and not a block of the chain. In
//! memory, a record is a 6-byte header, the key and the value, and records lie end to end.

mod codec;
mod file;
mod merge;
mod order;
#[cfg(feature = "dump")]
mod saved;
mod spilled;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[cfg(feature = "dump")]
pub(crate) use file::is_lost;
pub(crate) use merge::Merge;
pub(crate) use order::{compare, counting_sort};
#[cfg(feature = "dump")]
pub(crate) use saved::SavedRuns;
pub(crate) use writer::SortWriter;

use self::file::SpillFile;
use self::spilled::{BLOCK_SIZE, RunWriter, SpilledRun};
use crate::Result;

/// The size of a record's header: the length of its key in two bytes, and that of its value in
/// four.
const HEADER: usize = 6;
/// The least memory that a merge needs for each spilled run: one block compressed, and one
/// decompressed.
const MEMORY_PER_RUN: usize = 2 * BLOCK_SIZE;
/// A merge may read this many runs at once, however little memory it has. Fewer would mean more
/// passes over the data.
const MIN_FAN_IN: usize = 16;
/// When there are too many runs, each call of `Sorter::merge_some` merges about one in this many.
/// Between calls, the caller can save a checkpoint and free the disk space of the merged runs.
const STEPS_IN_A_PASS: usize = 20;
/// Disk space is released in whole pages of this size. To free part of a page, the file system
/// would have to read and rewrite the rest.
const PAGE_SIZE: u64 = 4 << 10;
/// Finished runs may keep half of the sorter's memory. The rest is for the writers and the merge.
const RUN_MEMORY_DIVISOR: usize = 2;
/// An eighth of the memory is always available for a merge's read buffers. A merge to disk buffers
/// as much again of its output.
const MERGE_MEMORY_DIVISOR: usize = 8;

#[inline]
fn header(key_len: usize, value_len: usize) -> [u8; HEADER] {
    let ([k0, k1], [v0, v1, v2, v3]) =
        ((key_len as u16).to_le_bytes(), (value_len as u32).to_le_bytes());
    [k0, k1, v0, v1, v2, v3]
}

/// The offsets at which the key and the whole record end, for the record at the start of `bytes`.
/// Returns `None` if `bytes` is too short for a header, as at the end of a run.
#[inline]
fn extent(bytes: &[u8]) -> Option<(usize, usize)> {
    let [k0, k1, v0, v1, v2, v3] = *bytes.first_chunk()?;
    let key_end = HEADER + usize::from(u16::from_le_bytes([k0, k1]));
    Some((key_end, key_end + u32::from_le_bytes([v0, v1, v2, v3]) as usize))
}

/// A sequence of records in key order.
enum Run {
    Memory(Vec<u8>),
    Spilled(SpilledRun),
}

/// A run, with what the sorter needs to know about it.
struct RunInfo {
    /// The writer order of the writer that made the run.
    writer_order: usize,
    /// The number of records in the run.
    records: u64,
    run: Run,
}

impl RunInfo {
    fn spilled(&self) -> Option<&SpilledRun> {
        match &self.run {
            Run::Memory(_) => None,
            Run::Spilled(run) => Some(run),
        }
    }
}

/// The state that a sorter's writers share.
#[derive(Default)]
struct Runs {
    list: Vec<RunInfo>,
    /// The total size of the runs that are in memory, in bytes.
    in_memory: usize,
    /// Whether every new run goes to disk, even if there is memory for it.
    spills_all: bool,
    /// The index in `list` at which [`Sorter::merge_some`] takes its next group.
    next_to_merge: usize,
    /// The buffers of dropped writers, for new writers to reuse.
    spare: Vec<writer::Buffers>,
}

/// Collects sorted runs from any number of writers, which may be on different threads.
pub(crate) struct Sorter {
    memory: usize,
    runs: Mutex<Runs>,
    file: Arc<SpillFile>,
}

impl Sorter {
    /// Creates a sorter that uses about `memory` bytes, and spills to a temporary file in `dir`.
    /// The file has no name, so it is never left behind.
    ///
    /// Finished runs may keep half of the memory, and the writers use a third. A merge uses an
    /// eighth, plus whatever the runs leave of their half.
    pub fn new(dir: &Path, memory: usize) -> Self {
        Self { memory, runs: Mutex::default(), file: Arc::new(SpillFile::new(dir.into(), None)) }
    }

    fn runs(&self) -> MutexGuard<'_, Runs> {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The number of bytes written to the spill file, including any that have been freed since.
    pub fn spilled_bytes(&self) -> u64 {
        self.file.len()
    }

    /// The number of records in finished runs. Those that a writer has not flushed are not counted.
    pub fn records(&self) -> u64 {
        self.runs().list.iter().map(|info| info.records).sum()
    }

    /// Reserves memory for a run of this size. Returns `false` if the run must be spilled instead.
    fn take_memory(&self, bytes: usize) -> bool {
        let mut runs = self.runs();
        let fits = !runs.spills_all && runs.in_memory + bytes <= self.memory / RUN_MEMORY_DIVISOR;
        runs.in_memory += if fits { bytes } else { 0 };
        fits
    }

    /// How many bytes a merge may use for its read buffers.
    fn read_memory(&self, runs: &Runs) -> usize {
        self.memory / MERGE_MEMORY_DIVISOR
            + (self.memory / RUN_MEMORY_DIVISOR).saturating_sub(runs.in_memory)
    }

    /// Merges some of the runs, if there are more than a single pass can read. Returns `false` if
    /// there was nothing to do. All writers must have finished.
    pub fn merge_some(&self) -> Result<bool> {
        let mut runs = self.runs();
        runs.spare.clear();
        let memory = self.read_memory(&runs);
        let (count, fan_in) = (runs.list.len(), (memory / MEMORY_PER_RUN).max(MIN_FAN_IN));
        let step = (count / STEPS_IN_A_PASS).max(MIN_FAN_IN);
        // Only runs that are adjacent in writer order are merged, which keeps the sort stable.
        runs.list.sort_by_key(|info| info.writer_order);
        let mut taken = 0;
        while runs.list.len() > fan_in && taken < step {
            // Merging `size` runs leaves `size - 1` fewer, so take no more than is needed.
            let size = (runs.list.len() - fan_in + 1).min(fan_in).min(step);
            // Continue after the last merged run, and wrap around at the end of the list, so that
            // the same records are not rewritten over and over.
            let first = Some(runs.next_to_merge).filter(|next| next + size <= runs.list.len());
            let group = first.unwrap_or(0)..first.unwrap_or(0) + size;
            let merged = self.merge_to_disk(&runs.list[group.clone()], memory)?;
            runs.next_to_merge = group.start + 1;
            runs.list.splice(group, [merged]);
            taken += size;
        }
        Ok(taken > 0)
    }

    /// Merges `group` into one new spilled run. The old runs' disk space is not freed yet.
    fn merge_to_disk(&self, group: &[RunInfo], memory: usize) -> Result<RunInfo> {
        let mut merge = Merge::new(group, &self.file, memory, &[])?;
        let mut writer = RunWriter::default();
        while let Some(record) = merge.record() {
            writer.add(record);
            writer.write_if_at_least(self.memory / MERGE_MEMORY_DIVISOR, &self.file)?;
            merge.advance()?;
        }
        Ok(RunInfo {
            writer_order: group[0].writer_order,
            records: group.iter().map(|info| info.records).sum(),
            run: Run::Spilled(writer.finish(&self.file)?),
        })
    }

    /// Frees the parts of the file that belong to no run, such as runs that have been merged. No
    /// writer may be active, since its newest run might not be in the list yet.
    pub fn free_unused(&self) {
        let runs = self.runs();
        let mut used: Vec<_> =
            runs.list.iter().filter_map(RunInfo::spilled).map(|run| run.place.clone()).collect();
        used.sort_by_key(|place| place.start);
        let last_end = used.into_iter().fold(0, |end, next| {
            self.file.free(end..next.start);
            next.end
        });
        self.file.free(last_end..self.file.len());
    }

    /// Ends the writing, and merges runs until one pass can read them all.
    pub fn finish(self) -> Result<Sorted> {
        while self.merge_some()? {
            self.free_unused();
        }
        Ok(self.take_sorted())
    }

    /// Takes all the runs out of the sorter as they are, even if a merge of that many needs more
    /// memory than its share.
    pub fn take_sorted(&self) -> Sorted {
        let mut runs = std::mem::take(&mut *self.runs());
        runs.list.sort_by_key(|info| info.writer_order);
        Sorted {
            read_memory: self.read_memory(&runs),
            runs: runs.list,
            file: self.file.clone(),
            released: Mutex::default(),
        }
    }
}

/// Sorted records, which can be read any number of times until they are released.
pub(crate) struct Sorted {
    runs: Vec<RunInfo>,
    file: Arc<SpillFile>,
    read_memory: usize,
    /// Spilled records below this key may have been freed.
    released: Mutex<Vec<u8>>,
}

impl Sorted {
    /// Starts reading at the first record.
    pub fn merge(&self) -> Result<Merge<'_>> {
        self.merge_from(&[])
    }

    /// Starts reading at the first record whose key is at least `key`.
    ///
    /// Released records are never skipped silently. If this process released them, the call fails
    /// at once. If an earlier process did, their blocks fail their checksums when they are read.
    pub fn merge_from(&self, key: &[u8]) -> Result<Merge<'_>> {
        let is_released = key < &self.released.lock().unwrap_or_else(PoisonError::into_inner)[..];
        if is_released && self.runs.iter().any(|info| info.spilled().is_some()) {
            return Err(self.file.lost());
        }
        Merge::new(&self.runs, &self.file, self.read_memory, key)
    }

    /// Frees most of the disk space of the records below `key`. Every open merge must already have
    /// reached `key`.
    pub fn release_before(&self, key: &[u8]) {
        let mut released = self.released.lock().unwrap_or_else(PoisonError::into_inner);
        if key <= &released[..] {
            return;
        }
        for run in self.runs.iter().filter_map(RunInfo::spilled) {
            let [start, end] = [&released[..], key]
                .map(|key| (run.start_of(key) / PAGE_SIZE * PAGE_SIZE).max(run.place.start));
            self.file.free(start..end);
        }
        *released = key.into();
    }
}
