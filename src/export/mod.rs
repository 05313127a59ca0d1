//! Exports the change log, or the state at one block, for other programs and other indexes.
//!
//! The *change log* is every change that the index keeps, in block order. The *native dump* is
//! blockseek's own format, in JSON Lines or CSV, which `ingest` reads back. Parquet is for query
//! engines only. Every export reads one snapshot, and verifies it so that damage is not passed on.
//!
//! The index stores events by address, so a change log goes through these files:
//!
//! 1. `sorted_log.rs` collects a record for each event, and sorts them by block.
//! 2. `parallel.rs` hands chunks of sorted records to threads, and writes their output in order.
//! 3. `native/` turns records into the lines of `line.rs`, which `text.rs` prints. Or `parquet/`
//!    turns them into row groups.
//!
//! A state export is read in address order and needs no sort. `terms.rs` has the parts of the
//! formats that `ingest` shares. This file has the public API, and creates the destination.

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

use crate::bulk::{MIN_MEMORY, USUAL_MEMORY};
use crate::error::IoContext;
use crate::schema::STORAGE;
use crate::{Error, Phase, Result, Snapshot};

/// The default for [`Export::blocks_per_file`]. More make fewer files, but a query for a few
/// blocks can then skip less by the files' names.
const DEFAULT_BLOCKS_PER_FILE: u64 = 100_000;
/// Block numbers have 32 bits, so a file of this many blocks covers any index.
const ALL_BLOCKS: u64 = 1 << 32;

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

/// The options of an export, for [`Snapshot::export`] or [`Snapshot::export_to`]. Without
/// [`at`](Self::at), it exports the change log: every change that the index keeps.
///
/// ```
/// use blockseek::dump::{Export, ExportFormat};
/// use blockseek::{Address, Block, Database};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let mut genesis = Block::base_state(0);
/// genesis.account(Address::repeat_byte(1)).nonce(7);
/// db.apply(&genesis)?;
///
/// let state = Export::new(ExportFormat::JsonLines).at(0);
/// let mut out: Vec<u8> = Vec::new();
/// db.snapshot()?.export_to(&state, &mut out)?;
/// assert!(String::from_utf8(out)?.contains(r#""nonce":7"#));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Export {
    format: ExportFormat,
    block: Option<u64>,
    blocks_per_file: u64,
    memory: usize,
}

impl Export {
    /// Exports the change log in this format.
    pub fn new(format: ExportFormat) -> Self {
        Self { format, block: None, blocks_per_file: DEFAULT_BLOCKS_PER_FILE, memory: USUAL_MEMORY }
    }

    /// Exports the state after `block` instead of the change log.
    pub fn at(self, block: u64) -> Self {
        Self { block: Some(block), ..self }
    }

    /// Sets how many blocks one Parquet file of changes covers. The default is 100,000.
    pub fn blocks_per_file(self, blocks: u64) -> Self {
        Self { blocks_per_file: blocks.clamp(1, ALL_BLOCKS), ..self }
    }

    /// Sets the bytes of memory for sorting the change log. The default is 1 GiB. What does not fit
    /// is spilled to a temporary file.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: bytes.max(MIN_MEMORY), ..self }
    }
}

/// What an export wrote.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Exported {
    /// The number of lines or rows, without the CSV header and the native dump's first and last
    /// line.
    pub rows: u64,
    /// The number of files.
    pub files: u64,
}

impl Snapshot {
    /// Verifies the index, and starts reporting progress in accounts and slots.
    fn begin_state_export(&self) -> Result<()> {
        self.require_sound()?;
        let slots = self.meta.totals.slots.max(self.txn.entries(STORAGE)?);
        self.watcher.begin(Phase::Exporting, self.status()?.accounts + slots);
        Ok(())
    }

    /// Starts reporting progress in changes. The index was verified while they were collected.
    fn begin_log_export(&self) -> Result<()> {
        let status = self.status()?;
        self.watcher.begin(Phase::Exporting, status.changes + status.storage_changes);
        Ok(())
    }

    /// Streams the native dump to `out`. It first checks the index, and refuses a damaged one.
    ///
    /// A change log that does not fit in [memory](Export::memory) is sorted in the index's
    /// directory, or in the system's temporary directory if that cannot be written to.
    ///
    /// # Errors
    /// - [`Error::Invalid`] if the format is Parquet, which needs a folder.
    /// - [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    ///   [`Error::BelowOldest`] if it has no state for the block given to [`Export::at`].
    /// - [`Error::Corrupt`] if the index fails verification.
    /// - [`Error::Interrupted`] if the export is cancelled.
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
    ///
    /// # Errors
    /// - [`Error::Invalid`] if the destination exists, unless it is an empty folder for Parquet.
    /// - [`Error::Empty`] if the index has no blocks, and [`Error::AboveHead`] or
    ///   [`Error::BelowOldest`] if it has no state for the block given to [`Export::at`].
    /// - [`Error::Corrupt`] if the index fails verification.
    /// - [`Error::Interrupted`] if the export is cancelled.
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
        // Write in a temporary folder beside the destination, so that one rename publishes the
        // export. After an error, dropping the folder removes what was written.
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

    /// Writes the native dump to `file`, compressed if the extension of `destination` asks for
    /// that.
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
