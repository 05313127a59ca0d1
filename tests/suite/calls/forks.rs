//! Which fork a call runs under, and what it says when that had to be assumed.

use alloy_primitives::hex;
use blockseek::archive::{Call, Called};
use serde_json::{Value, json};

use super::{index_of, returning, serve};
use crate::support::http::{call, request};
use crate::support::{Scratch, address, assert_mentions, hex, word};

const SEPOLIA: u64 = 11_155_111;
const SEPOLIA_AMSTERDAM: u64 = 1_791_294_816;

/// Runs `code` as a constructor at the head.
pub(super) fn run(scratch: &Scratch, code: &str) -> blockseek::Result<Called> {
    let call = Call::default().data(hex::decode(returning(code)).unwrap());
    let snapshot = scratch.db().snapshot().unwrap();
    snapshot.archive().call(&call, snapshot.head().unwrap())
}

pub(super) fn set_forks(scratch: &Scratch, config: Value) {
    scratch.write("forks.json", json!({"config": config}).to_string());
    scratch.run("ingest db --chain forks.json").ok();
}

/// The newest fork whose instruction works, and the fork that was assumed.
pub(super) fn fork_of(scratch: &Scratch) -> (&'static str, Option<&'static str>) {
    let probes =
        [("osaka", "6000 1e"), ("cancun", "6000 5c"), ("shanghai", "5f"), ("london", "48")];
    let works = |(_, code): &(_, &str)| run(scratch, code).unwrap().output().is_some();
    let newest = probes.into_iter().find(works).map_or("older", |(name, _)| name);
    (newest, run(scratch, "6000").unwrap().assumed_fork)
}

#[test]
fn a_contract_is_created_under_amsterdam_as_on_a_node() {
    let at = |address: &str, more: Value| {
        let mut line = json!({"block": 11_900_000, "address": address});
        line.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        line
    };
    let scratch = index_of(
        SEPOLIA,
        &[
            json!({"block": 11_900_000, "timestamp": SEPOLIA_AMSTERDAM}),
            at(
                &hex(0xCC),
                json!({"balance": "9", "nonce": 1, "code": returning("6000 6000 6001 f0")}),
            ),
            at(&hex(0xAA), json!({"nonce": 5})),
            at(&hex(0xBB), json!({"nonce": 5})),
            at(&format!("{:#x}", address(0xAA).create(0)), json!({"nonce": 1, "code": "0x00"})),
        ],
    );
    let (_server, url) = serve(&scratch.db());
    let created = call(&url, "eth_call", json!([{"to": hex(0xCC)}]));
    assert_eq!(created, address(0xCC).create(1).into_word().to_string());
    for sender in [0xAA, 0xBB] {
        let deployment = json!([{"from": hex(sender), "data": "0x60016000f3"}]);
        assert_eq!(call(&url, "eth_estimateGas", deployment), format!("{:#x}", 209_215));
    }
}

#[test]
fn a_named_chain_needs_no_timestamps_to_tell_its_forks() {
    for (chain_id, block, fork) in [
        (SEPOLIA, 2_990_907, ("london", None)),
        (SEPOLIA, 2_990_908, ("shanghai", None)),
        (SEPOLIA, 9_408_575, ("cancun", None)),
        (SEPOLIA, 9_408_576, ("osaka", None)),
        (17_000, 894_732, ("shanghai", None)),
        (17_000, 6_000_000, ("osaka", Some("osaka"))),
        (560_048, 1_507_303, ("cancun", None)),
        (560_048, 9_000_000, ("osaka", Some("amsterdam"))),
    ] {
        assert_eq!(fork_of(&index_of(chain_id, &[json!({"block": block})])), fork, "{block}");
    }
    // Under Amsterdam, the transfer also pays for the new account.
    for (block, gas) in [(8_000_000, 21_000), (11_856_337, 204_600)] {
        let sender = json!({"block": block, "address": hex(0xAA), "balance": "9"});
        let (scratch, transfer) = (
            index_of(SEPOLIA, &[sender]),
            json!([{"from": hex(0xAA), "to": hex(0xBB), "value": "0x1"}]),
        );
        let (_server, url) = serve(&scratch.db());
        assert_eq!(call(&url, "eth_estimateGas", transfer), format!("{gas:#x}"));
    }
}

#[test]
fn a_headers_fields_are_a_lower_bound_where_the_schedule_stops_short() {
    let root = word(0).to_string();
    let shanghai = json!({"baseFeePerGas": "0x7", "withdrawalsRoot": root});
    for (header, config, fork) in [
        (json!({"baseFeePerGas": "0x7"}), json!({"londonBlock": 0}), ("london", None)),
        (shanghai.clone(), json!({"londonBlock": 0}), ("osaka", Some("osaka"))),
        (shanghai.clone(), json!({"londonBlock": 0, "cancunTime": 99}), ("shanghai", None)),
        (shanghai.clone(), json!({"londonBlock": 0, "pragueTime": 99}), ("cancun", Some("cancun"))),
        (json!({"slotNumber": "0x1"}), json!({"osakaTime": 0}), ("osaka", None)),
        // A table may fill in a field that the block lacks.
        (shanghai, json!({"londonBlock": 0, "shanghaiTime": 99}), ("london", None)),
    ] {
        let scratch = index_of(9, &[json!({"block": 5, "timestamp": 50, "header": header})]);
        set_forks(&scratch, config.clone());
        assert_eq!(fork_of(&scratch), fork, "{header} {config}");
    }
}

#[test]
fn a_whole_header_also_shows_which_forks_have_not_begun() {
    let scratch = Scratch::new();
    let config = json!({"chainId": 31_337, "londonBlock": 0, "shanghaiTime": 0});
    let genesis =
        json!({"config": config, "gasLimit": "0xffffff", "difficulty": "0x0", "alloc": {}});
    scratch.write("genesis.json", genesis.to_string());
    scratch.run("ingest db genesis.json --chain anvil").ok();
    assert_eq!(
        scratch.json("stat db")[0]["forks"].as_array().unwrap().last().unwrap()["name"],
        "osaka"
    );
    assert_eq!(fork_of(&scratch), ("shanghai", None));

    let scratch = index_of(31_337, &[json!({"block": 5})]);
    assert_eq!(fork_of(&scratch), ("osaka", Some("osaka")));
    assert_eq!(scratch.run("ingest db --chain Anvil").stderr, "");
    assert_eq!(fork_of(&scratch), ("osaka", None));
}

#[test]
fn the_hash_of_the_block_before_the_index_comes_from_the_first_header() {
    let header = json!({"parentHash": word(77).to_string()});
    let scratch = index_of(9, &[json!({"block": 5, "header": header})]);
    assert_eq!(run(&scratch, "6004 40").unwrap().output().unwrap()[..], word(77)[..]);
    assert_mentions(run(&scratch, "6003 40").unwrap_err(), &["hash of block 3"]);
}

#[test]
fn json_rpc_says_when_a_fork_was_assumed() {
    let header_of = |url: &str, method: &str| {
        let body = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": [{"to": hex(1)}]});
        let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
        let response =
            agent.post(url).content_type("application/json").send(body.to_string()).unwrap();
        response.headers().get("blockseek-assumed-fork").map(|it| it.to_str().unwrap().to_owned())
    };
    for (chain_id, assumed) in [(9, Some("osaka")), (1, None)] {
        let scratch = index_of(chain_id, &[json!({"block": 20_000_000})]);
        let (_server, url) = serve(&scratch.db());
        for method in ["eth_call", "eth_estimateGas", "blockseek_callHistory"] {
            assert_eq!(header_of(&url, method).as_deref(), assumed, "{method}");
        }
        let error = &request(&url, "eth_call", json!([{"data": "0xfe"}]))["error"];
        assert_eq!(error["data"]["assumedFork"], json!(assumed));
        assert_eq!(error["message"].as_str().unwrap().contains("was assumed"), assumed.is_some());
    }
}
