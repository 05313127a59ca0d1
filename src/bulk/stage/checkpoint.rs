//! Saves a stage's sorters, so that the same job can resume in another process without reading its
//! input again.
//!
//! A checkpoint consists of a file for each sorter, and a manifest that lists the sorted runs in
//! those files. The runs are synced before the manifest names them, and the manifest is replaced
//! atomically. So a crash leaves either the old checkpoint or the new one. Only `crate::dump` saves
//! checkpoints, since only files can be recognised as the same input again.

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

/// Part of every job's fingerprint, beside the release's version. Raise it when rows, runs or the
/// manifest change their form between two releases, so that older checkpoints are not used.
const REVISION: u32 = 3;
/// The sorters' file names, in the order of `Stage::sorters`.
const FILES: [&str; 4] = ["rows", "codes", "headers", "spare"];
/// If no rows have spilled, a checkpoint is saved only once the other sorters have spilled more
/// than the memory divided by this.
const NOTABLE_SPILL_DIVISOR: u64 = 4;

/// What a checkpoint holds. On disk it is a checksum and then JSON. The checksum is seeded with the
/// job, so another job's manifest is rejected just as a damaged one is.
#[derive(Serialize, Deserialize)]
struct Manifest<T> {
    sorters: [SavedRuns; 4],
    /// The caller's own record of how far it has read.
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

    /// Computes the job: the fingerprint of the `input`, combined with all else that affects the
    /// rows. That is the program's version, the options, the index's state and the address filter.
    fn fingerprint(&self, input: u64) -> u64 {
        // The memory and the progress handle may differ between attempts. The addresses are hashed
        // below.
        let options =
            LoadOptions { memory: 0, only: None, progress: <_>::default(), ..self.options.clone() };
        let index = (self.meta.span, self.meta.format, self.meta.chain_id, self.meta.totals.digest);
        let program = (env!("CARGO_PKG_VERSION"), REVISION);
        let mut hash = Xxh3::with_seed(input);
        hash.update(format!("{program:?}{options:?}{index:?}").as_bytes());
        self.only.iter().flat_map(|only| only.addresses()).for_each(|it| hash.update(&it.0.0));
        hash.digest()
    }

    /// Replaces the sorters with ones that use the checkpoint's files and start with the `kept`
    /// runs. If any cannot be opened, it returns `None` and leaves the sorters as they were.
    fn open_sorters(&mut self, kept: [SavedRuns; 4]) -> Option<()> {
        let folder = self.folder();
        let sorters = (self.sorters().into_iter().zip(FILES).zip(kept))
            .map(|((sorter, name), kept)| Sorter::named(&folder, name, sorter.memory(), kept));
        [self.rows, self.codes, self.headers, self.spare] =
            sorters.collect::<Option<Vec<_>>>()?.try_into().ok()?;
        Some(())
    }

    /// Sets the stage's job, and restores the checkpoint if the same job saved one. Returns the
    /// notes saved with it. Any other checkpoint is removed.
    ///
    /// `input` is the input's fingerprint, or `None` if the input cannot be read a second time.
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

    /// Sends sorted rows straight to disk, for an input that is known not to fit in memory.
    pub fn expect_to_spill(&self) {
        self.rows.expect_to_spill();
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.sorters().map(Sorter::spilled_bytes).iter().sum()
    }

    /// Whether enough has spilled for [`save`](Self::save) to write a first checkpoint. The small
    /// sorters spill early, and a little of that is no reason to write out rows that fit in memory.
    pub fn is_worth_saving(&self) -> bool {
        self.job.is_some()
            && (self.rows.spilled_bytes() > 0
                || self.spilled_bytes() > self.memory as u64 / NOTABLE_SPILL_DIVISOR)
    }

    /// Saves a checkpoint, if one is worth saving or exists already. It holds `notes`, and the runs
    /// of each writer whose place `is_wanted`. Those writers must have finished.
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

    /// Merges sorted runs until one pass can read them all. It saves a checkpoint after each merge
    /// and only then frees the merged runs, so the manifest never names a run that is gone.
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

    /// Forbids further merging, and drops the spare sorter. Call it after
    /// [`merge_runs`](Self::merge_runs). The load frees the start of each run as it goes, so a
    /// resumed load could not merge those runs again.
    pub fn seal(&mut self) {
        self.is_sealed = true;
        self.spare = Sorter::new(self.db.path(), 0);
        let _ = fs::remove_file(self.folder().join(FILES[3]));
    }

    /// Ends the stage with `error`, which it returns. The checkpoint is kept after an interruption
    /// or an I/O error, since the same job may then succeed another time.
    pub fn fail(mut self, error: Error) -> Error {
        self.guard.keeps = matches!(error, Error::Interrupted | Error::Io { .. });
        error
    }

    /// The folder of the checkpoint in an index's directory, if there is one.
    pub fn checkpoint_in(index_dir: &Path) -> Option<PathBuf> {
        has_checkpoint(index_dir).then(|| index_dir.join(FOLDER))
    }
}
