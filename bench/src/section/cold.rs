//! Seeks in files that are not in the page cache.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use crate::Options;
use crate::peer::ours::Ours;
use crate::peer::{Contender, Open, Query, block_checksum};
use crate::report::{Figure, Report, agree};
use crate::tool;

const PAGE_SIZE: f64 = 4096.0;

/// Each contender has its files under its name.
pub fn single_seeks(
    options: &Options,
    dir: &Path,
    all: &[(&str, Open)],
    queries: &[Query],
    report: &mut Report,
) -> Result<()> {
    let mut samples = vec![Vec::new(); all.len()];
    for some in queries.chunks(200).take(options.rounds.into()) {
        let mut agreed = None;
        for ((who, open), samples) in all.iter().zip(&mut samples) {
            tool::evict(&dir.join(who))?;
            let (contender, started) = (open(&dir.join(who))?, Instant::now());
            let answers = contender.seek_each(some, false)?;
            samples.push(started.elapsed().as_secs_f64() * 1e6 / some.len() as f64);
            agree(&mut agreed, block_checksum(answers), who, "cold seeks")?;
        }
    }
    let figures = all.iter().zip(&samples).map(|((who, _), samples)| Figure::new(who, samples));
    report.row("one seek, cold", "µs", figures.collect());
    Ok(())
}

pub fn batch(options: &Options, db: &Path, queries: &[Query], report: &mut Report) -> Result<()> {
    const WAYS: [&str; 2] = ["as a batch", "one by one"];
    let mut samples = [Vec::new(), Vec::new()];
    for some in queries.chunks(1000).take(options.rounds.into()) {
        let mut agreed = None;
        for (way, samples) in WAYS.into_iter().zip(&mut samples) {
            tool::evict(db)?;
            let ours = Ours::open(db)?;
            let (read_before, started) = (tool::bytes_read()?, Instant::now());
            let answers = if way == WAYS[0] {
                ours.seek_small_batch(some)
            } else {
                ours.seek_each(some, false)
            };
            let seconds = started.elapsed().as_secs_f64();
            samples.push(seconds * 1e6 * PAGE_SIZE / (tool::bytes_read()? - read_before));
            agree(&mut agreed, block_checksum(answers?), way, "a cold batch")?;
        }
    }
    let figures = WAYS.iter().zip(&samples).map(|(way, samples)| Figure::new(way, samples));
    report
        .row("1,000 seeks by blockseek, cold", "µs a page", figures.collect())
        .target(WAYS[1], 3.0);
    Ok(())
}
