//! Executing a chain with ten times the accounts, token balances and transactions.
//!
//! Neither ingest checks state roots, so the large chain is generated without them. Each block's
//! gas, bloom and receipts root are still checked.

use std::path::Path;

use anyhow::Result;

use super::execute::{USUAL_MEMORY, ingest, load_genesis, memory_row};
use crate::Options;
use crate::report::{Figure, Report, number};
use crate::signed::{SignedChain, StateRoots};
use crate::tool::{self, MB};

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    let small = SignedChain::cached(&options.out, options.changes, StateRoots::True)?;
    let large = SignedChain::cached(&options.out, options.changes * 10, StateRoots::Zero)?;
    report.section("Executing ten times the state and history".into());
    let db = dir.join("db");
    // Gives the nanoseconds a gas of each load, and the peak of memory.
    let measure = |chain: &SignedChain, loads: u16| -> Result<(Vec<f64>, f64)> {
        let (mut samples, mut memory) = (Vec::new(), 0f64);
        for _ in 0..loads {
            load_genesis(options, chain, &db)?;
            let ingested = ingest(options, USUAL_MEMORY.0, chain, &db, StateRoots::Zero)?;
            samples.push(ingested.seconds * 1e9 / chain.summary.gas as f64);
            memory = memory.max(ingested.memory);
        }
        Ok((samples, memory))
    };
    let mut describe = |chain: &SignedChain| -> Result<()> {
        let megabytes = number(tool::bytes(&db)? / MB);
        report.note(format!("{} Their index has {megabytes} MB.", chain.describe()));
        Ok(())
    };
    // A machine's speed drifts within minutes, so the short load is timed on both sides of the long.
    let (mut tenth, _) = measure(&small, options.loads)?;
    describe(&small)?;
    let (whole, memory) = measure(&large, 1)?;
    describe(&large)?;
    tenth.extend(measure(&small, options.loads)?.0);

    const TENTH: &str = "a tenth of it";
    let figures = vec![Figure::new("blockseek", &whole), Figure::new(TENTH, &tenth)];
    report.row("from the file to a synced index, a gas", "ns", figures).target(TENTH, 1.0 / 1.25);
    memory_row(report, USUAL_MEMORY, memory);
    Ok(())
}
