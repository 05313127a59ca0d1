//! Seeks, batches and scans, with a warm cache.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::Result;
use rayon::prelude::*;

use crate::Options;
use crate::peer::memory::Memory;
use crate::peer::ours::{self, Ours};
use crate::peer::raw::Raw;
use crate::peer::{Contender, Histories, Query, block_checksum};
use crate::report::{Figure, Report, Work, agree};
use crate::tool;

const SMALL_BATCH: usize = 1000;

fn each<'a>(
    all: &[(&'a str, &'a dyn Contender)],
    work: impl Fn(&dyn Contender) -> Result<u64> + Copy + 'a,
) -> Vec<(&'a str, Work<'a>)> {
    all.iter().map(|&(who, it)| (who, Box::new(move || work(it)) as Work<'a>)).collect()
}

fn joined(answers: Result<Vec<Vec<Option<u32>>>>) -> Result<u64> {
    Ok(block_checksum(answers?.concat()))
}

/// The first of `peers` is MDBX.
pub fn run(
    options: &Options,
    db: &Path,
    mut peers: Vec<(&str, Box<dyn Contender>)>,
    histories: &Histories,
    queries: &[Query],
    report: &mut Report,
) -> Result<()> {
    let ours = Ours::open(db)?;
    peers.push(("raw cursor", Box::new(Raw::open(db)?)));
    peers.push(("hash map", Box::new(Memory::build(histories))));
    let mut all: Vec<(&str, &dyn Contender)> = vec![("blockseek", &ours)];
    all.extend(peers.iter().map(|(who, contender)| (*who, &**contender)));

    let some = &queries[..queries.len() / 10];
    let per_query = 1e9 / some.len() as f64;
    let singly = |it: &dyn Contender| it.seek_each(some, false).map(block_checksum);
    report
        .race("one random seek", "ns", per_query, each(&all, singly))?
        .target("MDBX", 2.8)
        .target("Elias-Fano", 0.8)
        .target("raw cursor", 1.6);

    let mut small_batches = each(&all, |it| {
        joined(some.chunks(SMALL_BATCH).map(|batch| it.seek_small_batch(batch)).collect())
    });
    small_batches.insert(2, ("MDBX, unsorted", Box::new(|| singly(all[1].1))));
    report
        .race("a batch of 1,000 seeks, one thread", "ns a seek", per_query, small_batches)?
        .target("MDBX", 5.0)
        .target("MDBX, unsorted", 5.0);

    let seeks = ours::seeks(queries);
    let mut batches = each(&all, |it| it.seek_batch(queries).map(block_checksum));
    batches[0].1 = Box::new(|| ours.seek_many(&seeks).map(block_checksum));
    report
        .race("a batch of a million seeks", "ns a seek", 1e9 / queries.len() as f64, batches)?
        .target("Elias-Fano", 1.0)
        .target("raw cursor", 1.0);

    let (longest, length) = histories.longest(100);
    let scans = each(&all, |it| it.scan(&longest));
    report
        .race("scanning a long history", "ns an entry", 1e9 / length as f64, scans)?
        .target("raw cursor", 1.0);

    let halves: Vec<_> = some.chunks(some.len().div_ceil(2)).collect();
    let half = |half: &&[Query]| ours.seek_each(half, false);
    let threads: Vec<(&str, Work<'_>)> = vec![
        ("two threads", Box::new(|| joined(halves.par_iter().map(half).collect()))),
        ("one thread", Box::new(|| joined(halves.iter().map(half).collect()))),
    ];
    report
        .race("random seeks by blockseek", "ns a seek", per_query, threads)?
        .target("one thread", 1.8);
    command_line(options, db, queries, block_checksum(ours.seek_each(queries, false)?), report)
}

fn command_line(
    options: &Options,
    db: &Path,
    queries: &[Query],
    expected: u64,
    report: &mut Report,
) -> Result<()> {
    let path = db.with_file_name("queries");
    let mut file = BufWriter::new(File::create(&path)?);
    queries.iter().try_for_each(|(address, block)| {
        writeln!(file, r#"{{"q":"seek","address":"{address:#x}","block":{block}}}"#)
    })?;
    file.flush()?;
    let mut rates = Vec::new();
    for _ in 0..options.loads {
        let started = Instant::now();
        let answers =
            tool::output_of(Command::new(&options.binary).arg("batch").args([db, &path]))?;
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
