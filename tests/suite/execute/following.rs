//! `follow --source execute`, against an endpoint that serves nothing but blocks.

use std::sync::{Arc, Mutex};

use alloy_hardforks::EthereumHardfork::{Cancun, Frontier};
use serde_json::{Value, json};

use super::chain::{Block, CHAIN_ID, Chain, Forks, HASHES, call, pay};
use super::{assert_proved, folder, heads};
use crate::support::cli::{Running, eventually};
use crate::support::{address, assert_sound, hex, http};

/// What `eth_getBlockByNumber` gives.
pub fn reply(block: &Block, has_whole_transactions: bool) -> Value {
    let transactions = &block.body.transactions;
    let mut reply = json!(block.header);
    reply["hash"] = json!(block.hash_slow());
    reply["size"] = json!(format!("{:#x}", alloy_rlp::encode(block).len()));
    reply["uncles"] = block.body.ommers.iter().map(|uncle| json!(uncle.hash_slow())).collect();
    reply["withdrawals"] = json!(block.body.withdrawals);
    reply["transactions"] = match has_whole_transactions {
        true => json!(transactions),
        false => transactions.iter().map(|it| json!(it.tx_hash())).collect(),
    };
    reply
}

struct Endpoint {
    url: String,
    blocks: Arc<Mutex<Vec<Block>>>,
}

impl Endpoint {
    /// `alter` may change each block's reply.
    fn serving(chain: &Chain, alter: impl Fn(&mut Value) + Send + Sync + 'static) -> Self {
        let blocks = Arc::new(Mutex::new(chain.blocks.clone()));
        let served = blocks.clone();
        let url = http::serve(move |request| {
            let (blocks, params) = (served.lock().unwrap(), &request["params"]);
            let number = |place: usize| {
                usize::from_str_radix(&params[place].as_str().unwrap()[2..], 16).unwrap()
            };
            let result = match request["method"].as_str() {
                Some("eth_chainId") => json!(CHAIN_ID),
                Some("eth_blockNumber") => json!(blocks.len() - 1),
                Some("eth_getBlockByNumber") if params[0] == "finalized" => Value::Null,
                Some("eth_getBlockByNumber") => {
                    blocks.get(number(0)).map_or(Value::Null, |block| {
                        let mut reply = reply(block, params[1] == true);
                        alter(&mut reply);
                        reply
                    })
                }
                Some("eth_getUncleByBlockHashAndIndex") => {
                    let block = blocks.iter().find(|block| json!(block.hash_slow()) == params[0]);
                    json!(block.map(|block| &block.body.ommers[number(1)]))
                }
                _ => {
                    return (
                        200,
                        json!({"id": 1, "error": {"code": -32601, "message": "no such method"}}),
                    );
                }
            };
            (200, json!({"id": 1, "result": result}))
        });
        Self { url, blocks }
    }

    fn follow(&self, options: &str) -> String {
        format!("follow db --rpc {} --poll 0.01 {options}", self.url)
    }
}

#[test]
fn a_node_without_a_tracer_is_executed_from_frontier_on() {
    let chain = Chain::random(3, Forks::every(2), 32);
    let (scratch, endpoint) = (folder(&chain), Endpoint::serving(&chain, |_| {}));
    scratch.run("ingest db genesis.json").ok();
    scratch.run(&endpoint.follow("--to 9 --source trace")).fails(1, &["no such method"]);
    scratch.run(&endpoint.follow("--to 9")).fails(0, &["has no tracer", "after block 9 matches"]);
    // The index was now built by execution, so no tracer is tried.
    let run = scratch.run(&endpoint.follow("--to latest --json"));
    assert!(!run.stderr.contains("tracer"), "{}", run.stderr);
    assert_eq!(run.lines()[0]["head_hash"], json!(chain.blocks[32].hash_slow()));
    assert_proved(&scratch.db(), 32);
    chain.assert_indexed(&scratch.db().snapshot().unwrap());
}

#[test]
fn a_reorg_is_executed_on_the_state_of_the_common_ancestor() {
    let fork = |seed, length| {
        let (mut chain, rng) =
            (Chain::random(4, Forks::every(3), 6), &mut fastrand::Rng::with_seed(seed));
        (0..length).for_each(|_| chain.mine_random(rng));
        chain
    };
    let forks = [fork(1, 5), fork(2, 14), fork(3, 2)];
    let (scratch, endpoint) = (folder(&forks[0]), Endpoint::serving(&forks[0], |_| {}));
    scratch.run("ingest db genesis.json chain.rlp --to 3").ok();
    let (_follower, db) =
        (Running::start(&mut scratch.command(&endpoint.follow(""))), scratch.db());
    for chain in &forks {
        *endpoint.blocks.lock().unwrap() = chain.blocks.clone();
        let hash = chain.blocks.last().unwrap().hash_slow();
        eventually(|| db.snapshot().unwrap().block_by_hash(hash).unwrap().is_some());
        chain.assert_indexed(&db.snapshot().unwrap());
        assert_sound(&db);
    }
    eventually(|| heads(&db) == (Some(8), Some(8)));
}

#[test]
fn the_endpoint_is_not_trusted() {
    let mut chain = Chain::new(Forks::up_to(Cancun));
    (1..=4).for_each(|_| chain.mine_with(&[pay(address(1), 5)], Some((address(2), 1))));
    type Lie = (fn(&mut Value), &'static str);
    let lies: [Lie; 3] = [
        (|it| it["transactions"][0]["value"] = json!("0x6"), "its transactions do not match"),
        (|it| it["withdrawals"] = json!([]), "its withdrawals do not match"),
        (|it| it["miner"] = json!(hex(9)), "does not hash to its stated hash"),
    ];
    for (lie, cause) in lies {
        let is_target =
            |reply: &Value| reply["number"] == "0x3" && reply["transactions"][0].is_object();
        let endpoint = Endpoint::serving(&chain, move |reply| {
            if is_target(reply) {
                lie(reply)
            }
        });
        let scratch = folder(&chain);
        scratch.run("ingest db genesis.json").ok();
        scratch.run(&endpoint.follow("--to 4 --source execute")).fails(1, &["block 3", cause]);
        assert_eq!(heads(&scratch.db()).0, Some(2));
    }

    // A transaction's hash and sender are worked out, whatever the node says they are.
    let endpoint = Endpoint::serving(&chain, |reply| {
        for transaction in
            reply["transactions"].as_array_mut().unwrap().iter_mut().filter(|it| it.is_object())
        {
            (transaction["hash"], transaction["from"]) =
                (json!(blockseek::B256::ZERO), json!(hex(9)));
        }
    });
    let scratch = folder(&chain);
    scratch.run("ingest db genesis.json").ok();
    scratch.run(&endpoint.follow("--to 4 --source execute")).ok();
    chain.assert_indexed(&scratch.db().snapshot().unwrap());
}

#[test]
fn a_wrong_root_unwinds_unless_roots_are_not_checked() {
    let mut chain = Chain::random(5, Forks::up_to(Frontier), 5);
    chain.blocks[5].header.state_root.0[0] ^= 1;
    let (scratch, endpoint) = (folder(&chain), Endpoint::serving(&chain, |_| {}));
    scratch.run("ingest db genesis.json chain.rlp --to 2").ok();
    scratch.run(&endpoint.follow("--to 5")).fails(1, &["root after block 5", "--no-root-check"]);
    assert_proved(&scratch.db(), 2);
    scratch.run(&endpoint.follow("--to 5 --no-root-check --no-transaction-hashes")).ok();
    assert_eq!(heads(&scratch.db()), (Some(5), Some(2)));
    assert_eq!(scratch.db().snapshot().unwrap().transaction_hashes(5).unwrap(), None);
}

#[test]
fn earlier_hashes_come_from_the_node_and_outlast_pruning() {
    let mut chain = Chain::new(Forks::up_to(Cancun));
    (1..=40).for_each(|number| chain.mine(&[call(HASHES, &[number / 4])]));
    let (scratch, endpoint) = (folder(&chain), Endpoint::serving(&chain, |_| {}));
    scratch.run("ingest whole genesis.json chain.rlp --to 12").ok();
    scratch.shell("blockseek export whole - --at 12 | blockseek ingest db -").ok();
    scratch.run(&endpoint.follow("--to 40 --source execute --keep 2")).ok();
    assert_proved(&scratch.db(), 40);
    chain.assert_indexed(&scratch.db().snapshot().unwrap());
}

#[test]
fn an_index_that_cannot_be_executed_says_why() {
    let chain = Chain::random(1, Forks::up_to(Cancun), 3);
    let (scratch, endpoint) = (folder(&chain), Endpoint::serving(&chain, |_| {}));
    scratch.run(&endpoint.follow("--to 3 --source execute")).fails(1, &["no state to start from"]);
    scratch.run(&endpoint.follow("--to 3")).fails(1, &["no such method", "no state to start from"]);
    scratch
        .run(&endpoint.follow(&format!("--to 3 --source execute --only {}", hex(1))))
        .fails(1, &["--only"]);
}
