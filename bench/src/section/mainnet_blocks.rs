//! Executing real mainnet blocks one at a time, beside the in-memory peer.
//!
//! Each block comes with only the state that it reads, so both sides check its gas, bloom and
//! receipts root, and neither can check its state root. Loading that state is not timed.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::Instant;

use alloy_primitives::{B256, Bytes};
use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::execute::check_summary;
use crate::Options;
use crate::evm::Rules;
use crate::evm::state::State;
use crate::peer::executor;
use crate::report::{Figure, Report, number};
use crate::tool;

const FILE: &str = "blocks/mainnet-single.jsonl.zst";
/// From this value of `--changes` on, every block is timed. Below it, an evenly spaced share is.
const ALL_BLOCKS: u64 = 2_000_000;

#[derive(Deserialize)]
struct Case<'a> {
    name: String,
    #[serde(borrow)]
    state: &'a RawValue,
    chain: Bytes,
    hash: B256,
    transactions: u64,
    gas: u64,
}

/// Adds a row to the current section.
pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    let path = options.data.join(FILE);
    if !path.exists() {
        report.note(format!("Real blocks are not timed, because `--data` has no {FILE}."));
        return Ok(());
    }
    let lines = BufReader::new(zstd::Decoder::new(File::open(path)?)?).lines();
    let (mut blocks, mut gas, mut ours, mut in_memory) = (0, 0, 0.0, 0.0);
    for line in lines.step_by(ALL_BLOCKS.div_ceil(options.changes) as usize) {
        let line = line?;
        let case: Case<'_> = serde_json::from_str(&line)?;
        let seconds = time(options, dir, &case).with_context(|| case.name.clone())?;
        (blocks, gas) = (blocks + 1, gas + case.gas);
        (ours, in_memory) = (ours + seconds[0], in_memory + seconds[1]);
    }
    let gas = gas as f64 / 1e6;
    report.note(format!(
        "{blocks} real mainnet blocks hold {} million gas. Million gas a second: blockseek {}, {} \
         {}. For each of those blocks, blockseek starts a process, opens an index and syncs it.",
        number(gas),
        number(gas / ours),
        executor::NAME,
        number(gas / in_memory),
    ));
    let figures =
        vec![Figure::new("blockseek", &[ours]), Figure::new(executor::NAME, &[in_memory])];
    report.row("real mainnet blocks, one at a time", "s", figures);
    Ok(())
}

/// The seconds that blockseek and the in-memory peer take for one block.
fn time(options: &Options, dir: &Path, case: &Case<'_>) -> Result<[f64; 2]> {
    let dir = tempfile::tempdir_in(dir)?;
    let [db, state_file, block] = ["db", "state.json", "block.rlp"].map(|it| dir.path().join(it));
    fs::write(&state_file, case.state.get())?;
    fs::write(&block, &case.chain)?;

    let (rules, mut state) = (Rules::mainnet(), State::from_json(case.state.get().as_bytes())?);
    let started = Instant::now();
    let (_, hash) = executor::import(&rules, &mut state, &block)?;
    let in_memory = started.elapsed().as_secs_f64();
    ensure!(hash == case.hash, "the in-memory peer ends on {hash}, not {}", case.hash);

    let [unchecked, chain, state] =
        ["--no-root-check", "--chain=mainnet", "--state"].map(OsStr::new);
    tool::ingest(options, &db, &[unchecked, chain, state, state_file.as_os_str()])?;
    let ingested = tool::ingest(options, &db, &[unchecked, block.as_os_str()])?;
    check_summary(&ingested.summary, case.hash, case.transactions, case.gas)?;
    Ok([ingested.seconds, in_memory])
}
