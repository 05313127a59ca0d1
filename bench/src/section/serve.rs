//! `serve` beside anvil, on the same state.

use std::fs;
use std::path::Path;
use std::time::Instant;

use alloy_primitives::{U256, hex};
use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::Options;
use crate::chain::{Chain, Changes, address, code, final_accounts, slot_key, slot_value};
use crate::peer::checksum;
use crate::report::{Figure, Report, agree, percentile};
use crate::server::{Server, request};
use crate::tool;

const CONNECTIONS: usize = 8;

/// The state after `blocks`.
fn genesis(blocks: &[Changes]) -> Value {
    let mut alloc = json!({});
    for (address, state) in final_accounts(blocks) {
        alloc[format!("{address:#x}")] = json!({
            "balance": format!("{:#x}", state.balance),
            "nonce": format!("{:#x}", state.nonce),
            "code": hex::encode_prefixed(code(state.code)),
        });
    }
    for change in blocks.iter().flat_map(|block| &block.slots) {
        let storage = &mut alloc[format!("{:#x}", address(change.id))]["storage"];
        storage[slot_key(change.id, change.slot).to_string()] =
            slot_value(change.after).to_string().into();
    }
    json!({"config": {"chainId": 1337}, "gasLimit": "0x2000000", "difficulty": "0x0", "alloc": alloc})
}

/// Balances and slots by turns, drawn by activity.
fn requests(blocks: &[Changes], count: usize) -> Vec<String> {
    let mut rng = fastrand::Rng::with_seed(1);
    let draw = |number: usize| {
        let block = &blocks[rng.usize(..blocks.len())];
        if number.is_multiple_of(2) {
            let owner = address(block.accounts[rng.usize(..block.accounts.len())].id);
            return request("eth_getBalance", json!([owner.to_string(), "latest"]));
        }
        let change = block.slots[rng.usize(..block.slots.len())];
        let (owner, slot) = (address(change.id), slot_key(change.id, change.slot));
        request("eth_getStorageAt", json!([owner.to_string(), slot.to_string(), "latest"]))
    };
    (0..count).map(draw).collect()
}

/// Each request's microseconds, and a digest of its answer.
fn ask_all(server: &Server, requests: &[String]) -> Result<(Vec<f64>, Vec<u64>)> {
    let ask_some = |some: &[String]| {
        let mut client = server.connect()?;
        let ask = |request: &String| {
            let (started, answer) = (Instant::now(), client.ask(request)?);
            let microseconds = started.elapsed().as_secs_f64() * 1e6;
            let value: U256 = answer.as_str().context("the answer is no number")?.parse()?;
            Ok((microseconds, value.as_limbs()[0]))
        };
        some.iter().map(ask).collect::<Result<Vec<_>>>()
    };
    let answers: Result<Vec<_>> = std::thread::scope(|scope| {
        let shares = requests.chunks(requests.len().div_ceil(CONNECTIONS));
        let clients: Vec<_> = shares.map(|some| scope.spawn(|| ask_some(some))).collect();
        clients.into_iter().map(|client| client.join().expect("no client panics")).collect()
    });
    Ok(answers?.into_iter().flatten().unzip())
}

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    report.section("Serving".into());
    let changes = options.scaled(500_000);
    let blocks: Vec<Changes> = Chain::new().take(changes as u64).collect();
    report.note(format!("The state after {changes} dense changes. {CONNECTIONS} connections ask for balances and slots at the head, from the same cores."));
    let (file, db) = (dir.join("genesis.json"), dir.join("db"));
    fs::write(&file, genesis(&blocks).to_string())?;
    tool::ingest(options, &db, &[&file])?;
    let servers = [
        ("blockseek", Server::blockseek(options, &db)?),
        ("anvil", Server::anvil(options, &file)?),
    ];
    race_requests(options, "a read", &servers, &requests(&blocks, options.scaled(20_000)), report)
}

pub(super) fn race_requests(
    options: &Options,
    work: &str,
    servers: &[(&str, Server); 2],
    requests: &[String],
    report: &mut Report,
) -> Result<()> {
    let (mut costs, mut tails, mut agreed) = (vec![Vec::new(); 2], vec![Vec::new(); 2], None);
    for round in 0..=options.rounds {
        for (place, (who, server)) in servers.iter().enumerate() {
            let (started, (times, answers)) = (Instant::now(), ask_all(server, requests)?);
            if round > 0 {
                costs[place].push(started.elapsed().as_secs_f64() * 1e6 / times.len() as f64);
                tails[place].push(percentile(&times, 0.99));
            }
            agree(&mut agreed, checksum(answers), who, "requests")?;
        }
    }
    for (measure, samples) in [("from one answer to the next", costs), ("p99", tails)] {
        let figures = servers.iter().zip(&samples).map(|((who, _), it)| Figure::new(who, it));
        report.row(&format!("{work}, {measure}"), "µs", figures.collect()).target("anvil", 1.0);
    }
    Ok(())
}
