//! Writing the change log, or the state at a block, for other programs and other indexes.

mod line;
mod native;
mod parallel;
mod parquet;
mod sorted_log;
pub(crate) mod terms;
mod text;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::bulk::{LEAST_MEMORY, USUAL_MEMORY};
use crate::error::IoContext;
use crate::schema::STORAGE;
use crate::{Error, Phase, Result, Snapshot};

/// What an export is written as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExportFormat {
    /// The native dump as JSON Lines.
    JsonLines,
    /// The native dump as CSV.
    Csv,
    /// A folder of Parquet files.
    Parquet,
}

/// What to export. Without [`at`](Self::at), it is every change kept.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Export {
    format: ExportFormat,
    block: Option<u64>,
    blocks_per_file: u64,
    memory: usize,
}

impl Export {
    /// The change log in this format.
    pub fn new(format: ExportFormat) -> Self {
        Self { format, block: None, blocks_per_file: 100_000, memory: USUAL_MEMORY }
    }

    /// The state after `block` instead.
    pub fn at(self, block: u64) -> Self {
        Self { block: Some(block), ..self }
    }

    /// The range that one Parquet file of changes covers, in place of 100,000 blocks.
    pub fn blocks_per_file(self, blocks: u64) -> Self {
        Self { blocks_per_file: blocks.clamp(1, 1 << 32), ..self }
    }

    /// The bytes of memory to sort the change log in, in place of 1 GiB. The rest is spilled to a
    /// temporary file.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: bytes.max(LEAST_MEMORY), ..self }
    }
}

/// What an export wrote.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Exported {
    /// Lines or rows, headers aside.
    pub rows: u64,
    /// Files.
    pub files: u64,
}

impl Snapshot {
    /// Checks the index, and begins to count the accounts and slots that are written.
    fn begin_state_export(&self) -> Result<()> {
        self.require_sound()?;
        let slots = self.meta.totals.slots.max(self.txn.entries(STORAGE)?);
        self.watcher.begin(Phase::Exporting, self.status()?.accounts + slots);
        Ok(())
    }

    /// Begins to count the changes that are written. Gathering them has checked the index.
    fn begin_log_export(&self) -> Result<()> {
        let status = self.status()?;
        self.watcher.begin(Phase::Exporting, status.changes + status.storage_changes);
        Ok(())
    }

    /// Streams the native dump to `out`. It first checks the index, and refuses a damaged one.
    ///
    /// A change log that does not fit in [memory](Export::memory) is sorted in the index's
    /// directory, or in the system's temporary directory if that cannot be written to.
    pub fn export_to(&self, export: &Export, mut out: impl Write) -> Result<Exported> {
        let own = &self.txn.env.dir;
        let is_writable = rustix::fs::access(own, rustix::fs::Access::WRITE_OK).is_ok();
        let spill_dir: PathBuf = if is_writable { own.clone() } else { std::env::temp_dir() };
        self.export_native(export, &spill_dir, &mut out)
    }

    fn export_native(
        &self,
        export: &Export,
        spill_dir: &Path,
        out: &mut dyn Write,
    ) -> Result<Exported> {
        if export.format == ExportFormat::Parquet {
            return Err(Error::invalid("Parquet is exported to a folder, not to a stream"));
        }
        Ok(Exported { rows: native::write(self, export, spill_dir, out)?, files: 1 })
    }

    /// Writes a file, or for Parquet a folder, which appears whole or not at all and never
    /// replaces anything. A file whose name ends in `.gz` or `.zst` is compressed. A change log
    /// that does not fit in [memory](Export::memory) is sorted beside the destination.
    pub fn export(&self, export: &Export, destination: impl AsRef<Path>) -> Result<Exported> {
        let destination = destination.as_ref();
        let context = format_args!("exporting to {}", destination.display());
        let is_parquet = export.format == ExportFormat::Parquet;
        let is_empty_folder =
            fs::read_dir(destination).is_ok_and(|mut entries| entries.next().is_none());
        if destination.symlink_metadata().is_ok() && !(is_parquet && is_empty_folder) {
            return Err(Error::invalid(format!(
                "{} already exists; an export never overwrites",
                destination.display()
            )));
        }
        self.meta.span()?.check(export.block.or(self.head()).unwrap_or(0))?;
        let parent = destination
            .parent()
            .filter(|parent| !parent.as_os_str().is_empty())
            .unwrap_or(Path::new("."));
        fs::create_dir_all(parent).context(context)?;
        let partial = tempfile::Builder::new()
            .prefix(".partial-export")
            .tempdir_in(parent)
            .context(context)?;
        let path = partial.path().join("export");
        let exported = if is_parquet {
            fs::create_dir(&path).context(context)?;
            parquet::write(self, export, &path)?
        } else {
            let file = File::create(&path).context(context)?;
            let exported = self.export_compressed(export, partial.path(), &file, destination)?;
            file.sync_all().context(context)?;
            exported
        };
        fs::rename(&path, destination).context(context)?;
        Ok(exported)
    }

    fn export_compressed(
        &self,
        export: &Export,
        spill_dir: &Path,
        mut file: &File,
        destination: &Path,
    ) -> Result<Exported> {
        match destination.extension().and_then(|extension| extension.to_str()) {
            Some("gz") => {
                let mut out = flate2::write::GzEncoder::new(file, flate2::Compression::fast());
                let exported = self.export_native(export, spill_dir, &mut out)?;
                out.finish().context(text::WRITING).map(|_| exported)
            }
            Some("zst") => {
                let mut out = zstd::Encoder::new(file, 0).context(text::WRITING)?;
                let exported = self.export_native(export, spill_dir, &mut out)?;
                out.finish().context(text::WRITING).map(|_| exported)
            }
            _ => self.export_native(export, spill_dir, &mut file),
        }
    }
}
