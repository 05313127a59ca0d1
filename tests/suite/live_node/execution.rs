//! Executing anvil's blocks gives the same index as tracing them.

use alloy_primitives::hex;
use blockseek::{Address, B256};
use serde_json::{Value, json};

use super::{Anvil, CHILD, FACTORY};
use crate::support::http::{self, call};
use crate::support::{Scratch, address, assert_sound, word};

/// anvil has this account's key, so its transactions have real signatures.
const SIGNER: &str = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266";

fn mine(anvil: &Anvil, calls: &[(Address, u64, &[u8])]) {
    for (to, value, data) in calls {
        let transaction = json!({
            "from": SIGNER, "to": to.to_string(), "value": format!("{value:#x}"),
            "data": hex::encode_prefixed(data), "gas": "0x80000",
        });
        call(&anvil.url, "eth_sendTransaction", json!([transaction]));
    }
    call(&anvil.url, "evm_mine", json!([]));
}

/// The same node as a free endpoint would offer it, with no tracer and no state.
fn blocks_only(url: String) -> String {
    http::serve(move |request| match request["method"].as_str() {
        Some("eth_chainId" | "eth_blockNumber" | "eth_getBlockByNumber") => {
            (200, serde_json::from_str(&http::post(&url, &request.to_string()).1).unwrap())
        }
        _ => (200, json!({"id": request["id"], "error": {"code": -32601, "message": "disabled"}})),
    })
}

/// anvil adds funded accounts and contracts to the genesis that it is given.
fn whole_genesis(anvil: &Anvil) -> Value {
    let packed = call(&anvil.url, "anvil_dumpState", json!([]));
    let packed = hex::decode(packed.as_str().unwrap()).unwrap();
    let dump: Value = serde_json::from_reader(flate2::read::GzDecoder::new(&packed[..])).unwrap();
    json!({"config": {}, "alloc": dump["accounts"]})
}

fn assert_execution_matches_tracing(hardfork: &str) {
    let scratch = Scratch::new();
    let (anvil, child) = (
        Anvil::without_impersonation(&scratch, hardfork),
        FACTORY.create2_from_code(B256::ZERO, CHILD),
    );
    scratch.write("whole.json", whole_genesis(&anvil).to_string());
    let sources = [
        ("traced", format!("--rpc {} --source trace", anvil.url)),
        ("executed", format!("--rpc {} --source execute", anvil.url)),
        ("fallen-back", format!("--rpc {}", blocks_only(anvil.url.clone()))),
    ];
    for (db, _) in &sources {
        scratch.run(&format!("ingest {db} --genesis whole.json")).ok();
    }
    let follow_and_compare = || {
        let exports = sources.each_ref().map(|(db, source)| {
            scratch.run(&format!("follow {db} {source} --to latest")).ok();
            let export = scratch.run(&format!("export {db} - --format jsonl")).ok();
            Vec::from_iter(export.lines().map(|line| line.parse::<Value>().unwrap()))
        });
        let [mut traced, executed, fallen_back] = exports;
        // anvil's `size` leaves out the byte of the empty list of withdrawals.
        let executed_blocks = traced.iter_mut().filter(|line| line["block"] != 0);
        for size in executed_blocks.filter_map(|line| line.pointer_mut("/header/size")) {
            let stated = u64::from_str_radix(&size.as_str().unwrap()[2..], 16).unwrap();
            *size = json!(format!("{:#x}", stated + 1));
        }
        assert_eq!(executed, traced);
        assert_eq!(fallen_back, traced);
        for (db, _) in &sources[1..] {
            let db = scratch.named_db(db);
            assert_eq!(db.snapshot().unwrap().status().unwrap().proved_block, Some(anvil.head().0));
            assert_sound(&db);
        }
    };
    let store = |slot, value| [word(slot), word(value)].concat();

    mine(&anvil, &[(address(1), 5, &[]), (FACTORY, 7, &CHILD), (child, 0, &store(1, 11))]);
    mine(&anvil, &[(child, 0, &store(1, 12)), (child, 3, &store(2, 22))]);
    mine(&anvil, &[]);
    let fork = call(&anvil.url, "evm_snapshot", json!([]));
    mine(&anvil, &[(child, 0, &store(3, 33)), (address(3), 9, &[])]);
    mine(&anvil, &[(address(1), 1, &[])]);
    follow_and_compare();

    call(&anvil.url, "evm_revert", json!([fork]));
    mine(&anvil, &[(child, 0, &[]), (address(4), 9, &[])]);
    mine(&anvil, &[(child, 2, &store(1, 44))]);
    mine(&anvil, &[(address(1), 2, &[])]);
    follow_and_compare();
}

#[test]
#[ignore = "needs anvil"]
fn where_contracts_can_be_destroyed() {
    assert_execution_matches_tracing("shanghai");
}

#[test]
#[ignore = "needs anvil"]
fn where_blocks_make_system_calls() {
    assert_execution_matches_tracing("prague");
}
