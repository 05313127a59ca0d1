//! The explorer's chart of millions of changes, beside that of a hundred.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use blockseek::{B256, Block, Database, LoadOptions, U256};
use serde::Deserialize;

use crate::Options;
use crate::chain::address;
use crate::report::{Figure, Report};
use crate::server::Server;
use crate::tool;

#[derive(Deserialize)]
struct Drawn {
    ms: Vec<f64>,
    highest: String,
}

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    let blocks = options.scaled(3_000_000) as u64;
    let ([quiet, busy, miner], peak) = ([0, 1, 2].map(address), blocks * 2 / 3 + 1);
    report.section("The explorer's chart".into());
    report.note(format!("A busy balance and a slot change in each of {blocks} blocks, and a quiet balance in 100. A miner's, as traces show it, also has a gap at each. The run fails unless the highest point drawn is the one block in which each is at its peak."));
    let value = |number: u64| match number {
        _ if number == peak => U256::from(10).pow(U256::from(22)),
        _ => U256::from(fastrand::Rng::with_seed(number).u64(..)) << 8,
    };
    let block = |number: u64| {
        let block = if number == 0 { Block::base_state(0) } else { Block::new(number) };
        let (mut block, now) = (block.timestamp(1_600_000_000 + 12 * number), value(number));
        block.account(busy).balance(now).storage(B256::ZERO, now.into());
        if number > 0 {
            block.account(miner).balance_from(now + U256::ONE, now);
        }
        if number.is_multiple_of(blocks / 100) || (peak..=peak + 1).contains(&number) {
            block.account(quiet).balance(now);
        }
        block
    };
    Database::create(dir)?.bulk_load((0..blocks).map(block), &LoadOptions::new())?;

    let server = Server::blockseek(options, dir)?;
    let charts =
        [("quiet", quiet, ""), ("busy", busy, ""), ("slot", busy, "0"), ("miner", miner, "")];
    let urls = charts
        .map(|(_, it, slot)| format!("http://127.0.0.1:{}/?address={it}&slot={slot}", server.port));
    let printed = tool::output_of(
        tool::python(options, "draw.py").arg(options.rounds.to_string()).args(urls),
    )?;
    let (mut lines, mut figures) = (printed.lines(), Vec::new());
    for (who, ..) in charts {
        let Drawn { ms, highest } =
            serde_json::from_str(lines.next().context("the charts' output")?)?;
        let highest = highest.replace(',', "");
        let is_peak = highest.starts_with("10000") && highest.contains(&format!(" block {peak} "));
        ensure!(is_peak, "the {who} chart is highest with {highest}, not at block {peak}");
        figures.push(Figure::new(who, &ms));
    }
    report.row("from the request for the page to the painted chart", "ms", figures);
    Ok(())
}
