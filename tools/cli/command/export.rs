//! The `export` command. It chooses the format from the destination's name, unless `--format` gives
//! one, and the library does the rest.

use std::path::PathBuf;

use anyhow::Result;
use blockseek::Database;
use blockseek::dump::{self, ExportFormat};
use bytesize::ByteSize;
use serde_json::json;

use super::progress_bar::with_cancellable_progress;
use crate::args::{self, BlockArg, Db};
use crate::output::{Output, counted, note, remark};

/// Write the change log, or the state at a block
#[derive(clap::Args)]
#[command(
    after_help = "DEST's name selects the format: .csv is CSV; .parquet, or a name ending in /, is a folder of Parquet;
anything else is JSON Lines. .gz and .zst compress.

Examples:
  blockseek export db changes.jsonl.zst
  blockseek export db state.csv --at 17073191
  blockseek export db lake --format parquet"
)]
pub struct Export {
    #[command(flatten)]
    db: Db,
    /// A new file or folder, or - for standard output
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    /// Write the state after this block
    #[arg(long, value_name = "N")]
    at: Option<BlockArg>,
    #[command(flatten)]
    zone: args::Zone,
    /// The format, whatever DEST is called
    #[arg(long, value_name = "F")]
    format: Option<Format>,
    /// The number of blocks in each Parquet file of changes
    #[arg(long, value_name = "K", default_value_t = 100_000, value_parser = args::positive_number)]
    blocks_per_file: u64,
    /// Memory for sorting the change log; what does not fit goes to a temporary file beside DEST
    #[arg(long, value_name = "SIZE", default_value = "1GiB")]
    memory: ByteSize,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    #[value(alias = "native", alias = "json")]
    Jsonl,
    Csv,
    Parquet,
}

/// The extensions of formats that `export` does not write. A file with such a name would mislead
/// its reader.
const FOREIGN_EXTENSIONS: [&str; 19] = [
    "xlsx", "xlsm", "xls", "ods", "tsv", "tab", "xml", "arrow", "feather", "avro", "orc", "sql",
    "sqlite", "duckdb", "zip", "tar", "xz", "bz2", "lz4",
];

fn warn_of_misleading(name: &str, format: ExportFormat) {
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    if FOREIGN_EXTENSIONS.contains(&extension) {
        let written = match format {
            ExportFormat::Csv => "CSV, with commas",
            ExportFormat::Parquet => "a folder of Parquet",
            _ => "JSON Lines",
        };
        note(format_args!(
            "warning: blockseek does not write .{extension}, so this is {written}; name it .csv for a spreadsheet, or .jsonl or .parquet"
        ));
    }
}

fn is_stdout_a_file() -> bool {
    std::fs::metadata("/dev/stdout").is_ok_and(|it| it.is_file())
}

impl Export {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let name = self.destination.to_string_lossy().to_lowercase();
        let name = name.trim_end_matches(".gz").trim_end_matches(".zst");
        let format = match self.format {
            Some(Format::Csv) => ExportFormat::Csv,
            Some(Format::Parquet) => ExportFormat::Parquet,
            None if name.ends_with(".csv") => ExportFormat::Csv,
            None if name.ends_with(".parquet")
                || name.ends_with('/')
                || self.destination.is_dir() =>
            {
                ExportFormat::Parquet
            }
            _ => ExportFormat::JsonLines,
        };
        let db = self.db.for_scanning()?;
        remark(blockseek::frontend::address_filter_note(&db.snapshot()?));
        // A hash or a time must mean its block in the snapshot that is exported.
        let prepare = |db: &Database| -> blockseek::Result<_> {
            let snapshot = db.snapshot()?;
            let at = self.at.map(|at| self.zone.resolve(at, snapshot.archive())).transpose()?;
            let export = dump::Export::new(format)
                .blocks_per_file(self.blocks_per_file)
                .memory(self.memory.0 as usize);
            Ok((snapshot, at.into_iter().fold(export, dump::Export::at)))
        };
        if name == "-" {
            let mut stream = |db: &Database| {
                let (snapshot, export) = prepare(db)?;
                snapshot.export_to(&export, &mut *output).map(drop)
            };
            // A progress bar would be mixed into the output on a terminal, or into a pager's
            // screen.
            return if is_stdout_a_file() {
                with_cancellable_progress(&db, stream)
            } else {
                Ok(stream(&db)?)
            };
        }
        warn_of_misleading(name, format);
        let exported = with_cancellable_progress(&db, |db| {
            let (snapshot, export) = prepare(db)?;
            snapshot.export(&export, &self.destination)
        })?;
        let json = json!({"rows": exported.rows, "files": exported.files});
        Ok(output.either(&json, || {
            format!(
                "Wrote {} to {}.",
                counted(exported.rows, "row"),
                counted(exported.files, "file")
            )
        })?)
    }
}
