//! Builds every contender from the whole-chain sample, for seeks and scans.

use std::fs;
use std::path::Path;

use anyhow::Result;

use super::{cold, seeks};
use crate::Options;
use crate::chain::whole;
use crate::peer::elias_fano::EliasFano;
use crate::peer::flat::Flat;
use crate::peer::mdbx::Mdbx;
use crate::peer::ours::Ours;
use crate::peer::sqlite::Sqlite;
use crate::peer::{Histories, Open};
use crate::report::{Figure, Report};
use crate::tool::{self, MB};

type Build = fn(&Path, &Histories) -> Result<()>;

/// Each has its files under its name.
const PEERS: &[(&str, Build, Open)] = &[
    ("MDBX", |path, all| Mdbx::build(path, &[], all), |path| Ok(Box::new(Mdbx::open(path)?))),
    ("Elias-Fano", EliasFano::build, |path| Ok(Box::new(EliasFano::open(path)?))),
    #[cfg(feature = "rocksdb")]
    ("RocksDB", crate::peer::rocks::Rocks::build, |path| {
        Ok(Box::new(crate::peer::rocks::Rocks::open(path)?))
    }),
    ("SQLite", Sqlite::build, |path| Ok(Box::new(Sqlite::open(path)))),
    ("flat heed", Flat::build, |path| Ok(Box::new(Flat::open(path)?))),
];

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    report.section(format!("Whole-chain, {:.1}M changes", options.changes as f64 / 1e6));
    let histories = whole::histories(options.changes);
    report.note(format!(
        "{} changes of {} addresses over {} blocks; the longest history has {}.",
        histories.changes(),
        histories.0.len(),
        whole::BLOCKS,
        histories.longest(1).1,
    ));
    let (table, db) = (dir.join("history.csv"), dir.join("blockseek"));
    whole::write_csv(&table, &histories)?;
    tool::ingest(options, &db, &[&table])?;
    fs::remove_file(table)?;
    let mut sizes = vec![Figure::new("blockseek", &[Ours::open(&db)?.history_bytes()? / MB])];
    for (who, build, _) in PEERS {
        let path = dir.join(who);
        build(&path, &histories)?;
        // MDBX grows its file ahead of need.
        let bytes =
            if *who == "MDBX" { Mdbx::open(&path)?.bytes()?.1 } else { tool::bytes(&path)? };
        sizes.push(Figure::new(who, &[bytes / MB]));
    }
    rustix::fs::sync();

    let queries = histories.draw_queries(options.scaled(1_000_000));
    let peers = PEERS.iter().map(|(who, _, open)| Ok((*who, open(&dir.join(who))?)));
    seeks::run(options, &db, peers.collect::<Result<_>>()?, &histories, &queries, report)?;
    report.row("size of the history", "MB", sizes).target("MDBX", 1.0);

    // Last, because they leave the files out of the cache.
    let mut all: Vec<(&str, Open)> = vec![("blockseek", |path| Ok(Box::new(Ours::open(path)?)))];
    all.extend(PEERS.iter().map(|(who, _, open)| match *who {
        "SQLite" => (*who, (|path| Ok(Box::new(Sqlite::open_unmapped(path)?))) as Open),
        _ => (*who, *open),
    }));
    cold::single_seeks(options, dir, &all, &queries, report)?;
    cold::batch(options, &db, &queries, report)
}
