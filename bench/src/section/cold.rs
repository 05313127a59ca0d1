//! Reads from files that are not in the page cache, timed and counted in pages.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use crate::Options;
use crate::page_cache::{Cached, ColdFiles, PAGE_SIZE};
use crate::peer::ours::Ours;
use crate::peer::{Contender, Open, Query, block_checksum};
use crate::report::{Figure, Report, Row, agree};
use crate::tool;

/// Answers some queries, and gives a checksum.
pub type Reader<Q> = Box<dyn Fn(&[Q]) -> Result<u64>>;

pub struct Side<'a, Q> {
    pub who: &'a str,
    pub files: &'a ColdFiles,
    /// It is called before the clock starts.
    pub open: Box<dyn Fn() -> Result<Reader<Q>> + 'a>,
}

/// Each round starts from the same cache, and has queries of its own. Gives the row of the times.
pub fn race<'r, 'q, Q: 'q>(
    work: &str,
    cached: Cached,
    rounds: impl Iterator<Item = &'q [Q]>,
    sides: &[Side<'_, Q>],
    report: &'r mut Report,
) -> Result<&'r mut Row> {
    let (mut times, mut pages) = (vec![Vec::new(); sides.len()], vec![Vec::new(); sides.len()]);
    for queries in rounds {
        let mut agreed = None;
        for (place, side) in sides.iter().enumerate() {
            side.files.reset(cached)?;
            let read = (side.open)()?;
            let (read_before, started) = (tool::bytes_read()?, Instant::now());
            let checksum = read(queries)?;
            let count = queries.len() as f64;
            times[place].push(started.elapsed().as_secs_f64() * 1e6 / count);
            pages[place].push((tool::bytes_read()? - read_before) / PAGE_SIZE as f64 / count);
            agree(&mut agreed, checksum, side.who, work)?;
        }
    }
    let work = match cached {
        Cached::Nothing => format!("{work}, nothing cached"),
        Cached::Branches => format!("{work}, cold"),
        Cached::AllPointers => format!("{work}, cold but for all pointers"),
    };
    let figures = |samples: &[Vec<f64>]| {
        sides.iter().zip(samples).map(|(side, samples)| Figure::new(side.who, samples)).collect()
    };
    report.row(&format!("{work}: pages read"), "pages", figures(&pages));
    Ok(report.row(&work, "µs", figures(&times)))
}

/// Few enough that a round seldom reads a page twice, as on an index far larger than memory.
pub const QUERIES_PER_ROUND: usize = 200;

/// The disk's speed wanders, and a round is short, so there are this many for each of `--rounds`.
pub fn rounds<'q, Q>(options: &Options, queries: &'q [Q]) -> impl Iterator<Item = &'q [Q]> {
    queries.chunks(QUERIES_PER_ROUND).take(3 * usize::from(options.rounds))
}

/// Each contender has its files under its name. The first three have branches, or their like.
pub fn single_seeks(
    options: &Options,
    dir: &Path,
    all: &[(&str, Open)],
    queries: &[Query],
    report: &mut Report,
) -> Result<()> {
    let files = all.iter().map(|(who, _)| ColdFiles::of(&dir.join(who)));
    let files = files.collect::<Result<Vec<_>>>()?;
    let mut sides = Vec::new();
    for ((who, open), files) in all.iter().zip(&files) {
        let open = move || {
            let contender = open(&dir.join(who))?;
            let read = move |some: &[Query]| contender.seek_each(some, false).map(block_checksum);
            Ok(Box::new(read) as Reader<Query>)
        };
        sides.push(Side { who, files, open: Box::new(open) });
    }
    race("one seek", Cached::Branches, rounds(options, queries), &sides[..3], report)?
        .target("MDBX", 1.0);
    race("one seek", Cached::Nothing, rounds(options, queries), &sides, report).map(drop)
}

pub fn batch(options: &Options, db: &Path, queries: &[Query], report: &mut Report) -> Result<()> {
    type Seek = fn(&Ours, &[Query]) -> Result<Vec<Option<u32>>>;
    let files = ColdFiles::of(db)?;
    let side = |who, seek: Seek| {
        let open = move || {
            let ours = Ours::open(db)?;
            Ok(Box::new(move |some: &[Query]| seek(&ours, some).map(block_checksum)) as Reader<_>)
        };
        Side { who, files: &files, open: Box::new(open) }
    };
    let sides = [
        side("as a batch", Ours::seek_small_batch),
        side("one by one", |ours, some| ours.seek_each(some, false)),
    ];
    let batches = queries.chunks(1000).take(options.rounds.into());
    race("1,000 seeks by blockseek", Cached::Branches, batches, &sides, report)?
        .target("one by one", 3.0);
    Ok(())
}
