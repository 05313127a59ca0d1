//! Format 2 beside format 1, on the same chain; and what the way of loading costs on disk.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use blockseek::{Block, Database};

use crate::Options;
use crate::chain::{Chain, Changes, address, parquet};
use crate::peer::checksum;
use crate::report::{Figure, Report, Work, agree};
use crate::tool::{self, MB};

const PIECES: usize = 13;
const UNWOUND: usize = 64;
const NAMES: [&str; 2] = ["format 2", "format 1"];

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    report.section(format!("Formats, {:.1}M changes, dense", options.changes as f64 / 1e6));
    let mut chain = Chain::new();
    let mut blocks: Vec<Changes> = chain.take(options.changes).collect();
    let changes = blocks.iter().map(Changes::len).sum::<u64>() as f64;
    let mut pieces = Vec::new();
    for (number, piece) in blocks.chunks(blocks.len().div_ceil(PIECES)).enumerate() {
        parquet::write(pieces.push_mut(dir.join(format!("piece{number}"))), piece)?;
    }
    parquet::write_genesis(&pieces[0])?;
    let pieces: Vec<&Path> = pieces.iter().map(PathBuf::as_path).collect();
    let newest = blocks.split_off(blocks.len() - UNWOUND.min(blocks.len() / 2));
    drop(blocks);

    let paths = [dir.join("new"), dir.join("old")];
    let peak = tool::ingest_in(options, "128MiB", &paths[0], &pieces)?.disk;
    begin_format_1(&paths[1])?;
    tool::ingest(options, &paths[1], &pieces)?;
    let in_pieces = dir.join("pieces");
    pieces.iter().try_for_each(|piece| tool::ingest(options, &in_pieces, &[piece]).map(drop))?;
    let [whole, old, grown] =
        [&paths[0], &paths[1], &in_pieces].map(|db| tool::bytes(&db.join("data.mdb")));
    let (whole, figure) = (whole?, |who, value: f64| Figure::new(who, &[value]));
    let sizes = vec![figure(NAMES[0], whole / changes), figure(NAMES[1], old? / changes)];
    report.row("a change, all tables", "bytes", sizes);
    let sizes = vec![figure("in 13 pieces", grown? / MB), figure("in one load", whole / MB)];
    report.row("size", "MB", sizes).target("in one load", 1.0 / 1.3);
    let sizes = vec![figure("at the peak", peak / MB), figure("at the end", whole / MB)];
    report.row("disk of a load in 128 MiB", "MB", sizes).target("at the end", 0.5);
    fs::remove_dir_all(in_pieces)?;

    by_block(options, &paths, &newest, report)?;
    tip(&paths, &mut chain, options, report)?;
    export(options, &paths, report)?;
    cold_history(&paths, report)?;
    let started = Instant::now();
    tool::output_of(Command::new(&options.binary).arg("upgrade").arg(&paths[1]))?;
    let seconds = started.elapsed().as_secs_f64();
    let mut agreed = None;
    for path in &paths {
        agree(&mut agreed, long_history(path)?.0, "the upgraded index", "a long history")?;
    }
    report.row("the upgrade", "s", vec![figure("blockseek", seconds)]);
    Ok(())
}

/// A load keeps an index in format 1 only if that has a block already, so it gets the genesis.
fn begin_format_1(path: &Path) -> Result<()> {
    fs::create_dir(path)?;
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/../testdata/format-1/empty.mdb.gz");
    let unpacked = File::create(path.join("data.mdb"))?;
    ensure!(Command::new("gzip").args(["-dc", sample]).stdout(unpacked).status()?.success());
    Ok(Database::open(path)?.apply(&Block::base_state(0))?)
}

fn by_block(
    options: &Options,
    paths: &[PathBuf; 2],
    newest: &[Changes],
    report: &mut Report,
) -> Result<()> {
    let dbs = [Database::open(&paths[0])?, Database::open(&paths[1])?];
    let (kept, count) = (u64::from(newest[0].block) - 1, options.scaled(200));
    let mut rng = fastrand::Rng::with_seed(1);
    let listed: &Vec<u64> = &(0..count).map(|_| rng.u64(1..=kept)).collect();
    let list = |db: &Database| {
        let (snapshot, mut digests) = (db.snapshot()?, Vec::new());
        for block in listed.iter().map(|block| *block..=*block) {
            for change in snapshot.changes(block.clone())? {
                digests.push(change?.after.balance.unwrap_or_default().as_limbs()[0]);
            }
            for change in snapshot.storage_changes(block)? {
                digests.push(change?.after.value.unwrap_or_default()[31].into());
            }
        }
        Ok(checksum(digests))
    };
    let listings =
        NAMES.into_iter().zip(&dbs).map(|(who, db)| (who, Box::new(move || list(db)) as Work<'_>));
    report
        .race("listing a block", "ms", 1e3 / count as f64, listings.collect())?
        .target(NAMES[1], 1.0 / 3.0);

    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..options.rounds {
        for (db, samples) in dbs.iter().zip(&mut samples) {
            let started = Instant::now();
            db.unwind(kept)?;
            samples.push(started.elapsed().as_secs_f64() * 1e3);
            newest
                .iter()
                .fold(db.transaction(), |all, block| all.apply(block.to_block()))
                .commit()?;
        }
    }
    let figures = NAMES.iter().zip(&samples).map(|(who, samples)| Figure::new(who, samples));
    report
        .row(&format!("unwinding {} blocks", newest.len()), "ms", figures.collect())
        .target(NAMES[1], 1.0 / 3.0);
    Ok(())
}

fn tip(
    paths: &[PathBuf; 2],
    chain: &mut Chain,
    options: &Options,
    report: &mut Report,
) -> Result<()> {
    let dbs = [Database::open(&paths[0])?, Database::open(&paths[1])?];
    let mut samples = [Vec::new(), Vec::new()];
    for block in chain.take(options.changes / 100).take(200).map(|block| block.to_block()) {
        for (db, samples) in dbs.iter().zip(&mut samples) {
            let started = Instant::now();
            db.apply(&block)?;
            samples.push(started.elapsed().as_secs_f64() * 1e3);
        }
    }
    let figures = NAMES.iter().zip(&samples).map(|(who, samples)| Figure::new(who, samples));
    report.row("one block at the tip", "ms", figures.collect());
    Ok(())
}

fn export(options: &Options, paths: &[PathBuf; 2], report: &mut Report) -> Result<()> {
    let (mut figures, mut agreed) = (Vec::new(), None);
    for (who, path) in NAMES.into_iter().zip(paths) {
        // Only format 2 has transactions to export, so the lines are counted, not compared.
        let mut shell = Command::new("sh");
        shell.args(["-c", r#""$0" export "$1" - | wc -l"#]).arg(&options.binary).arg(path);
        let (started, lines) = (Instant::now(), tool::output_of(&mut shell)?);
        figures.push(Figure::new(who, &[started.elapsed().as_secs_f64()]));
        agree(&mut agreed, lines.trim().parse()?, who, "an export")?;
    }
    report.row("a whole export", "s", figures).target(NAMES[1], 1.0 / 3.0);
    Ok(())
}

/// A checksum of the fee recipient's balance after each of its changes, and their number.
fn long_history(path: &Path) -> Result<(u64, usize)> {
    let snapshot = Database::open(path)?.snapshot()?;
    let (mut cursor, mut balances) = (snapshot.cursor(), Vec::new());
    for change in snapshot.history(address(0)).iter()? {
        let account = cursor.account(address(0), change?.block)?;
        balances.push(account.balance.unwrap_or_default().as_limbs()[0]);
    }
    let count = balances.len();
    Ok((checksum(balances), count))
}

fn cold_history(paths: &[PathBuf; 2], report: &mut Report) -> Result<()> {
    let (mut figures, mut agreed) = (Vec::new(), None);
    for (who, path) in NAMES.into_iter().zip(paths) {
        tool::evict(path)?;
        let (before, (sum, values)) = (tool::bytes_read()?, long_history(path)?);
        figures.push(Figure::new(who, &[(tool::bytes_read()? - before) / values as f64]));
        agree(&mut agreed, sum, who, "a long history")?;
    }
    report.row("read for each value of a long history, cold", "bytes", figures);
    Ok(())
}
