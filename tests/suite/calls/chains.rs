//! On a chain whose EVM differs from Ethereum's, a call gets that chain's answer or an error that
//! names the difference. The right values come from the source of each chain's client.

use blockseek::Error;
use serde_json::{Value, json};

use super::forks::{fork_of, run, set_forks};
use super::{index_of, serve};
use crate::support::http::{call, request};
use crate::support::{Scratch, assert_mentions, hex, wei, word};

const ARBITRUM: u64 = 42_161;
const BASE: u64 = 8453;
const BSC: u64 = 56;
const POLYGON: u64 = 137;
/// A hash, and a valid P-256 signature of it with its key.
const P256_INPUT: &str = "0xe14eb78784b2f9f86e009135a0780d8f668c8565e3237c45d1ef49dca8f54e35f34c2fbc60baf13fd12d06cebb39f68ee4e3ce5a2e5b18a7d73db216524e727ccd9fc4a36aa5cf653b97d2893aa72c065a0013eb9d86342335d2ae540f953faaac3ec1c547e41b500890c57d8871682c1806886a9ac5be3fa8c66d2838f6044831bbebcd7f997a6c3ca9db0611dc60f67b8b0ec9c4a6c763043c43c485fed2af";

fn chain(chain_id: u64, header: Value, config: Value) -> Scratch {
    let stylus = json!({"block": 5, "address": hex(0xEF), "code": "0xeff00000"});
    let scratch =
        index_of(chain_id, &[json!({"block": 5, "timestamp": 50, "header": header}), stylus]);
    if !config.is_null() {
        set_forks(&scratch, config);
    }
    scratch
}

fn arbitrum_header(version: u64) -> Value {
    let packed = format!("0x{:016x}{:016x}{version:016x}{:016x}", 3, 19_000_000, 0);
    json!({"difficulty": "0x1", "baseFeePerGas": "0x7", "mixHash": packed})
}

fn calling(precompile: u32) -> String {
    format!("6000 6000 6000 6000 63{precompile:08x} 5a fa")
}

#[track_caller]
fn assert_refused(scratch: &Scratch, code: &str, difference: &str) {
    let error = run(scratch, code).unwrap_err();
    assert!(matches!(error, Error::ChainDifference { .. }), "{error}");
    assert_mentions(error, &[difference]);
}

fn p256(scratch: &Scratch) -> Value {
    let (_server, url) = serve(&scratch.db());
    let mut reply =
        request(&url, "eth_call", json!([{"to": format!("{:#042x}", 0x100), "data": P256_INPUT}]));
    reply.get("result").cloned().unwrap_or(reply["error"]["data"]["reason"].take())
}

#[test]
fn arbitrums_forks_and_block_number_come_from_its_header() {
    let published =
        json!({"londonBlock": 0, "clique": {"period": 0}, "arbitrum": {"EnableArbOS": true}});
    for (version, fork, has_p256) in [
        (10, "london", false),
        (11, "shanghai", false),
        (20, "cancun", false),
        (32, "cancun", true),
        (50, "osaka", true),
    ] {
        // The last is a chain of the same stack, which only its genesis gives away.
        for chain_id in [ARBITRUM, 42_170, 9] {
            let scratch = chain(chain_id, arbitrum_header(version), published.clone());
            assert_eq!(fork_of(&scratch), (fork, None));
            assert_eq!(run(&scratch, "43").unwrap().number(), Some(wei(19_000_000)));
            assert_eq!(run(&scratch, "44").unwrap().number(), Some(wei(1)));
            assert_eq!(p256(&scratch), if has_p256 { word(1).to_string() } else { "0x".into() });
        }
    }
    let scratch = chain(ARBITRUM, json!({"difficulty": "0x1"}), published);
    assert_eq!(fork_of(&scratch), ("osaka", Some("osaka")));
    assert_mentions(run(&scratch, "43").unwrap_err(), &["l1BlockNumber of block 5", "unknown"]);
}

#[test]
fn what_only_arbos_knows_is_refused() {
    let scratch = chain(ARBITRUM, arbitrum_header(40), Value::Null);
    assert_refused(&scratch, "6004 40", "BLOCKHASH");
    assert_refused(&scratch, "4a", "BLOBBASEFEE");
    assert_refused(&scratch, &calling(0x64), "Arbitrum's own precompiles");
    assert_refused(&scratch, &calling(0x0B), "Prague");
    assert_refused(&scratch, &format!("6000 6000 6000 6000 73{} 5a fa", &hex(0xEF)[2..]), "Stylus");
    let (_server, url) = serve(&scratch.db());
    let error = &request(&url, "eth_estimateGas", json!([{"to": hex(1)}]))["error"];
    assert_eq!((&error["code"], &error["data"]["reason"]), (&json!(-32004), &json!("unsupported")));
    // A caller can stand in for the precompile.
    let system = format!("{:#042x}", 0x64);
    let mocked = call(
        &url,
        "eth_call",
        json!([{"to": system}, "latest", {&system: {"code": "0x60016000f3"}}]),
    );
    assert_eq!(mocked, "0x00");
}

#[test]
fn the_fields_that_a_chain_adds_to_its_headers_are_kept_and_served() {
    for (chain_id, added) in [
        (
            ARBITRUM,
            json!({"l1BlockNumber": "0x121eac0", "sendCount": "0x3", "sendRoot": word(9).to_string()}),
        ),
        (BSC, json!({"milliTimestamp": "0x18cc251f5f4"})),
    ] {
        let (scratch, mut genesis) = (Scratch::new(), arbitrum_header(32));
        (genesis["gasLimit"], genesis["alloc"]) =
            (json!("0xffff"), json!({hex(1): {"balance": "0x1"}}));
        genesis["config"] = json!({"chainId": chain_id, "londonBlock": 0});
        scratch.write("genesis.json", genesis.to_string());
        scratch.run("ingest db genesis.json").ok();
        let served = |db: &str| {
            let (_server, url) = serve(&scratch.named_db(db));
            call(&url, "eth_getBlockByNumber", json!(["0x0", false]))
        };
        let mut reply = served("db");
        // An index from a release that dropped this field still has it in `mixHash`.
        assert_eq!(reply["l1BlockNumber"], added["l1BlockNumber"]);
        reply.as_object_mut().unwrap().extend(added.as_object().unwrap().clone());
        scratch.write("reply.json", json!({"result": reply}).to_string());
        assert_eq!(scratch.run("ingest db reply.json").stderr, "");
        assert_eq!(served("db"), reply);
        scratch.shell("blockseek export db log.jsonl && blockseek ingest copy log.jsonl").ok();
        assert_eq!(served("copy"), reply);
    }
}

#[test]
fn difficulty_stays_on_a_chain_whose_headers_have_one() {
    let config = json!({"londonBlock": 0, "shanghaiTime": 1, "cancunTime": 2});
    for (chain_id, difficulty, result) in [(BSC, 2, 2), (POLYGON, 20, 20), (9, 2, 2), (9, 0, 77)] {
        let header =
            json!({"difficulty": format!("{difficulty:#x}"), "mixHash": word(77).to_string()});
        let scratch = chain(chain_id, header, config.clone());
        assert_eq!(run(&scratch, "44").unwrap().number(), Some(wei(result)), "{chain_id}");
    }
}

#[test]
fn the_p256_precompile_begins_with_each_chains_own_fork() {
    let (valid, absent, refused) = (json!(word(1).to_string()), json!("0x"), json!("unsupported"));
    for (chain_id, config, answer) in [
        (BASE, json!({"ecotoneTime": 1, "fjordTime": 50}), &valid),
        (BASE, json!({"ecotoneTime": 1, "fjordTime": 51}), &absent),
        (BASE, json!({"cancunTime": 1}), &refused),
        (BASE, json!({"canyonTime": 1}), &absent),
        (BASE, json!({"isthmusTime": 1}), &valid),
        (BSC, json!({"cancunTime": 1, "haberTime": 1}), &valid),
        (BSC, json!({"cancunTime": 1}), &refused),
        (POLYGON, json!({"shanghaiBlock": 0, "cancunBlock": 5}), &valid),
        (POLYGON, json!({"shanghaiBlock": 0, "cancunBlock": 6}), &absent),
        (9, json!({"pragueTime": 1}), &absent),
    ] {
        assert_eq!(
            &p256(&chain(chain_id, json!({}), config.clone())),
            answer,
            "{chain_id} {config}"
        );
    }
    // It is warm like any precompile, and costs half of what it does under Osaka.
    let scratch = chain(BASE, json!({}), json!({"isthmusTime": 1}));
    let gas = |precompile| {
        run(&scratch, &format!("5a {} 50 5a 90 03", calling(precompile))).unwrap().number().unwrap()
    };
    assert_eq!(gas(0x100) - gas(0x04), wei(3450 - 15));
}

#[test]
fn the_other_differences_of_each_chain_are_named() {
    let cancun = json!({"shanghaiTime": 1, "cancunTime": 1});
    let [base, bsc, polygon] = [BASE, BSC, POLYGON].map(|id| chain(id, json!({}), cancun.clone()));
    assert_eq!(run(&base, "4a").unwrap().number(), Some(wei(1)));
    assert_refused(&base, "6000 6000 61e1c0 6000 6008 5a fa", "57600 bytes");
    assert_refused(&bsc, &calling(0x66), "BNB Smart Chain's own");
    assert_refused(&polygon, "41", "COINBASE");
    assert_refused(&polygon, "6000 49", "BLOBHASH");
    assert_refused(&polygon, &calling(0x0A), "KZG");
    assert_refused(&polygon, "616001 6000 f3", "higher limit");
    let header = json!({"difficulty": "0x2", "miner": hex(0)});
    assert_refused(&chain(9, header, json!({"londonBlock": 0, "clique": {}})), "41", "Clique");
}

#[test]
fn a_published_schedule_that_ends_at_london_does_not_hold_a_chain_there() {
    let published = json!({"londonBlock": 0, "bedrockBlock": 0, "terminalTotalDifficulty": 0});
    for chain_id in [BASE, BSC, POLYGON] {
        let scratch = chain(chain_id, json!({}), published.clone());
        assert_eq!(fork_of(&scratch), ("osaka", Some("osaka")));
    }
}
