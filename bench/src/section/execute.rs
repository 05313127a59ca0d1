//! Ingest of a chain dump, beside the same execution in memory and beside ethrex's import.
//!
//! Every side loads the genesis untimed, and must end on the generator's head and state root.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use alloy_primitives::B256;
use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::Options;
use crate::evm::Rules;
use crate::evm::root::state_root;
use crate::evm::state::State;
use crate::peer::{ethrex, executor};
use crate::report::{Figure, Report, number, percentile};
use crate::signed::{CHAIN_ID, Head, SignedChain, StateRoots};
use crate::tool::{self, Ingested, MB};

/// Values of `--memory`, with their bytes.
pub const USUAL_MEMORY: (&str, u64) = ("1GiB", 1 << 30);
const SMALL_MEMORY: (&str, u64) = ("256MiB", 256 << 20);

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    let chain = SignedChain::cached(&options.out, options.changes, StateRoots::True)?;
    report.section("Executing a chain dump".into());
    report.note(chain.describe());
    let db = dir.join("db");
    let warm = against_peers(options, &chain, &db, report)?;

    load_genesis(options, &chain, &db)?;
    let genesis_bytes = tool::bytes(&db)?;
    tool::evict(&db)?;
    let cold = ingest(options, USUAL_MEMORY.0, &chain, &db, StateRoots::True)?;
    let seconds: Vec<f64> = warm.iter().map(|ingested| ingested.seconds).collect();
    let figures = vec![Figure::new("cold", &[cold.seconds]), Figure::new("warm", &seconds)];
    report.row("blockseek, with the index out of the page cache", "s", figures).target("warm", 0.5);
    size_row(options, &chain, &db, genesis_bytes, report)?;

    load_genesis(options, &chain, &db)?;
    let small = ingest(options, SMALL_MEMORY.0, &chain, &db, StateRoots::True)?;
    report.note(format!("In {}, blockseek takes {} s.", SMALL_MEMORY.0, number(small.seconds)));
    memory_row(report, USUAL_MEMORY, warm.iter().map(|it| it.memory).fold(cold.memory, f64::max));
    memory_row(report, SMALL_MEMORY, small.memory);
    Ok(())
}

/// Times blockseek and the in-memory peer by turns, and returns blockseek's runs. ethrex takes
/// minutes, which would put the two far apart in time, so it runs once after them.
fn against_peers(
    options: &Options,
    chain: &SignedChain,
    db: &Path,
    report: &mut Report,
) -> Result<Vec<Ingested>> {
    let expected = chain.summary.head;
    let (mut ours, mut in_memory) = (vec![], vec![]);
    for _ in 0..options.loads {
        let mut state = State::from_json(&fs::read(&chain.genesis)?)?;
        warm_up(&chain.blocks)?;
        let started = Instant::now();
        let (number, hash) = executor::import(&Rules::cancun(CHAIN_ID), &mut state, &chain.blocks)?;
        let head = Head { number, hash, state_root: state_root(&state) };
        in_memory.push(started.elapsed().as_secs_f64());
        ensure!(head == expected, "the in-memory peer ends on {head:?}, not {expected:?}");
        drop(state);

        load_genesis(options, chain, db)?;
        ours.push(ingest(options, USUAL_MEMORY.0, chain, db, StateRoots::True)?);
    }

    let imported = ethrex::import(&chain.genesis, &chain.blocks)?;
    ensure!(imported.head == expected, "ethrex ends on {:?}, not {expected:?}", imported.head);
    let client = vec![imported.seconds];

    let seconds: Vec<f64> = ours.iter().map(|ingested| ingested.seconds).collect();
    let sides = [("blockseek", &seconds), (executor::NAME, &in_memory), (ethrex::NAME, &client)];
    let speeds = sides.map(|(who, seconds)| {
        format!("{who} {}", number(chain.summary.gas as f64 / 1e6 / percentile(seconds, 0.5)))
    });
    report.note(format!("Million gas a second: {}.", speeds.join(", ")));
    report.note(format!(
        "blockseek writes and syncs every change, but keeps no trie and no receipts, and checks \
         the state root only at intervals and at the end. The in-memory peer keeps no history, \
         writes nothing, and computes only the last state root. ethrex computes the state root of \
         every block, but keeps no history and writes nothing to disk. Its in-memory store copies \
         the whole database at a commit, so the {} s in which that store wrote are left out of \
         its time. It runs on the system's allocator, as the others do.",
        number(imported.store_seconds)
    ));
    let figures = sides.map(|(who, seconds)| Figure::new(who, seconds)).into();
    let row = report.row("from the file to the last state root", "s", figures);
    row.target(executor::NAME, 0.7).target(ethrex::NAME, 1.5);
    Ok(ours)
}

fn warm_up(file: &Path) -> Result<()> {
    std::io::copy(&mut fs::File::open(file)?, &mut std::io::sink())?;
    Ok(())
}

/// Makes a new index at `db` that holds only the genesis.
pub fn load_genesis(options: &Options, chain: &SignedChain, db: &Path) -> Result<()> {
    if db.exists() {
        fs::remove_dir_all(db)?;
    }
    tool::ingest(options, db, &[OsStr::new("--genesis"), chain.genesis.as_os_str()])?;
    warm_up(&chain.blocks)
}

/// Executes the chain on the index of its genesis, and checks the summary against the generator's.
pub fn ingest(
    options: &Options,
    memory: &str,
    chain: &SignedChain,
    db: &Path,
    roots: StateRoots,
) -> Result<Ingested> {
    let mut arguments = vec![chain.blocks.as_os_str()];
    arguments.extend((roots == StateRoots::Zero).then_some(OsStr::new("--no-root-check")));
    let ingested = tool::ingest_in(options, memory, db, &arguments)?;
    let (summary, made) = (&ingested.summary, &chain.summary);
    check_summary(summary, made.head.hash, made.transactions, made.gas)?;
    // The head's hash covers its state root, so proving that block is reaching that root.
    ensure!(
        roots == StateRoots::Zero || summary["proved_block"] == made.head.number,
        "blockseek did not prove the last state root: {summary}"
    );
    Ok(ingested)
}

pub fn check_summary(summary: &Value, head: B256, transactions: u64, gas: u64) -> Result<()> {
    ensure!(
        summary["head_hash"] == head.to_string()
            && summary["transactions"] == transactions
            && summary["gas"] == gas,
        "blockseek should end on {head} after {transactions} transactions and {gas} gas: {summary}"
    );
    Ok(())
}

pub fn memory_row(report: &mut Report, (name, limit): (&str, u64), peak: f64) {
    const LIMIT: &str = "`--memory`";
    let figures =
        vec![Figure::new("blockseek", &[peak / MB]), Figure::new(LIMIT, &[limit as f64 / MB])];
    report.row(&format!("peak anonymous memory, in {name}"), "MB", figures).target(LIMIT, 1.0);
}

/// Reports what the index at `db` takes for each transaction, beyond its `genesis` bytes.
fn size_row(
    options: &Options,
    chain: &SignedChain,
    db: &Path,
    genesis: f64,
    report: &mut Report,
) -> Result<()> {
    let mut stat = Command::new(&options.binary);
    let stat: Value =
        serde_json::from_str(&tool::output_of(stat.args(["stat", "--json"]).arg(db))?)?;
    let body =
        stat["tables"]["body"]["bytes"].as_f64().context("`stat` gives no bytes for `body`")?;
    let whole = tool::bytes(db)?;
    report.note(format!(
        "The index has {} MB, and had {} MB after the genesis.",
        number(whole / MB),
        number(genesis / MB)
    ));
    let each = |who, bytes: f64| Figure::new(who, &[bytes / chain.summary.transactions as f64]);
    let figures = vec![each("blockseek", whole - genesis), each("its `body` table", body)];
    report.row("growth of the index, a transaction", "bytes", figures);
    Ok(())
}
