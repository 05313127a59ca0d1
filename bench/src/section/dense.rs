//! Whatever depends on a block's contents: ingest, size, values and the tip.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;

use super::writes;
use crate::Options;
use crate::chain::{Chain, Changes, address, parquet, slot_key};
use crate::peer::mdbx::Mdbx;
use crate::peer::ours::Ours;
use crate::peer::{Histories, SlotQuery};
use crate::report::{Figure, Report, Work};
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

/// Slots drawn by activity, each with any block.
pub(super) fn draw_slot_queries(blocks: &[Changes], count: usize) -> Vec<SlotQuery> {
    let changes: Vec<_> = blocks.iter().flat_map(|block| &block.slots).collect();
    let mut rng = fastrand::Rng::with_seed(2);
    let draw = |_| {
        let change = changes[rng.usize(..changes.len())];
        (
            address(change.id),
            slot_key(change.id, change.slot),
            blocks[0].block - 1 + rng.u32(..=blocks.len() as u32),
        )
    };
    (0..count).map(draw).collect()
}

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    report.section(format!("Dense, {:.1}M changes", options.changes as f64 / 1e6));
    let mut chain = Chain::new();
    let blocks: Vec<Changes> = chain.take(options.changes).collect();
    let histories = Histories::of(&blocks);
    let slot_changes: usize = blocks.iter().map(|block| block.slots.len()).sum();
    report.note(format!(
        "{} account changes over {} addresses and {slot_changes} slot changes, in {} blocks; {:.0}% of the addresses in the last 50 blocks appear once.",
        histories.changes(),
        histories.0.len(),
        blocks.len(),
        100.0 * share_seen_once(&blocks),
    ));
    let slot_queries = draw_slot_queries(&blocks, options.scaled(100_000));

    parquet::write_genesis(&dir.join("parquet"))?;
    parquet::write(&dir.join("parquet"), &blocks)?;
    writes::ingest(options, dir, &histories.draw_queries(options.scaled(10_000)), report)?;
    Mdbx::build(&dir.join("mdbx"), &blocks, &histories)?;
    drop(blocks);
    rustix::fs::sync();

    sizes(dir, report)?;
    values(dir, &histories, &slot_queries, report)?;
    writes::tip_and_extension(options, dir, &mut chain, report)
}

fn sizes(dir: &Path, report: &mut Report) -> Result<()> {
    let sizes = |ours: f64, theirs: f64| {
        vec![Figure::new("blockseek", &[ours / MB]), Figure::new("MDBX", &[theirs / MB])]
    };
    let (mdbx, mdbx_history) = Mdbx::open(&dir.join("mdbx"))?.bytes()?;
    let all = tool::bytes(&dir.join("ours/data.mdb"))?;
    report.row("size, all tables", "MB", sizes(all, mdbx)).target("MDBX", 1.0 / 0.7);
    let history = Ours::open(&dir.join("ours"))?.history_bytes()?;
    report.row("size, account history", "MB", sizes(history, mdbx_history));
    Ok(())
}

fn values(
    dir: &Path,
    histories: &Histories,
    slots: &[SlotQuery],
    report: &mut Report,
) -> Result<()> {
    let (ours, mdbx) = (Ours::open(&dir.join("ours"))?, Mdbx::open(&dir.join("mdbx"))?);
    let (accounts, (longest, length)) =
        (histories.draw_queries(slots.len()), histories.longest(20));
    let mut race = |work, unit, count: usize, target, both: [Work<'_>; 2]| {
        let both = ["blockseek", "MDBX"].into_iter().zip(both).collect();
        report.race(work, unit, 1e9 / count as f64, both).map(|row| _ = row.target("MDBX", target))
    };
    race(
        "an account at a random block",
        "ns",
        accounts.len(),
        3.0,
        [Box::new(|| ours.values(&accounts)), Box::new(|| mdbx.values(&accounts))],
    )?;
    race(
        "a slot at a random block",
        "ns",
        slots.len(),
        3.0,
        [Box::new(|| ours.slots(slots)), Box::new(|| mdbx.slots(slots))],
    )?;
    race(
        "a long history with its values",
        "ns a value",
        length,
        10.0,
        [
            Box::new(|| ours.histories_with_values(&longest)),
            Box::new(|| mdbx.histories_with_values(&longest)),
        ],
    )
}
