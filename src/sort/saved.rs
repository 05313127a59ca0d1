//! A sorter whose runs outlive its process.

use std::path::Path;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use super::file::SpillFile;
use super::spilled::{RunWriter, SpilledRun};
use super::{Placed, Run, Runs, Sorter, extent};
use crate::Result;

/// Runs that are safely in a sorter's file, each with its writer's place and its count of records.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SavedRuns(Vec<(usize, u64, SpilledRun)>);

impl Sorter {
    /// One that spills to the file `name` in `dir`, and has the runs that were kept there, or
    /// `None` if the file lacks them.
    pub fn named(dir: &Path, name: &'static str, memory: usize, kept: SavedRuns) -> Option<Self> {
        let len = kept.0.iter().map(|(.., run)| run.place.end).max().unwrap_or(0);
        let list: Vec<_> = (kept.0.into_iter())
            .map(|(place, records, run)| Placed { place, records, run: Run::Spilled(run) })
            .collect();
        let sorter = Self {
            memory,
            runs: Mutex::new(Runs { list, spills_all: len > 0, ..Runs::default() }),
            file: Arc::new(SpillFile::reopen(dir.into(), name, len)?),
        };
        sorter.free_unused();
        Some(sorter)
    }

    /// Has no run stay in memory, where it would only be copied once more on its way to the disk.
    pub fn expect_to_spill(&self) {
        self.runs().spills_all = true;
    }

    /// What it may sort in.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Makes the runs of the writers at the wanted places durable. From then on, no run stays in
    /// memory. After an error, the sorter may lack records.
    pub fn keep(&self, is_wanted: impl Fn(usize) -> bool) -> Result<SavedRuns> {
        self.spill_all()?;
        let spilled = |placed: &Placed| match &placed.run {
            Run::Spilled(run) if is_wanted(placed.place) => {
                Some((placed.place, placed.records, run.clone()))
            }
            _ => None,
        };
        let kept = SavedRuns(self.runs().list.iter().filter_map(spilled).collect());
        self.file.sync()?;
        Ok(kept)
    }

    fn spill_all(&self) -> Result<()> {
        let (mut writer, mut runs) = (RunWriter::default(), self.runs());
        runs.spills_all = true;
        for number in 0..runs.list.len() {
            let Run::Memory(bytes) = &mut runs.list[number].run else { continue };
            let bytes = std::mem::take(bytes);
            // Writers go on meanwhile, and only add to the list.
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
