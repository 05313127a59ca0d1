//! A token's balance through `serve`, beside anvil, which ran the chain.

use std::fs;
use std::path::Path;
use std::process::Command;

use alloy_primitives::U256;
use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::serve::{Requests, race_requests};
use crate::Options;
use crate::peer::checksum;
use crate::report::{Report, Work};
use crate::server::{Server, batch, request};
use crate::tool;

const SAMPLE: &str = include_str!("../../../testdata/token/chain.jsonl");
pub const TOKEN: &str = "0xcccccccccccccccccccccccccccccccccccccccc";
pub const SENDER: &str = "0xaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";
const CHANGES: u64 = 50;
/// Of the token's changes, one in this many is to the holder who is asked about.
const HOLDERS: u64 = 10;

/// The sample's first state: a token behind a proxy.
pub fn genesis() -> Result<Value> {
    let mut alloc = json!({});
    for line in SAMPLE.lines().map(serde_json::from_str::<Value>) {
        let line = line?;
        if let Some(address) = line["address"].as_str().filter(|_| line["block"] == 0) {
            let or = |key: &str, usual| line.get(key).cloned().unwrap_or(usual);
            alloc[address] = json!({
                "balance": or("balance", json!("0")),
                "code": or("code", json!("0x")),
                "storage": or("storage", json!({})),
            });
        }
    }
    Ok(
        json!({"config": {"chainId": 1337}, "gasLimit": "0x2000000", "difficulty": "0x0", "alloc": alloc}),
    )
}

fn balance_of(holder: u64) -> Value {
    json!({"to": TOKEN, "data": format!("0x70a08231{:064x}", holder + 1)})
}

/// Gives the head.
fn mine(anvil: &Server, stride: u64) -> Result<u64> {
    let mut client = anvil.connect()?;
    client.ask(&request("evm_setAutomine", json!([false])))?;
    for number in 0..CHANGES * HOLDERS {
        let mint = format!("0x40c10f19{:064x}{:064x}", number % HOLDERS + 1, number + 1);
        let transaction = json!({"from": SENDER, "to": TOKEN, "data": mint, "gas": "0x40000"});
        client.ask(&request("eth_sendTransaction", json!([transaction])))?;
        client.ask(&request("anvil_mine", json!([stride])))?;
    }
    Ok(CHANGES * HOLDERS * stride)
}

/// Of the blocks at which a result differs, and those results.
fn digest<'v>(results: impl Iterator<Item = (u64, &'v Value)>) -> Result<u64> {
    let mut results = Vec::from_iter(results);
    results.dedup_by_key(|(_, result)| *result);
    let digests = results.into_iter().map(|(block, result)| {
        Ok(block << 32 | result.as_str().context("no result")?.parse::<U256>()?.as_limbs()[0])
    });
    Ok(checksum(digests.collect::<Result<Vec<_>>>()?))
}

fn history(servers: &[(&str, Server); 2], head: u64, report: &mut Report) -> Result<()> {
    let (mut ours, mut anvil) = (servers[0].1.connect()?, servers[1].1.connect()?);
    let whole = request("blockseek_callHistory", json!([balance_of(0)]));
    let calls =
        Vec::from_iter((0..=head).map(|block| json!([balance_of(0), format!("{block:#x}")])));
    let batches = Vec::from_iter(calls.chunks(1000).map(|calls| batch("eth_call", calls)));
    let by_history = move || {
        let page = ours.ask(&whole)?;
        let results = page["results"].as_array().context("no results")?.iter();
        digest(results.map(|it| (it["block"].as_u64().unwrap_or(0), &it["result"])))
    };
    let at_each_block = move || {
        let replies = batches.iter().map(|it| anvil.exchange(it)).collect::<Result<Vec<_>>>()?;
        let replies = replies.iter().filter_map(Value::as_array).flatten();
        digest((0..).zip(replies.map(|reply| &reply["result"])))
    };
    let both: Vec<(&str, Work<'_>)> =
        vec![("blockseek", Box::new(by_history)), ("anvil", Box::new(at_each_block))];
    report.race("a balance's history", "ms", 1e3, both)?.target("anvil", 100.0);
    Ok(())
}

pub fn follow(options: &Options, db: &Path, anvil: &Server, head: u64) -> Result<()> {
    let mut follow = Command::new(&options.binary);
    follow.arg("follow").arg(db).args(["--to", &head.to_string(), "--rpc"]);
    tool::output_of(follow.arg(format!("http://127.0.0.1:{}", anvil.port))).map(drop)
}

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    report.section("Calls".into());
    let (file, db) = (dir.join("genesis.json"), dir.join("db"));
    fs::write(&file, genesis()?.to_string())?;
    let anvil = Server::anvil(options, &file)?;
    let head = mine(&anvil, (options.scaled(10_000) as u64 / (CHANGES * HOLDERS)).max(1))?;
    report.note(format!(
        "A token behind a proxy changes {} times in {head} blocks, {CHANGES} of them for the holder. anvil keeps every state in memory, and gets batches of 1,000 calls.",
        CHANGES * HOLDERS
    ));
    tool::ingest(options, &db, &[&file])?;
    follow(options, &db, &anvil, head)?;

    let servers = [("blockseek", Server::blockseek(options, &db)?), ("anvil", anvil)];
    history(&servers, head, report)?;
    let mut rng = fastrand::Rng::with_seed(1);
    let call = |number| {
        let block = format!("{:#x}", rng.u64(..=head));
        request("eth_call", json!([balance_of(number % HOLDERS), block]))
    };
    let calls = Requests((0..options.scaled(10_000) as u64).map(call).collect(), None);
    race_requests(options, ("`eth_call` at a past block", 1.0), &servers, [&calls; 2], report)
}
