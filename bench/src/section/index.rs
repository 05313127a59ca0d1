//! The main table: builds every contender from one chain, and runs the reads and writes.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;

use super::{reads, writes};
use crate::Options;
use crate::chain::{Chain, Changes, Shape, parquet};
use crate::peer::flat::Flat;
use crate::peer::mdbx::Mdbx;
use crate::peer::ours::Ours;
use crate::peer::sqlite::Sqlite;
use crate::peer::{Histories, draw_queries};
use crate::report::{Figure, Report};
use crate::tool::{self, MB};

/// Of the addresses in the last 50 blocks, the share that appears once.
fn share_seen_once(blocks: &[Changes]) -> f64 {
    let mut counts = HashMap::<u32, u32>::new();
    blocks
        .iter()
        .rev()
        .take(50)
        .flat_map(|block| &block.accounts)
        .for_each(|change| *counts.entry(change.id).or_default() += 1);
    counts.values().filter(|count| **count == 1).count() as f64 / counts.len() as f64
}

pub fn run(options: &Options, shape: Shape, dir: &Path, report: &mut Report) -> Result<()> {
    report.section(format!("{:.1}M changes, {}", options.changes as f64 / 1e6, shape.name));
    let mut chain = Chain::new(shape);
    let blocks: Vec<Changes> = chain.take(options.changes).collect();
    let histories = Histories::of(&blocks);
    let slot_changes: usize = blocks.iter().map(|block| block.slots.len()).sum();
    report.note(format!(
        "{} account changes over {} addresses and {slot_changes} slot changes, in {} blocks with numbers up to {}; {:.0}% of the addresses in the last 50 blocks appear once.",
        histories.0.len(),
        histories.by_address().count(),
        blocks.len(),
        chain.head,
        100.0 * share_seen_once(&blocks),
    ));
    let queries = draw_queries(&histories, chain.head, options.scaled(1_000_000));

    parquet::write_genesis(&dir.join("parquet"))?;
    parquet::write(&dir.join("parquet"), &blocks)?;
    writes::ingest(options, dir, &queries[..queries.len() / 100], report)?;
    Mdbx::build(&dir.join("mdbx"), &blocks, &histories)?;
    Sqlite::build(&dir.join("sqlite"), &histories)?;
    Flat::build(&dir.join("flat"), &histories)?;
    #[cfg(feature = "rocksdb")]
    crate::peer::rocks::Rocks::build(&dir.join("rocks"), &histories)?;
    drop(blocks);
    rustix::fs::sync();

    sizes(dir, report)?;
    reads::warm(options, dir, &histories, &queries, report)?;
    writes::tip_and_extension(options, dir, &mut chain, report)?;
    // Last, because it leaves the files out of the cache.
    reads::cold(options, dir, &queries, report)
}

fn sizes(dir: &Path, report: &mut Report) -> Result<()> {
    let size = |who, bytes: f64| Figure::new(who, &[bytes / MB]);
    let (mdbx, mdbx_history) = Mdbx::open(&dir.join("mdbx"))?.bytes()?;
    report
        .row(
            "size, all tables",
            "MB",
            vec![size("blockseek", tool::bytes(&dir.join("ours/data.mdb"))?), size("MDBX", mdbx)],
        )
        .target("MDBX", 1.0 / 0.7);
    let mut histories = vec![
        size("blockseek", Ours::open(&dir.join("ours"))?.history_bytes()?),
        size("MDBX", mdbx_history),
    ];
    for (who, name) in [("RocksDB", "rocks"), ("SQLite", "sqlite"), ("flat heed", "flat")]
        .into_iter()
        .filter(|(_, name)| dir.join(name).exists())
    {
        histories.push(size(who, tool::bytes(&dir.join(name))?));
    }
    report.row("size, account history", "MB", histories).target("MDBX", 1.0);
    Ok(())
}
