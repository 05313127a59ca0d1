//! Running other programs, and looking after files.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::Options;

pub const MB: f64 = 1e6;

pub struct Ingested {
    pub seconds: f64,
    /// The most anonymous memory seen, in bytes.
    pub memory: f64,
    /// The most that the index's file system was seen to hold beyond what it did before, in bytes.
    pub disk: f64,
    pub summary: serde_json::Value,
}

/// Runs `blockseek ingest`, which returns once the index is synced.
pub fn ingest(options: &Options, db: &Path, arguments: &[impl AsRef<OsStr>]) -> Result<Ingested> {
    ingest_in(options, "1GiB", db, arguments)
}

pub fn ingest_in(
    options: &Options,
    memory: &str,
    db: &Path,
    arguments: &[impl AsRef<OsStr>],
) -> Result<Ingested> {
    rustix::fs::sync();
    // Spill files may have no name, so the file system as a whole is watched.
    let free = || rustix::fs::statvfs(&options.out).map(|it| (it.f_bfree * it.f_frsize) as f64);
    let (free_before, mut disk) = (free()?, 0f64);
    let started = Instant::now();
    let child = Command::new(&options.binary)
        .args(["ingest", "--strict", "--json", "--memory", memory])
        .arg(db)
        .args(arguments)
        .stdout(Stdio::piped())
        .spawn()?;
    let (status, mut memory) = (format!("/proc/{}/status", child.id()), 0f64);
    let (output, seconds) = std::thread::scope(|scope| {
        let waiter = scope.spawn(|| (child.wait_with_output(), started.elapsed().as_secs_f64()));
        while !waiter.is_finished() {
            let kilobytes = fs::read_to_string(&status).ok().and_then(|text| {
                text.split_once("RssAnon:")?.1.split_whitespace().next()?.parse::<f64>().ok()
            });
            memory = memory.max(kilobytes.unwrap_or(0.0) * 1024.0);
            disk = disk.max(free().map_or(0.0, |free| free_before - free));
            std::thread::sleep(Duration::from_millis(20));
        }
        waiter.join().expect("waiting does not panic")
    });
    Ok(Ingested {
        seconds,
        memory,
        disk,
        summary: serde_json::from_slice(&output?.stdout).context("the ingest failed")?,
    })
}

/// One of the benchmark's scripts.
pub fn python(options: &Options, script: &str) -> Command {
    let mut python = Command::new(&options.python);
    python.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join(script));
    python
}

pub fn output_of(command: &mut Command) -> Result<String> {
    let output = command.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(String::from_utf8(output.stdout)?)
}

fn files(path: &Path) -> Result<Vec<File>> {
    match path.is_dir() {
        true => fs::read_dir(path)?.map(|entry| Ok(File::open(entry?.path())?)).collect(),
        false => Ok(vec![File::open(path)?]),
    }
}

/// The bytes of a file, or of those in a folder.
pub fn bytes(path: &Path) -> Result<f64> {
    files(path)?.iter().map(|file| Ok(file.metadata()?.len() as f64)).sum()
}

/// Drops files from the page cache. Pages that any process has mapped stay.
pub fn evict(path: &Path) -> Result<()> {
    files(path)?.iter().try_for_each(|file| {
        file.sync_all()?;
        Ok(rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?)
    })
}

/// The seconds that the disk takes to write and sync `bytes` in one go.
pub fn plain_write(dir: &Path, bytes: f64) -> Result<f64> {
    let (mut file, mut piece) = (tempfile::tempfile_in(dir)?, vec![0; 1 << 20]);
    fastrand::fill(&mut piece);
    let started = Instant::now();
    (0..(bytes as usize).div_ceil(piece.len()))
        .try_for_each(|_| std::io::Write::write_all(&mut file, &piece))?;
    file.sync_data()?;
    Ok(started.elapsed().as_secs_f64())
}

/// The bytes that this process has had read from disk.
pub fn bytes_read() -> Result<f64> {
    let counts = fs::read_to_string("/proc/self/io")?;
    let count = counts.lines().find_map(|line| line.strip_prefix("read_bytes: "));
    Ok(count.context("the kernel does not count reads")?.parse()?)
}
