//! Work on a whole index, beside the ingest that made it: `verify`, exports, and loading in pieces.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::Options;
use crate::chain::{Chain, Changes, parquet};
use crate::report::{Figure, Report};
use crate::tool::{self, MB};

const PIECES: usize = 13;
/// For the whole process and its page cache. At 200M changes, the index is 14 times as large.
const MEMORY_LIMIT: u64 = 512 << 20;

pub struct Job {
    pub seconds: f64,
    pub bytes_read: f64,
    summary: Value,
}

impl Job {
    fn run(command: &mut Command) -> Result<Self> {
        rustix::fs::sync();
        // The counts of a process include those of the children that it has waited for.
        let (read_before, started) = (tool::bytes_read()?, Instant::now());
        let summary = serde_json::from_str(&tool::output_of(command.arg("--json"))?)?;
        let (seconds, bytes_read) = (started.elapsed().as_secs_f64(), tool::bytes_read()?);
        Ok(Self { seconds, bytes_read: bytes_read - read_before, summary })
    }

    fn verify(mut blockseek: Command, db: &Path) -> Result<Self> {
        Self::run(blockseek.arg("verify").arg(db))
    }

    /// Removes what it wrote. Parquet must have a row for each of `changes`.
    fn export(mut blockseek: Command, db: &Path, arguments: &[&str], changes: u64) -> Result<Self> {
        let folder = tempfile::tempdir_in(db.parent().context("the index has no folder")?)?;
        let job = Self::run(
            blockseek.arg("export").arg(db).arg(folder.path().join("export")).args(arguments),
        )?;
        let is_whole = !arguments.contains(&"parquet") || job.summary["rows"] == changes;
        ensure!(is_whole, "the export has {} rows of {changes}", job.summary["rows"]);
        Ok(job)
    }
}

/// `verify` and a Parquet export, each from an empty cache and in [`MEMORY_LIMIT`]. There are none
/// without `--cgroup`.
pub fn in_little_memory(options: &Options, db: &Path, changes: u64) -> Result<Option<[Job; 2]>> {
    let Some(cgroup) = &options.cgroup else { return Ok(None) };
    let limits = ["memory.max", "memory.limit_in_bytes"].map(|name| cgroup.join(name));
    let limit = limits.into_iter().find(|file| file.exists()).context("no memory cgroup")?;
    fs::write(limit, MEMORY_LIMIT.to_string())?;
    let limited = || {
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"echo $$ >"$0/cgroup.procs" && exec "$@""#]);
        shell.arg(cgroup).arg(&options.binary);
        tool::evict(db).map(|()| shell)
    };
    let export = ["--format", "parquet", "--memory", "256MiB"];
    Ok(Some([Job::verify(limited()?, db)?, Job::export(limited()?, db, &export, changes)?]))
}

pub fn report_bytes_read(jobs: &[Job; 2], index_bytes: f64, report: &mut Report) {
    const INDEX: &str = "the index's size";
    // The export also reads back what it has spilled.
    for (job, (work, most)) in jobs.iter().zip([("`verify`", 1.2), ("a Parquet export", 3.0)]) {
        let figures = [("blockseek", job.bytes_read), (INDEX, index_bytes)];
        let figures = figures.map(|(who, bytes)| Figure::new(who, &[bytes / MB]));
        report
            .row(&format!("read by {work}, cold and in 512 MiB"), "MB", figures.into())
            .target(INDEX, 1.0 / most);
    }
}

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    report.section(format!("Whole-index jobs, {:.1}M changes", options.changes as f64 / 1e6));
    let blocks: Vec<Changes> = Chain::new().take(options.changes).collect();
    let changes = blocks.iter().map(Changes::len).sum();
    let mut pieces = Vec::new();
    for (number, piece) in blocks.chunks(blocks.len().div_ceil(PIECES)).enumerate() {
        parquet::write(pieces.push_mut(dir.join(format!("piece{number}"))), piece)?;
    }
    parquet::write_genesis(&pieces[0])?;
    drop(blocks);

    let (db, blockseek) = (dir.join("db"), || Command::new(&options.binary));
    let ingest = tool::ingest(options, &db, &pieces)?.seconds;
    let mut against_ingest = |work: &str, job: Job, most: f64| {
        let figures =
            vec![Figure::new("blockseek", &[job.seconds]), Figure::new("ingest", &[ingest])];
        report.row(work, "s", figures).target("ingest", 1.0 / most);
    };
    against_ingest("`verify`", Job::verify(blockseek(), &db)?, 0.5);
    for format in ["parquet", "jsonl", "csv"] {
        let job = Job::export(blockseek(), &db, &["--format", format], changes)?;
        against_ingest(&format!("an export as {format}"), job, 1.5);
    }
    if let Some(jobs) = in_little_memory(options, &db, changes)? {
        report_bytes_read(&jobs, tool::bytes(&db)?, report);
    }
    balances_in_pieces(options, dir, &pieces, report)
}

/// Balances alone make small records, and loads that touch nearly every page with few rows.
fn balances_in_pieces(
    options: &Options,
    dir: &Path,
    pieces: &[PathBuf],
    report: &mut Report,
) -> Result<()> {
    let balances_of = |piece: &PathBuf| {
        let files = fs::read_dir(piece)?.map(|entry| Ok(entry?.path()));
        let mut files = files.collect::<Result<Vec<_>>>()?;
        files.retain(|file| file.to_string_lossy().contains("__balance_diffs__"));
        Ok(files)
    };
    let loads = pieces.iter().map(balances_of).collect::<Result<Vec<_>>>()?;
    let (whole, grown) = (dir.join("balances"), dir.join("balances-in-pieces"));
    tool::ingest(options, &whole, &loads.concat())?;
    loads.iter().try_for_each(|files| tool::ingest(options, &grown, files).map(drop))?;
    let size = |who, db: &Path| Ok(Figure::new(who, &[tool::bytes(&db.join("data.mdb"))? / MB]));
    let figures: Result<_> =
        [size("in 13 loads", &grown), size("in one load", &whole)].into_iter().collect();
    report.row("size with balances alone", "MB", figures?).target("in one load", 1.0 / 1.25);
    Ok(())
}
