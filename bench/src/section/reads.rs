//! Seeks, batches, values and scans.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use rayon::prelude::*;

use crate::Options;
use crate::peer::flat::Flat;
use crate::peer::mdbx::Mdbx;
use crate::peer::memory::Memory;
use crate::peer::ours::{self, Ours};
use crate::peer::raw::Raw;
use crate::peer::sqlite::Sqlite;
use crate::peer::{Contender, Histories, Query, block_checksum};
use crate::report::{Figure, Report, Work, agree};
use crate::tool;

type Open = fn(&Path) -> Result<Box<dyn Contender>>;

/// The peers that keep only a history: their names, their files, and how to open them.
const HISTORY_PEERS: &[(&str, &str, Open)] = &[
    #[cfg(feature = "rocksdb")]
    ("RocksDB", "rocks", |path| Ok(Box::new(crate::peer::rocks::Rocks::open(path)?))),
    ("SQLite", "sqlite", |path| Ok(Box::new(Sqlite::open(path)))),
    ("flat heed", "flat", |path| Ok(Box::new(Flat::open(path)?))),
];

pub fn warm(
    options: &Options,
    dir: &Path,
    histories: &Histories,
    queries: &[Query],
    report: &mut Report,
) -> Result<()> {
    let (ours, mdbx) = (Ours::open(&dir.join("ours"))?, Mdbx::open(&dir.join("mdbx"))?);
    let mut others = HISTORY_PEERS
        .iter()
        .map(|(who, name, open)| Ok((*who, open(&dir.join(name))?)))
        .collect::<Result<Vec<_>>>()?;
    others.extend([
        ("raw cursor", Box::new(Raw::open(&dir.join("ours"))?) as Box<dyn Contender>),
        ("hash map", Box::new(Memory::build(histories))),
    ]);
    let mut all: Vec<(&str, &dyn Contender)> = vec![("blockseek", &ours), ("MDBX", &mdbx)];
    all.extend(others.iter().map(|(who, contender)| (*who, &**contender)));
    fn each<'a>(
        all: &[(&'a str, &'a dyn Contender)],
        work: impl Fn(&dyn Contender) -> Result<u64> + Copy + 'a,
    ) -> Vec<(&'a str, Work<'a>)> {
        all.iter()
            .map(|&(who, contender)| (who, Box::new(move || work(contender)) as Work<'a>))
            .collect()
    }

    let some = &queries[..queries.len() / 20];
    let per_query = 1e9 / some.len() as f64;
    let row = report.race(
        "one random seek",
        "ns",
        per_query,
        each(&all, |contender| contender.seek_each(some, false).map(block_checksum)),
    )?;
    row.target("MDBX", 2.5).target("SQLite", 1.5).target("raw cursor", 1.0 / 1.1);

    let (seeks, mut batches) = (
        ours::seeks(queries),
        each(&all, |contender| contender.seek_batch(queries).map(block_checksum)),
    );
    batches[0].1 = Box::new(|| {
        Ok(block_checksum(
            ours.0
                .snapshot()?
                .seek_many(&seeks)?
                .iter()
                .map(|change| change.map(|change| change.block as u32))
                .collect(),
        ))
    });
    report
        .race("seeks as a batch", "ns a seek", 1e9 / queries.len() as f64, batches)?
        .target("MDBX", 5.0);

    let values: Vec<(&str, Work<'_>)> = vec![
        ("blockseek", Box::new(|| ours.values(some))),
        ("MDBX", Box::new(|| mdbx.values(some))),
    ];
    report.race("an account at a random block", "ns", per_query, values)?.target("MDBX", 2.0);

    let mut longest: Vec<_> =
        histories.by_address().map(|(address, blocks)| (blocks.len(), address)).collect();
    longest.sort_unstable_by(|a, b| b.cmp(a));
    let (lengths, addresses): (Vec<usize>, Vec<_>) =
        longest.iter().take(20).cycle().take(100).copied().unzip();
    let per_entry = 1e9 / lengths.iter().sum::<usize>() as f64;
    report
        .race(
            "scanning a long history",
            "ns an entry",
            per_entry,
            each(&all, |contender| contender.scan(&addresses)),
        )?
        .target("MDBX", 12.0);

    let halves = || some.chunks(some.len().div_ceil(2)).collect::<Vec<_>>();
    let joined = |answers: Result<Vec<Vec<Option<u32>>>>| Ok(block_checksum(answers?.concat()));
    let threads: Vec<(&str, Work<'_>)> = vec![
        (
            "two threads",
            Box::new(|| {
                joined(halves().par_iter().map(|half| ours.seek_each(half, false)).collect())
            }),
        ),
        (
            "one thread",
            Box::new(|| joined(halves().iter().map(|half| ours.seek_each(half, false)).collect())),
        ),
    ];
    report
        .race("random seeks by blockseek", "ns a seek", per_query, threads)?
        .target("one thread", 1.8);
    command_line(options, dir, queries, block_checksum(ours.seek_each(queries, false)?), report)
}

fn command_line(
    options: &Options,
    dir: &Path,
    queries: &[Query],
    expected: u64,
    report: &mut Report,
) -> Result<()> {
    let mut file = BufWriter::new(File::create(dir.join("queries"))?);
    queries.iter().try_for_each(|(address, block)| {
        writeln!(file, r#"{{"q":"seek","address":"{address:#x}","block":{block}}}"#)
    })?;
    file.flush()?;
    let mut rates = Vec::new();
    for _ in 0..options.loads {
        let started = Instant::now();
        let answers = tool::output_of(
            Command::new(&options.binary)
                .arg("batch")
                .args([dir.join("ours"), dir.join("queries")]),
        )?;
        rates.push(queries.len() as f64 / started.elapsed().as_secs_f64() / 1e6);
        let block = |line: &str| line.strip_prefix("{\"block\":")?.split_once(',')?.0.parse().ok();
        agree(
            &mut Some(expected),
            block_checksum(answers.lines().map(block).collect()),
            "the command line",
            "batch",
        )?;
    }
    report.row(
        "`blockseek batch`, end to end",
        "M queries/s",
        vec![Figure::new("blockseek", &rates)],
    );
    Ok(())
}

pub fn cold(options: &Options, dir: &Path, queries: &[Query], report: &mut Report) -> Result<()> {
    let mut all: Vec<(&str, &str, Open)> = vec![
        ("blockseek", "ours", |path| Ok(Box::new(Ours::open(path)?))),
        ("MDBX", "mdbx", |path| Ok(Box::new(Mdbx::open(path)?))),
    ];
    all.extend(HISTORY_PEERS.iter().filter(|(who, ..)| *who != "SQLite"));
    all.push(("SQLite", "sqlite", |path| Ok(Box::new(Sqlite::open_unmapped(path)?))));
    let mut samples = vec![Vec::new(); all.len()];
    let mut batches = queries.chunks(queries.len().min(1000) / 5);
    for _ in 0..options.rounds.min(5) {
        let (some, mut agreed) = (batches.next().context("too few queries")?, None);
        for ((who, name, open), samples) in all.iter().zip(&mut samples) {
            tool::evict(&dir.join(name))?;
            let (contender, started) = (open(&dir.join(name))?, Instant::now());
            let answers = contender.seek_each(some, false)?;
            samples.push(started.elapsed().as_secs_f64() * 1e6 / some.len() as f64);
            // The first two have gained blocks since the others were built.
            let head = queries.iter().map(|(_, block)| *block).max();
            agree(
                &mut agreed,
                block_checksum(
                    answers.into_iter().map(|block| block.filter(|_| block <= head)).collect(),
                ),
                who,
                "cold seeks",
            )?;
        }
    }
    report.row(
        "one seek, cold page cache",
        "µs",
        all.iter().zip(&samples).map(|((who, ..), samples)| Figure::new(who, samples)).collect(),
    );
    Ok(())
}
