//! Writing the change log, or the state at a block, for other programs and other indexes.

mod line;
mod native;
mod parquet;
pub(crate) mod terms;
mod text;

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use self::text::{CsvLines, JsonLines};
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
}

impl Export {
    /// The change log in this format.
    pub fn new(format: ExportFormat) -> Self {
        Self { format, block: None, blocks_per_file: 100_000 }
    }

    /// The state after `block` instead.
    pub fn at(self, block: u64) -> Self {
        Self { block: Some(block), ..self }
    }

    /// The range that one Parquet file of changes covers, in place of 100,000 blocks.
    pub fn blocks_per_file(self, blocks: u64) -> Self {
        Self { blocks_per_file: blocks.clamp(1, 1 << 32), ..self }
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
    fn begin_export(&self, export: &Export) -> Result<()> {
        self.require_sound()?;
        let status = self.status()?;
        let total = match export.block {
            Some(_) => status.accounts + self.meta.totals.slots.max(self.txn.entries(STORAGE)?),
            None => status.changes + status.storage_changes,
        };
        self.watcher.begin(Phase::Exporting, total);
        Ok(())
    }

    /// Streams the native dump to `out`. It first checks the index, and refuses a damaged one.
    pub fn export_to(&self, export: &Export, out: impl Write) -> Result<Exported> {
        self.begin_export(export)?;
        let mut out = BufWriter::with_capacity(1 << 16, out);
        let rows = match export.format {
            ExportFormat::JsonLines => native::write(self, export.block, &mut JsonLines(&mut out))?,
            ExportFormat::Csv => native::write(self, export.block, &mut CsvLines::new(&mut out))?,
            ExportFormat::Parquet => {
                return Err(Error::invalid("Parquet is exported to a folder, not to a stream"));
            }
        };
        out.flush().context(text::WRITING)?;
        Ok(Exported { rows, files: 1 })
    }

    /// Writes a file, or for Parquet a folder, which appears whole or not at all and never
    /// replaces anything. A file whose name ends in `.gz` or `.zst` is compressed.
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
            self.begin_export(export)?;
            fs::create_dir(&path).context(context)?;
            parquet::write(self, export, &path)?
        } else {
            let file = File::create(&path).context(context)?;
            let exported = self.export_compressed(export, &file, destination)?;
            file.sync_all().context(context)?;
            exported
        };
        fs::rename(&path, destination).context(context)?;
        Ok(exported)
    }

    fn export_compressed(
        &self,
        export: &Export,
        file: &File,
        destination: &Path,
    ) -> Result<Exported> {
        match destination.extension().and_then(|extension| extension.to_str()) {
            Some("gz") => {
                let mut out = flate2::write::GzEncoder::new(file, flate2::Compression::fast());
                let exported = self.export_to(export, &mut out)?;
                out.finish().context(text::WRITING).map(|_| exported)
            }
            Some("zst") => {
                let mut out = zstd::Encoder::new(file, 0).context(text::WRITING)?;
                let exported = self.export_to(export, &mut out)?;
                out.finish().context(text::WRITING).map(|_| exported)
            }
            _ => self.export_to(export, file),
        }
    }
}
