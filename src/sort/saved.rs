//! Saves a sorter's runs, so that a later process can resume a stopped ingest.
//!
//! Such a sorter spills to a named file. `Sorter::keep` writes all runs to that file, syncs it, and
//! returns a description of them, which `bulk` stores in its checkpoint. `Sorter::named` rebuilds
//! the sorter from the description, and discards whatever else the file holds.

use std::path::Path;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use super::file::SpillFile;
use super::spilled::{RunWriter, SpilledRun};
use super::{Run, RunInfo, Runs, Sorter, extent};
use crate::Result;

/// The runs that are durable in a sorter's file. Each comes with its writer order and its number of
/// records.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SavedRuns(Vec<(usize, u64, SpilledRun)>);

impl Sorter {
    /// Creates a sorter that spills to the file `name` in `dir`, and starts with the runs in
    /// `kept`. Returns `None` if the file is missing or too short to hold them.
    pub fn named(dir: &Path, name: &'static str, memory: usize, kept: SavedRuns) -> Option<Self> {
        let len = kept.0.iter().map(|(.., run)| run.place.end).max().unwrap_or(0);
        let list: Vec<_> = (kept.0.into_iter())
            .map(|(writer_order, records, run)| RunInfo {
                writer_order,
                records,
                run: Run::Spilled(run),
            })
            .collect();
        let sorter = Self {
            memory,
            runs: Mutex::new(Runs { list, spills_all: len > 0, ..Runs::default() }),
            file: Arc::new(SpillFile::reopen(dir.into(), name, len)?),
        };
        sorter.free_unused();
        Some(sorter)
    }

    /// Sends every new run straight to disk. If the runs will be saved anyway, keeping them in
    /// memory first would only add a copy.
    pub fn expect_to_spill(&self) {
        self.runs().spills_all = true;
    }

    /// The sorter's memory budget, in bytes.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Makes the runs durable, and describes those whose writer order satisfies `is_wanted`.
    ///
    /// From then on, no run stays in memory. After an error, the sorter may have lost records, and
    /// must not be used.
    pub fn keep(&self, is_wanted: impl Fn(usize) -> bool) -> Result<SavedRuns> {
        self.spill_all()?;
        let spilled = |info: &RunInfo| match &info.run {
            Run::Spilled(run) if is_wanted(info.writer_order) => {
                Some((info.writer_order, info.records, run.clone()))
            }
            _ => None,
        };
        let kept = SavedRuns(self.runs().list.iter().filter_map(spilled).collect());
        self.file.sync()?;
        Ok(kept)
    }

    /// Moves every run that is in memory to the file.
    fn spill_all(&self) -> Result<()> {
        let (mut writer, mut runs) = (RunWriter::default(), self.runs());
        runs.spills_all = true;
        for number in 0..runs.list.len() {
            let Run::Memory(bytes) = &mut runs.list[number].run else { continue };
            let bytes = std::mem::take(bytes);
            // Release the lock so that writers can continue. They only append to the list, so
            // `number` stays valid.
            drop(runs);
            let mut rest = &bytes[..];
            while let Some(record) = extent(rest).and_then(|(_, end)| rest.split_off(..end)) {
                writer.add(record);
            }
            let run = Run::Spilled(writer.finish(&self.file)?);
            runs = self.runs();
            runs.list[number].run = run;
            runs.in_memory -= bytes.capacity();
        }
        Ok(())
    }
}
