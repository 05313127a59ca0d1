//! Where a header or the chain's history shows a payment that traces omit, the balance is right or
//! uncertain.

use std::collections::BTreeMap;

use blockseek::dump::Dump;
use blockseek::{Database, LoadOptions};
use fastrand::Rng;
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::{Scratch, address, all, assert_mentions, assert_sound, cases, hex, word};

const BLOCKS: usize = 12;
const ACCOUNTS: u8 = 4;
const THE_DAO: &str = "0xd4fe7bc31cedb7bfb8a345f31e668033056b2728";
const REFUND_CONTRACT: &str = "0xbf4ed7b27f1d666546e30d74d50d173d20bca754";

/// A block whose transactions each move one balance.
fn trace(block: usize, moves: &[(String, u64, u64)]) -> String {
    let transaction = |(address, from, to): &(String, u64, u64)| {
        let side = |balance: &u64| json!({address: {"balance": format!("{balance:#x}")}});
        json!({"txHash": word(1).to_string(), "result": {"pre": side(from), "post": side(to)}})
    };
    format!(
        "{}\n",
        json!({"block": block, "result": Value::from_iter(moves.iter().map(transaction))})
    )
}

fn header(block: usize, miner: u8, difficulty: u64, withdrawals: &[(u8, u64)]) -> String {
    let withdrawal =
        |(to, amount): &(u8, u64)| json!({"address": hex(*to), "amount": format!("{amount:#x}")});
    let reply = json!({"result": {
        "number": format!("{block:#x}"), "miner": hex(miner), "difficulty": format!("{difficulty:#x}"),
        "hash": word(block as u64 + 1).to_string(), "parentHash": word(block as u64).to_string(),
        "withdrawals": Value::from_iter(withdrawals.iter().map(withdrawal)),
    }});
    format!("{reply}\n")
}

fn load(scratch: &Scratch, db: &Database, lines: &[String]) {
    if !lines.is_empty() {
        let dump = Dump::new().path(scratch.write("lines.jsonl", lines.concat()));
        db.ingest(&dump, &LoadOptions::new()).unwrap();
    }
}

/// A chain with its true balances after each block, from block 0.
struct Chain {
    traces: Vec<String>,
    headers: Vec<String>,
    balances: Vec<BTreeMap<u8, u64>>,
    /// For each block, whether each account's last change was a transaction's.
    is_shown: Vec<BTreeMap<u8, bool>>,
}

fn chain(rng: &mut Rng) -> Chain {
    let mut balances = BTreeMap::from_iter((1..=ACCOUNTS).map(|account| (account, 100)));
    let mut is_shown = BTreeMap::new();
    let mut chain = Chain {
        traces: vec![],
        headers: vec![],
        balances: vec![balances.clone()],
        is_shown: vec![is_shown.clone()],
    };
    for block in 1..=BLOCKS {
        let mut moves = Vec::new();
        for account in (1..=ACCOUNTS).filter(|_| rng.u8(..4) == 0) {
            moves.push((hex(account), balances[&account], balances[&account] + 1));
            balances.insert(account, balances[&account] + 1);
            is_shown.insert(account, true);
        }
        let (miner, is_mined, recipient) = (rng.u8(1..=2), rng.bool(), rng.u8(1..=ACCOUNTS));
        let withdrawal = (recipient, u64::from(rng.u8(..4) == 0));
        for paid in
            is_mined.then_some(miner).into_iter().chain((withdrawal.1 > 0).then_some(recipient))
        {
            balances.insert(paid, balances[&paid] + 1000);
            is_shown.insert(paid, false);
        }
        chain.traces.push(trace(block, &moves));
        chain.headers.push(header(block, miner, if is_mined { 9000 } else { 0 }, &[withdrawal]));
        chain.balances.push(balances.clone());
        chain.is_shown.push(is_shown.clone());
    }
    chain
}

#[track_caller]
fn assert_right_or_uncertain(db: &Database, chain: &Chain) {
    assert_sound(db);
    let snapshot = db.snapshot().unwrap();
    let (status, head) = (snapshot.status().unwrap(), snapshot.head().unwrap());
    for block in status.oldest_block.unwrap()..=head {
        for (account, truth) in &chain.balances[block as usize] {
            let found = snapshot.account(address(*account), block).unwrap();
            let is_right = found.balance.is_none_or(|balance| balance.to::<u64>() == *truth);
            assert!(is_right || !found.uncertain.is_empty(), "{account} at {block}: {found:?}");
            // No doubt outlasts the trace that shows the balance again.
            let is_shown = chain.is_shown[block as usize].get(account) == Some(&true);
            assert!(
                block < head || !is_shown || found.uncertain.is_empty(),
                "{account}: {found:?}"
            );
        }
    }
}

proptest! {
    #![proptest_config(cases(64))]

    #[test]
    fn whenever_the_headers_come_and_however_the_index_is_cut(seed: u64) {
        let (scratch, mut rng) = (Scratch::new(), Rng::with_seed(seed));
        let (db, chain) = (scratch.db(), chain(&mut rng));
        if rng.bool() {
            let alloc = Value::from_iter((1..=ACCOUNTS).map(|it| (hex(it), json!({"balance": "100"}))));
            let genesis = scratch.write("genesis.json", json!({"alloc": alloc}).to_string());
            db.ingest(&Dump::new().genesis(genesis), &LoadOptions::new()).unwrap();
        }
        // Some headers come with their traces, and the others afterwards in any order.
        let (cut, mut late) = (rng.usize(1..=BLOCKS), Vec::new());
        for blocks in [0..cut, cut..BLOCKS] {
            let (now, later) = chain.headers[blocks.clone()].iter().cloned().partition(|_| rng.bool());
            load(&scratch, &db, &[chain.traces[blocks].to_vec(), now].concat());
            late.extend::<Vec<_>>(later);
        }
        rng.shuffle(&mut late);
        late.chunks(3).for_each(|headers| load(&scratch, &db, headers));
        assert_right_or_uncertain(&db, &chain);

        let doubts = all(db.snapshot().unwrap().doubts());
        load(&scratch, &db, &chain.headers);
        prop_assert_eq!(all(db.snapshot().unwrap().doubts()), doubts);
        scratch.shell("blockseek export db log.jsonl && blockseek ingest copy log.jsonl").ok();
        assert_right_or_uncertain(&scratch.named_db("copy"), &chain);

        let head = rng.usize(1..BLOCKS);
        db.prune(rng.u64(..=head as u64)).unwrap();
        assert_right_or_uncertain(&db, &chain);
        db.unwind(head as u64).unwrap();
        assert_right_or_uncertain(&db, &chain);
        load(&scratch, &db, &[&chain.traces[head..], &chain.headers[head..]].concat());
        assert_right_or_uncertain(&db, &chain);
    }
}

#[test]
fn the_dao_forks_accounts_are_uncertain_whenever_the_chain_is_named() {
    let moves = [(THE_DAO.into(), 500, 501), (REFUND_CONTRACT.into(), 1, 2), (hex(0xAA), 9, 8)];
    let traces = [trace(1_919_999, &moves), trace(1_920_000, &[]), trace(1_920_001, &[])].concat();
    for commands in [&["traces.jsonl --chain mainnet"][..], &["traces.jsonl", "--chain mainnet"]] {
        let scratch = Scratch::new();
        scratch.write("traces.jsonl", &traces);
        commands.iter().for_each(|command| drop(scratch.run(&format!("ingest db {command}")).ok()));
        let is_uncertain = |address: &str, block: u64| {
            scratch.json(&format!("get db {address} --at {block}"))[0]["uncertain"]
                == json!(["balance"])
        };
        for (block, is_after_fork) in [(1_919_999, false), (1_920_000, true), (1_920_001, true)] {
            let found = [THE_DAO, REFUND_CONTRACT, &hex(0xAA)].map(|it| is_uncertain(it, block));
            assert_eq!(found, [is_after_fork, is_after_fork, false]);
        }
        assert_eq!(scratch.json("stat db --doubts")[0]["cause"], "unseen-payment");
        scratch.run("unwind db 1919999").ok();
        assert_eq!(scratch.json("stat db")[0]["doubts"], 0);
        assert_sound(&scratch.db());
    }
}

#[test]
fn no_doubt_is_raised_for_a_payment_that_was_seen_or_never_made() {
    let traced = trace(1, &[(hex(1), 5, 6)]);
    let stated = format!("{}\n", json!({"block": 1, "address": hex(1), "balance": "9"}));
    for (chain_id, block, header, doubts) in [
        (9, &traced, header(1, 1, 9000, &[(2, 5)]), 2),
        (9, &stated, header(1, 1, 9000, &[(1, 5)]), 0),
        (9, &stated, header(1, 2, 9000, &[]), 1),
        (9, &traced, header(1, 1, 0, &[(2, 0)]), 0),
        // A signer gets no reward, and Gnosis pays withdrawals in a token.
        (9, &traced, header(1, 1, 2, &[]), 0),
        (100, &traced, header(1, 1, 9000, &[(2, 5)]), 0),
        (1, &traced, header(1, 1, 0, &[]), 1),
    ] {
        let scratch = Scratch::new();
        scratch.write("in/block.jsonl", block);
        scratch.write("in/header.jsonl", &header);
        scratch.write("chain.json", json!({"config": {"chainId": chain_id}}).to_string());
        assert_eq!(
            scratch.json("ingest db in --chain chain.json")[0]["doubts"],
            doubts,
            "{chain_id} {block} {header}"
        );
    }
}

#[test]
fn traces_of_a_chain_with_rewards_get_one_warning() {
    for (flags, has_header, warnings) in [
        ("", false, 1),
        ("--chain sepolia", false, 1),
        ("--chain anvil", false, 0),
        ("--chain anvil", true, 1),
        ("--chain base.json", true, 0),
    ] {
        let scratch = Scratch::new();
        scratch.write("base.json", json!({"config": {"chainId": 8453}}).to_string());
        scratch.write("in/1.json", trace(1, &[]));
        scratch.write("in/2.json", trace(2, &[]));
        has_header.then(|| scratch.write("in/header.json", header(2, 1, 0, &[(1, 5)])));
        let run = scratch.run(&format!("ingest db in --strict {flags}"));
        assert_eq!(
            (run.status, run.stderr.matches("traces omit").count()),
            (Some(0), warnings),
            "{flags}"
        );
        if warnings > 0 {
            assert_mentions(run.stderr, &["warning", "chain dump"]);
        }
    }
}
