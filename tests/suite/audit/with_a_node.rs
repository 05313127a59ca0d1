//! `audit --rpc`, against a scripted node.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use alloy_primitives::keccak256;
use blockseek::{Address, Audit, B256, Block, LoadOptions};
use serde_json::{Value, json};

use super::naive::{self, Holder, State};
use super::{base_block, rich};
use crate::support::cli::Run;
use crate::support::{Scratch, address, assert_mentions, hex, http, wei, word};

const HASH: B256 = B256::repeat_byte(0x11);

/// A node of chain 7 whose every block has this state.
#[derive(Default)]
struct Script {
    state: State,
    root: Option<B256>,
    refuses_hashes: bool,
    /// Its header has another hash from the second time on.
    reorgs: bool,
    refusal: Option<&'static str>,
    headers_given: AtomicUsize,
    values_given: Arc<AtomicUsize>,
}

impl Script {
    fn answer(&self, method: &str, params: &[Value]) -> Result<Value, &str> {
        if method == "eth_chainId" {
            return Ok(json!("0x7"));
        }
        if method == "eth_getBlockByNumber" {
            let is_replaced = self.headers_given.fetch_add(1, Relaxed) > 0 && self.reorgs;
            return Ok(json!({
                "hash": if is_replaced { word(1) } else { HASH }.to_string(),
                "stateRoot": self.root.unwrap_or(naive::root(&self.state)).to_string(),
                "miner": hex(0xC0),
            }));
        }
        self.refusal.map_or(Ok(()), Err)?;
        if params.last() != Some(&json!({"blockHash": HASH.to_string()})) {
            assert!(self.refuses_hashes, "{params:?}");
        } else if self.refuses_hashes {
            return Err("invalid argument 1: hex string expected");
        }
        self.values_given.fetch_add(1, Relaxed);
        let text = |place: usize| params[place].as_str().unwrap();
        let holder =
            self.state.get(&text(0).parse::<Address>().unwrap()).cloned().unwrap_or_default();
        Ok(json!(match method {
            "eth_getBalance" => format!("{:#x}", holder.balance),
            "eth_getTransactionCount" => format!("{:#x}", holder.nonce),
            "eth_getCode" => format!("0x{}", hex::encode(holder.code)),
            _ => holder
                .slots
                .get(&text(1).parse::<B256>().unwrap())
                .unwrap_or(&B256::ZERO)
                .to_string(),
        }))
    }

    fn serve(self) -> String {
        let reply = move |call: &Value| match self
            .answer(call["method"].as_str().unwrap(), call["params"].as_array().unwrap())
        {
            Ok(result) => json!({"id": call["id"], "result": result}),
            Err(message) => {
                json!({"id": call["id"], "error": {"code": -32000, "message": message}})
            }
        };
        http::serve(move |body| match body.as_array() {
            Some(calls) => (200, calls.iter().map(&reply).collect()),
            None => (200, reply(&body)),
        })
    }
}

fn state() -> State {
    let contract = Holder { code: vec![0x60], slots: [(word(1), word(7))].into(), ..rich(0) };
    (1..=20)
        .map(|byte| (address(byte), rich(byte.into())))
        .chain([(address(0xCC), contract)])
        .collect()
}

fn indexed(blocks: impl IntoIterator<Item = Block>) -> Scratch {
    let scratch = Scratch::new();
    scratch.db().bulk_load(blocks, &LoadOptions::new()).unwrap();
    scratch
}

fn report(run: &Run) -> Value {
    serde_json::from_str(&run.stdout).unwrap()
}

#[test]
fn a_matching_root_needs_no_values() {
    let scratch = indexed([base_block(&state()).hash(HASH).chain_id(7)]);
    let script = Script { state: state(), ..Script::default() };
    let (values_given, url) = (script.values_given.clone(), script.serve());
    let expected =
        [json!({"block": 0, "root": naive::root(&state()).to_string(), "matches": true})];
    assert_eq!(scratch.json(&format!("audit db --rpc {url}")), expected);
    let mut from_variable = scratch.command("audit db --json --rpc");
    assert_eq!(Run::of(from_variable.env("BLOCKSEEK_RPC", &url), b"").lines(), expected);
    Run::of(from_variable.env_remove("BLOCKSEEK_RPC"), b"").fails(2, &["BLOCKSEEK_RPC"]);
    assert_eq!(values_given.load(Relaxed), 0);
}

#[test]
fn every_difference_is_listed_by_hash_or_by_number() {
    // The index takes the contract for destroyed, and never saw the miner.
    let mut block = Block::new(1);
    block.account(address(0xCC)).destroy();
    let scratch = indexed([base_block(&state()), block]);
    for refuses_hashes in [false, true] {
        let mut state = state();
        state.extend([(address(3), Holder { nonce: 2, ..rich(3) }), (address(0xC0), rich(9))]);
        let url = Script { state, refuses_hashes, ..Script::default() }.serve();
        let run = scratch.run(&format!("audit db --rpc {url} --sample all --json"));
        let differs = |byte, field, slot: Option<B256>, [index, node]: [String; 2]| json!({"address": hex(byte), "field": field, "slot": slot.map(|slot| slot.to_string()), "index": index, "node": node});
        let differences = [
            differs(0xC0, "balance", None, ["0", "9"].map(String::from)),
            differs(3, "nonce", None, ["0", "2"].map(String::from)),
            differs(0xCC, "code", None, [&[][..], &[0x60]].map(|code| keccak256(code).to_string())),
            differs(0xCC, "storage", Some(word(1)), [0, 7].map(|value| word(value).to_string())),
        ];
        let report = report(&run);
        assert_eq!(report["differences"], json!(differences));
        assert_eq!((&report["matches"], &report["compared"]), (&json!(false), &json!(22 * 3 + 1)));
        run.fails(1, &["does not match"]);
        let text = scratch.run(&format!("audit db --rpc {url}")).stdout;
        assert_mentions(
            text,
            &[&format!("the nonce of {} is 0 in the index, and 2 at the node", hex(3))],
        );
    }
}

#[test]
fn a_sample_bounds_the_requests_and_says_what_it_leaves_open() {
    let scratch = indexed([base_block(&state())]);
    let mut with_unseen = state();
    with_unseen.insert(address(0xEE), rich(1));
    let script = Script { state: with_unseen, ..Script::default() };
    let (values_given, url) = (script.values_given.clone(), script.serve());
    scratch.run(&format!("audit db --rpc {url} --sample 4")).fails(1, &["a larger one"]);
    assert_eq!(values_given.load(Relaxed), (4 + 1) * 3 + 1);
    scratch.run(&format!("audit db --rpc {url}")).fails(1, &["never saw"]);
}

#[test]
fn a_partial_index_is_compared_where_it_is_certain() {
    let (mut first, mut last) = (Block::new(5), Block::new(7).empty_from(6));
    first.account(address(1)).balance(wei(1));
    first.account(address(2)).balance(wei(99));
    last.account(address(2)).balance_from(wei(2), wei(50));
    let scratch = indexed([first, last]);
    let url = Script { state: state(), ..Script::default() }.serve();
    let report = &scratch.json(&format!("audit db --rpc {url} --at 6"))[0];
    let keys = ["root", "matches", "compared", "uncertain", "complete", "differences"];
    assert_eq!(json!(keys.map(|key| &report[key])), json!([null, null, 1, 1, true, []]));
    scratch.run(&format!("audit db --rpc {url}")).fails(1, &["does not match"]);
    scratch.run(&format!("audit db --rpc {url} --at 4")).fails(1, &["none was compared"]);
}

#[test]
fn a_header_without_a_true_root_leaves_the_values() {
    let scratch = indexed([base_block(&state())]);
    let root = Some(naive::root(&State::new()));
    let url = Script { state: state(), root, ..Script::default() }.serve();
    let run = scratch.run(&format!("audit db --rpc {url} --json"));
    assert_mentions(&run.stderr, &["anvil", "block 0"]);
    assert_eq!((run.status, &report(&run)["compared"]), (Some(0), &json!(22 * 3 + 1)));
}

#[test]
fn a_node_that_cannot_bear_witness_is_an_error_without_its_key() {
    let plain = || base_block(&state());
    let refusing =
        |refusal| Script { refusal: Some(refusal), root: Some(word(1)), ..Script::default() };
    let reorging =
        Script { refuses_hashes: true, reorgs: true, root: Some(word(1)), ..Script::default() };
    for (block, script, mention) in [
        (plain().chain_id(8), Script::default(), "chain 7, not chain 8"),
        (plain().hash(word(2)), Script::default(), "different forks"),
        (plain(), refusing("missing trie node"), "archive node"),
        (plain(), refusing("no such key: SECRETKEY"), "no such key"),
        (plain(), reorging, "a reorg"),
    ] {
        let url = format!("{}/SECRETKEY", script.serve());
        let run = indexed([block]).run(&format!("audit db --rpc {url}"));
        assert!(run.stdout.is_empty() && !run.stderr.contains("SECRETKEY"), "{}", run.stderr);
        run.fails(1, &[mention]);
        assert!(!format!("{:?}", Audit::new().node(url)).contains("SECRETKEY"));
    }
}
