//! Saves a stage's sorters, so that the same job can go on from them in another process.
//!
//! The manifest names runs that are already synced, and is replaced whole.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use super::folder::{FOLDER, MANIFEST, clear_abandoned, has_checkpoint};
use super::{LoadOptions, Stage};
use crate::error::IoContext;
use crate::sort::{SavedRuns, Sorter};
use crate::{Error, Result};

/// Rises when rows, runs or the manifest change their form between two releases.
const REVISION: u32 = 3;
const FILES: [&str; 4] = ["rows", "codes", "headers", "spare"];

/// On disk it is JSON, after a checksum that is seeded with the job.
#[derive(Serialize, Deserialize)]
struct Manifest<T> {
    sorters: [SavedRuns; 4],
    notes: T,
}

fn read_manifest<T: DeserializeOwned>(folder: &Path, job: u64) -> Option<Manifest<T>> {
    let bytes = fs::read(folder.join(MANIFEST)).ok()?;
    let (checksum, json) = bytes.split_first_chunk()?;
    (*checksum == xxh3_64_with_seed(json, job).to_be_bytes())
        .then(|| serde_json::from_slice(json).ok())?
}

fn write_manifest(folder: &Path, job: u64, manifest: &impl Serialize) -> std::io::Result<()> {
    let (json, new) = (serde_json::to_vec(manifest)?, folder.join("new"));
    let mut file = File::create(&new)?;
    file.write_all(&xxh3_64_with_seed(&json, job).to_be_bytes())?;
    file.write_all(&json)?;
    file.sync_data()?;
    fs::rename(new, folder.join(MANIFEST))?;
    File::open(folder)?.sync_all()
}

impl Stage<'_> {
    fn folder(&self) -> PathBuf {
        self.db.path().join(FOLDER)
    }

    fn sorters(&self) -> [&Sorter; 4] {
        [&self.rows, &self.codes, &self.headers, &self.spare]
    }

    /// Adds all that the stage knows to bear on the rows to the fingerprint of the input.
    fn fingerprint(&self, input: u64) -> u64 {
        let options =
            LoadOptions { memory: 0, only: None, progress: <_>::default(), ..self.options.clone() };
        let index = (self.meta.span, self.meta.format, self.meta.chain_id, self.meta.totals.digest);
        let program = (env!("CARGO_PKG_VERSION"), REVISION);
        let mut hash = Xxh3::with_seed(input);
        hash.update(format!("{program:?}{options:?}{index:?}").as_bytes());
        self.only.iter().flat_map(|only| only.addresses()).for_each(|it| hash.update(&it.0.0));
        hash.digest()
    }

    fn open_sorters(&mut self, kept: [SavedRuns; 4]) -> Option<()> {
        let folder = self.folder();
        let sorters = (self.sorters().into_iter().zip(FILES).zip(kept))
            .map(|((sorter, name), kept)| Sorter::named(&folder, name, sorter.memory(), kept));
        [self.rows, self.codes, self.headers, self.spare] =
            sorters.collect::<Option<Vec<_>>>()?.try_into().ok()?;
        Some(())
    }

    /// Takes up the runs that the same job saved, and gives the notes saved with them. Anything
    /// else is removed. `input` is the input's fingerprint, if it can be read again.
    pub fn resume<T: DeserializeOwned>(&mut self, input: Option<u64>) -> Option<T> {
        self.job = input.map(|input| self.fingerprint(input));
        let manifest = self.job.and_then(|job| read_manifest(&self.folder(), job));
        if let Some(Manifest { sorters, notes }) = manifest
            && self.open_sorters(sorters).is_some()
        {
            return Some(notes);
        }
        clear_abandoned(self.db.path());
        self.job.and_then(|_| self.open_sorters(<_>::default()));
        None
    }

    pub fn expect_to_spill(&self) {
        self.rows.expect_to_spill();
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.sorters().map(Sorter::spilled_bytes).iter().sum()
    }

    /// Whether [`save`](Self::save) does anything. The small sorters spill early, and a little of
    /// that is no reason to write out rows that fit in memory.
    pub fn is_worth_saving(&self) -> bool {
        self.job.is_some()
            && (self.rows.spilled_bytes() > 0 || self.spilled_bytes() > self.memory as u64 / 4)
    }

    /// Saves `notes` and the runs of the writers at the wanted places, which must have finished.
    pub fn save(&self, notes: &impl Serialize, is_wanted: impl Fn(usize) -> bool) -> Result<()> {
        let is_due = || self.is_worth_saving() || has_checkpoint(self.db.path());
        let Some(job) = self.job.filter(|_| is_due()) else { return Ok(()) };
        let mut manifest = Manifest { sorters: <_>::default(), notes };
        for (kept, sorter) in manifest.sorters.iter_mut().zip(self.sorters()) {
            *kept = sorter.keep(&is_wanted)?;
        }
        let folder = self.folder();
        write_manifest(&folder, job, &manifest)
            .and_then(|()| self.lock.sync_dir())
            .context(format_args!("saving a checkpoint in {}", folder.display()))
    }

    /// Merges runs until one pass can read them, and frees none that the manifest still names.
    pub fn merge_runs(&self, notes: &impl Serialize) -> Result<()> {
        for sorter in self.sorters() {
            while sorter.merge_some()? {
                self.save(notes, |_| true)?;
                sorter.free_unused();
                self.options.progress.check()?;
            }
        }
        Ok(())
    }

    /// Follows [`merge_runs`](Self::merge_runs), since runs that may have been released in part
    /// can never be merged again.
    pub fn seal(&mut self) {
        self.is_sealed = true;
        self.spare = Sorter::new(self.db.path(), 0);
        let _ = fs::remove_file(self.folder().join(FILES[3]));
    }

    /// Keeps the checkpoint if the same job may fare better another time.
    pub fn fail(mut self, error: Error) -> Error {
        self.guard.keeps = matches!(error, Error::Interrupted | Error::Io { .. });
        error
    }

    /// The folder of the checkpoint in an index's directory, if there is one.
    pub fn checkpoint_in(index_dir: &Path) -> Option<PathBuf> {
        has_checkpoint(index_dir).then(|| index_dir.join(FOLDER))
    }
}
