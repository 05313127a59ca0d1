//! A report of many wallets in many tokens for each month, beside anvil, which ran the chain.

use std::fs;
use std::path::Path;
use std::process::Command;

use alloy_primitives::{Address, B256, U256, keccak256};
use anyhow::{Context, Result};
use rayon::prelude::*;
use serde_json::{Value, json};

use super::calls::{SENDER, TOKEN, follow, genesis};
use crate::Options;
use crate::peer::checksum;
use crate::report::{Report, Work};
use crate::server::{Server, batch, request};
use crate::tool;

const TOKENS: u64 = 10;
const MONTHS: u64 = 12;
const MINTS_A_MONTH: u64 = 50;
/// 15 January 2040. anvil starts at the present, and its clock cannot be set back.
const FIRST_TIME: u64 = 2_210_198_400;
const MONTH: u64 = 2_629_800;

fn address(kind: u8, number: u64) -> Address {
    Address::from_word(keccak256([&[kind], &number.to_be_bytes()[..]].concat()))
}

/// Each token is a copy of the sample's proxy, and each wallet holds some of every asset.
fn genesis_with(wallets: &[Address], tokens: &[Address]) -> Result<Value> {
    let (mut genesis, mut random) = (genesis()?, fastrand::Rng::with_seed(1));
    for token in tokens {
        let mut proxy = genesis["alloc"][TOKEN].clone();
        for wallet in wallets {
            let slot = keccak256([wallet.into_word(), B256::ZERO].concat());
            proxy["storage"][slot.to_string()] = json!(B256::from(U256::from(random.u64(1..))));
        }
        genesis["alloc"][token.to_string()] = proxy;
    }
    for wallet in wallets {
        genesis["alloc"][wallet.to_string()] = json!({"balance": random.u64(1..).to_string()});
    }
    Ok(genesis)
}

/// Mines one block in each month.
fn mine(anvil: &Server, wallets: &[Address], tokens: &[Address]) -> Result<()> {
    let (mut client, mut random) = (anvil.connect()?, fastrand::Rng::with_seed(2));
    client.ask(&request("evm_setAutomine", json!([false])))?;
    for month in 0..MONTHS {
        for token in tokens.iter().cycle().take(MINTS_A_MONTH as usize) {
            let wallet = wallets[random.usize(..wallets.len())].into_word();
            let mint = format!("0x40c10f19{wallet:x}{:064x}", random.u32(1..));
            let transaction = json!({"from": SENDER, "to": token, "data": mint, "gas": "0x40000"});
            client.ask(&request("eth_sendTransaction", json!([transaction])))?;
        }
        client.ask(&request("evm_mine", json!([FIRST_TIME + month * MONTH])))?;
    }
    Ok(())
}

/// Sums the balances first, because the two sides give them in different orders.
fn digest(balances: impl Iterator<Item = Option<U256>>) -> Result<u64> {
    let (mut sum, mut count) = (U256::ZERO, 0);
    for balance in balances {
        (sum, count) = (sum + balance.context("a balance is missing")?, count + 1);
    }
    Ok(checksum(sum.into_limbs().into_iter().chain([count])))
}

/// One batch for each month and asset.
fn batches(wallets: &[Address], tokens: &[Address]) -> Vec<String> {
    let mut batches = Vec::new();
    for block in (1..=MONTHS).map(|block| format!("{block:#x}")) {
        let ether = Vec::from_iter(wallets.iter().map(|wallet| json!([wallet, block])));
        batches.push(batch("eth_getBalance", &ether));
        for token in tokens {
            let call = |wallet: &Address| {
                let data = format!("0x70a08231{:x}", wallet.into_word());
                json!([{"to": token, "data": data}, block])
            };
            batches.push(batch("eth_call", &Vec::from_iter(wallets.iter().map(call))));
        }
    }
    batches
}

pub fn run(options: &Options, dir: &Path, report: &mut Report) -> Result<()> {
    let count = (options.changes / 20_000).clamp(10, 1000);
    let wallets = Vec::from_iter((0..count).map(|number| address(0, number)));
    let tokens = Vec::from_iter((0..TOKENS).map(|number| address(1, number)));
    report.section("A report of balances".into());
    report.note(format!(
        "{count} wallets in ether and {TOKENS} tokens behind proxies, at the end of {MONTHS} months. blockseek's time is that of the whole command. anvil keeps every state in memory, and gets a batch for each month and asset, on one connection for each core."
    ));
    let (file, list, db) = (dir.join("genesis.json"), dir.join("wallets.txt"), dir.join("db"));
    fs::write(&file, genesis_with(&wallets, &tokens)?.to_string())?;
    fs::write(&list, String::from_iter(wallets.iter().map(|wallet| format!("{wallet}\n"))))?;
    let anvil = Server::anvil(options, &file)?;
    mine(&anvil, &wallets, &tokens)?;
    tool::ingest(options, &db, &[&file])?;
    follow(options, &db, &anvil, MONTHS)?;

    let mut command = Command::new(&options.binary);
    command.arg("balances").args([db, list]);
    command.args(["--every", "month", "--from", "2040-01", "--csv"]);
    command.args(tokens.iter().map(|token| format!("--token={token}")));
    let by_command = move || {
        let csv = tool::output_of(&mut command)?;
        let mut lines = csv.lines().map(|line| line.split(','));
        let column = lines.next().and_then(|mut names| names.position(|name| name == "balance"));
        digest(lines.map(|mut cells| cells.nth(column?)?.parse().ok()))
    };
    let batches = batches(&wallets, &tokens);
    let by_batches = move || {
        let replies = batches.par_iter().map(|batch| anvil.connect()?.exchange(batch));
        let replies = replies.collect::<Result<Vec<_>>>()?;
        let replies = replies.iter().filter_map(Value::as_array).flatten();
        digest(replies.map(|reply| reply["result"].as_str()?.parse().ok()))
    };
    let both: Vec<(&str, Work<'_>)> =
        vec![("blockseek", Box::new(by_command)), ("anvil", Box::new(by_batches))];
    report.race("the whole report", "s", 1.0, both)?;
    Ok(())
}
