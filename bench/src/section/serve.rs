//! `serve` beside anvil.
//!
//! blockseek answers about past blocks of the full index. anvil cannot hold that history, so it
//! gets its easiest case: the newest state of a small part of the same chain, in memory.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::time::Instant;

use alloy_primitives::{B256, U256, hex};
use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::Options;
use crate::chain::{Chain, Changes, address, code, final_accounts, parquet, slot_key, slot_value};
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

/// Whole HTTP requests, and the checksum of their answers if that is known beforehand.
pub(super) struct Requests(pub Vec<String>, pub Option<u64>);

fn low_bits(word: B256) -> u64 {
    U256::from_be_bytes(word.0).as_limbs()[0]
}

/// Balances and slots by turns, drawn by activity. Each is asked for at a block that changed it,
/// or else at the newest.
fn requests(blocks: &[Changes], count: usize, are_past: bool) -> Requests {
    let (mut balances, mut slots) = (HashMap::new(), HashMap::new());
    for block in blocks.iter().filter(|_| !are_past) {
        balances.extend(block.accounts.iter().map(|it| (it.id, it.after.balance)));
        slots.extend(block.slots.iter().map(|it| ((it.id, it.slot), it.after)));
    }
    let mut rng = fastrand::Rng::with_seed(1);
    let draw = |number: usize| {
        let block = &blocks[rng.usize(..blocks.len())];
        let at = if are_past { format!("{:#x}", block.block) } else { "latest".into() };
        if number.is_multiple_of(2) {
            let change = block.accounts[rng.usize(..block.accounts.len())];
            let balance = *balances.get(&change.id).unwrap_or(&change.after.balance);
            let params = json!([address(change.id).to_string(), at]);
            return (request("eth_getBalance", params), balance as u64);
        }
        let change = block.slots[rng.usize(..block.slots.len())];
        let value = *slots.get(&(change.id, change.slot)).unwrap_or(&change.after);
        let (owner, slot) = (address(change.id), slot_key(change.id, change.slot));
        let params = json!([owner.to_string(), slot.to_string(), at]);
        (request("eth_getStorageAt", params), low_bits(slot_value(value)))
    };
    let (requests, answers): (_, Vec<u64>) = (0..count).map(draw).unzip();
    Requests(requests, Some(checksum(answers)))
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
    let blocks: Vec<Changes> = Chain::new().take(options.changes).collect();
    let first_blocks = &blocks[..blocks.len().div_ceil(40)];
    report.note(format!(
        "{CONNECTIONS} connections ask for balances and slots, from the same cores. blockseek is asked about any of {} blocks, and anvil about the state after the first {}.",
        blocks.len(),
        first_blocks.len(),
    ));
    let (input, file, db) = (dir.join("parquet"), dir.join("genesis.json"), dir.join("db"));
    parquet::write_genesis(&input)?;
    parquet::write(&input, &blocks)?;
    tool::ingest(options, &db, &[&input])?;
    fs::write(&file, genesis(first_blocks).to_string())?;
    let count = options.scaled(40_000);
    let requests = [&requests(&blocks, count, true), &requests(first_blocks, count, false)];
    let servers = [
        ("blockseek", Server::blockseek(options, &db)?),
        ("anvil", Server::anvil(options, &file)?),
    ];
    race_requests(options, ("a read", 1.3), &servers, requests, report)
}

/// Where no checksum is known, the servers must agree.
pub(super) fn race_requests(
    options: &Options,
    (work, target): (&str, f64),
    servers: &[(&str, Server); 2],
    requests: [&Requests; 2],
    report: &mut Report,
) -> Result<()> {
    let (mut costs, mut tails, mut agreed) = (vec![Vec::new(); 2], vec![Vec::new(); 2], None);
    for round in 0..=options.rounds {
        for (place, (who, server)) in servers.iter().enumerate() {
            let Requests(requests, expected) = requests[place];
            let (started, (times, answers)) = (Instant::now(), ask_all(server, requests)?);
            if round > 0 {
                costs[place].push(started.elapsed().as_secs_f64() * 1e6 / times.len() as f64);
                tails[place].push(percentile(&times, 0.99));
            }
            agreed = expected.or(agreed);
            agree(&mut agreed, checksum(answers), who, "requests")?;
        }
    }
    for (measure, samples, target) in
        [("from one answer to the next", costs, target), ("p99", tails, 1.0)]
    {
        let figures = servers.iter().zip(&samples).map(|((who, _), it)| Figure::new(who, it));
        report.row(&format!("{work}, {measure}"), "µs", figures.collect()).target("anvil", target);
    }
    Ok(())
}
