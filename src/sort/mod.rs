//! A stable external sort of byte records, in bounded memory.
//!
//! Writers sort what they have gathered into runs. Runs stay in memory while it lasts, and then
//! go, packed, to one file.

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
pub(crate) use order::{compare, deal};
#[cfg(feature = "dump")]
pub(crate) use saved::SavedRuns;
pub(crate) use writer::SortWriter;

use self::file::SpillFile;
use self::spilled::{BLOCK_SIZE, RunWriter, SpilledRun};
use crate::Result;

/// Before each record: the length of its key in two bytes, and of its value in four.
const HEADER: usize = 6;
/// The least that a merge holds for a run: a block, packed and unpacked.
const MEMORY_PER_RUN: usize = 2 * BLOCK_SIZE;
const LEAST_FAN_IN: usize = 16;
/// Runs that are too many for one pass are merged in steps of this share of them.
const STEPS_IN_A_PASS: usize = 20;
/// Disk is freed in whole pages, since the rest of one would have to be read and written.
const PAGE_SIZE: u64 = 4 << 10;

#[inline]
fn header(key_len: usize, value_len: usize) -> [u8; HEADER] {
    let ([k0, k1], [v0, v1, v2, v3]) =
        ((key_len as u16).to_le_bytes(), (value_len as u32).to_le_bytes());
    [k0, k1, v0, v1, v2, v3]
}

/// The ends of the key and of the whole record that `bytes` begins with.
#[inline]
fn extent(bytes: &[u8]) -> Option<(usize, usize)> {
    let [k0, k1, v0, v1, v2, v3] = *bytes.first_chunk()?;
    let key_end = HEADER + usize::from(u16::from_le_bytes([k0, k1]));
    Some((key_end, key_end + u32::from_le_bytes([v0, v1, v2, v3]) as usize))
}

enum Run {
    Memory(Vec<u8>),
    Spilled(SpilledRun),
}

struct Placed {
    /// Of the run's writer.
    place: usize,
    records: u64,
    run: Run,
}

impl Placed {
    fn spilled(&self) -> Option<&SpilledRun> {
        match &self.run {
            Run::Memory(_) => None,
            Run::Spilled(run) => Some(run),
        }
    }
}

#[derive(Default)]
struct Runs {
    list: Vec<Placed>,
    in_memory: usize,
    spills_all: bool,
    /// Where in the list [`Sorter::merge_some`] goes on.
    next_to_merge: usize,
    spare: Vec<writer::Buffers>,
}

pub(crate) struct Sorter {
    memory: usize,
    runs: Mutex<Runs>,
    file: Arc<SpillFile>,
}

impl Sorter {
    /// Of `memory`, finished runs may keep half, the writers use a third, and a merge an eighth
    /// and what the runs leave. The file has no name, so none is ever left behind.
    pub fn new(dir: &Path, memory: usize) -> Self {
        Self { memory, runs: Mutex::default(), file: Arc::new(SpillFile::new(dir.into(), None)) }
    }

    fn runs(&self) -> MutexGuard<'_, Runs> {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How much went to disk.
    pub fn spilled_bytes(&self) -> u64 {
        self.file.len()
    }

    /// How many records were flushed.
    pub fn records(&self) -> u64 {
        self.runs().list.iter().map(|placed| placed.records).sum()
    }

    /// Whether a run of this size may stay in memory.
    fn take_memory(&self, bytes: usize) -> bool {
        let mut runs = self.runs();
        let fits = !runs.spills_all && runs.in_memory + bytes <= self.memory / 2;
        runs.in_memory += if fits { bytes } else { 0 };
        fits
    }

    fn read_memory(&self, runs: &Runs) -> usize {
        self.memory / 8 + (self.memory / 2).saturating_sub(runs.in_memory)
    }

    /// Once writing has ended, takes a step towards so few runs that one pass can read them all.
    /// False if none is needed.
    pub fn merge_some(&self) -> Result<bool> {
        let mut runs = self.runs();
        runs.spare.clear();
        let memory = self.read_memory(&runs);
        let (count, fan_in) = (runs.list.len(), (memory / MEMORY_PER_RUN).max(LEAST_FAN_IN));
        let step = (count / STEPS_IN_A_PASS).max(LEAST_FAN_IN);
        runs.list.sort_by_key(|placed| placed.place);
        let mut taken = 0;
        while runs.list.len() > fan_in && taken < step {
            let size = (runs.list.len() - fan_in + 1).min(fan_in).min(step);
            let first = Some(runs.next_to_merge).filter(|next| next + size <= runs.list.len());
            let group = first.unwrap_or(0)..first.unwrap_or(0) + size;
            let merged = self.merge_to_disk(&runs.list[group.clone()], memory)?;
            runs.next_to_merge = group.start + 1;
            runs.list.splice(group, [merged]);
            taken += size;
        }
        Ok(taken > 0)
    }

    fn merge_to_disk(&self, group: &[Placed], memory: usize) -> Result<Placed> {
        let mut merge = Merge::new(group, &self.file, memory, &[])?;
        let mut writer = RunWriter::default();
        while let Some(record) = merge.record() {
            writer.add(record);
            writer.write_beyond(self.memory / 8, &self.file)?;
            merge.advance()?;
        }
        Ok(Placed {
            place: group[0].place,
            records: group.iter().map(|placed| placed.records).sum(),
            run: Run::Spilled(writer.finish(&self.file)?),
        })
    }

    /// Frees what lies between the runs. No writer may be at work.
    pub fn free_unused(&self) {
        let runs = self.runs();
        let mut used: Vec<_> =
            runs.list.iter().filter_map(Placed::spilled).map(|run| run.place.clone()).collect();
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

    /// Takes out the runs, however many they are.
    pub fn take_sorted(&self) -> Sorted {
        let mut runs = std::mem::take(&mut *self.runs());
        runs.list.sort_by_key(|placed| placed.place);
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
    runs: Vec<Placed>,
    file: Arc<SpillFile>,
    read_memory: usize,
    /// Records below this key may be gone.
    released: Mutex<Vec<u8>>,
}

impl Sorted {
    pub fn merge(&self) -> Result<Merge<'_>> {
        self.merge_from(&[])
    }

    /// Starts at the first record whose key is not below `key`. What an earlier process released
    /// fails its checksum, so no record is ever silently missed.
    pub fn merge_from(&self, key: &[u8]) -> Result<Merge<'_>> {
        let is_released = key < &self.released.lock().unwrap_or_else(PoisonError::into_inner)[..];
        if is_released && self.runs.iter().any(|placed| placed.spilled().is_some()) {
            return Err(self.file.lost());
        }
        Merge::new(&self.runs, &self.file, self.read_memory, key)
    }

    /// Frees most of the disk of records below `key`, which every open merge must have reached.
    pub fn release_before(&self, key: &[u8]) {
        let mut released = self.released.lock().unwrap_or_else(PoisonError::into_inner);
        if key <= &released[..] {
            return;
        }
        for run in self.runs.iter().filter_map(Placed::spilled) {
            let [start, end] = [&released[..], key]
                .map(|key| (run.start_of(key) / PAGE_SIZE * PAGE_SIZE).max(run.place.start));
            self.file.free(start..end);
        }
        *released = key.into();
    }
}
