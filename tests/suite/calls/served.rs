//! Calls and headers over JSON-RPC.

use serde_json::{Value, json};

use super::serve;
use crate::support::http::{call, request};
use crate::support::{hex, sample, token_sample, word};

fn balance_of(byte: u8) -> Value {
    json!({"to": hex(0xCC), "data": format!("0x70a08231{:0>64}", &hex(byte)[2..])})
}

#[test]
fn overrides_replace_what_they_name() {
    let (_scratch, db) = token_sample();
    let (_server, url) = serve(&db);
    let slot =
        blockseek::storage::Location::parse(&format!("0[{}]", hex(0xAA)), None).unwrap().slot();
    let with = |changes: Value| {
        request(&url, "eth_call", json!([balance_of(0xAA), "0x3", {hex(0xCC): changes}]))
    };
    let result = |number| json!(word(number).to_string());
    assert_eq!(with(json!({}))["result"], result(749_500_000));
    assert_eq!(with(json!({"stateDiff": {slot.to_string(): result(5)}}))["result"], result(5));
    // The proxy has then lost its target.
    assert_eq!(with(json!({"state": {slot.to_string(): result(5)}}))["result"], "0x");
    assert_eq!(with(json!({"code": "0x475f5260205ff3", "balance": "0x9"}))["result"], result(9));
    for wrong in [
        json!({"state": {}, "stateDiff": {}}),
        json!({"storage": {}}),
        json!({"nonce": "1"}),
        json!(5),
    ] {
        assert_eq!(with(wrong)["error"]["code"], -32602);
    }
}

#[test]
fn a_long_call_moves_to_another_thread_and_a_failed_one_says_why() {
    let (_scratch, db) = token_sample();
    let (_server, url) = serve(&db);
    // A constructor that counts down from 65,535, and one that hashes with a precompile.
    let counted = call(&url, "eth_call", json!([{"input": "0x61ffff5b600190038060035760015ff3"}]));
    let hashed = call(&url, "eth_call", json!([{"input": "0x60205f5f5f60025afa60025ff3"}]));
    assert_eq!((counted, hashed), (json!("0x00"), json!("0xe3b0")));
    for (message, code, cause) in [
        (json!({"to": hex(0xBB), "from": hex(1), "value": "0x1"}), -32000, "insufficient funds"),
        (json!({"to": hex(0xBB), "gasPrice": "0x1"}), -32000, "base fee"),
        (json!({"input": "0xfe"}), -32000, "invalid"),
        (json!({"input": "0x60015ffd"}), 3, "execution reverted"),
        (json!({"input": "0x01", "data": "0x02"}), -32602, "differ"),
        (json!({"chainId": "0x1"}), -32602, "chain 1,"),
        (json!({"authorizationList": [{}]}), -32602, "lacks `chainId`"),
        (json!({"gas": "0x10000000000000000"}), -32602, "`gas`"),
    ] {
        for method in ["eth_call", "eth_estimateGas"] {
            let error = &request(&url, method, json!([message]))["error"];
            assert!(
                error["code"] == code && error["message"].as_str().unwrap().contains(cause),
                "{error}"
            );
        }
    }
}

#[test]
fn an_estimate_is_the_least_gas_that_works() {
    let (_scratch, db) = token_sample();
    let (_server, url) = serve(&db);
    assert_eq!(
        call(&url, "eth_estimateGas", json!([{"from": hex(0xAA), "to": hex(1), "value": "0x1"}])),
        "0x5208"
    );
    let mut transfer = json!({"from": hex(0xAA), "to": hex(0xCC), "data": format!("0xa9059cbb{:064x}{:064x}", 1, 5)});
    let estimate = call(&url, "eth_estimateGas", json!([transfer]));
    let gas = u64::from_str_radix(&estimate.as_str().unwrap()[2..], 16).unwrap();
    for (gas, works) in [(gas, true), (gas - 1, false)] {
        transfer["gas"] = format!("{gas:#x}").into();
        assert_eq!(request(&url, "eth_call", json!([transfer]))["result"].is_string(), works);
    }
}

#[test]
fn a_calls_history_comes_in_pages() {
    let (_scratch, db) = token_sample();
    let (_server, url) = serve(&db);
    let (mut blocks, mut from) = (Vec::new(), json!("earliest"));
    while !from.is_null() {
        let mut page = call(
            &url,
            "blockseek_callHistory",
            json!([balance_of(0xAA), {"from": from, "limit": 2}]),
        );
        blocks.push(Value::from_iter(
            page["results"].as_array().unwrap().iter().map(|it| it["block"].clone()),
        ));
        from = page["next"].take();
    }
    assert_eq!(blocks, [json!([0, 1]), json!([3, 6]), json!([8])]);
    let clock = request(&url, "blockseek_callHistory", json!([{"input": "0x42"}]));
    assert_eq!(clock["error"]["data"]["reason"], "invalid");
}

#[test]
fn a_block_has_its_whole_header_or_is_unknown() {
    let (_scratch, db) = token_sample();
    let (_server, url) = serve(&db);
    let mut block = call(&url, "eth_getBlockByNumber", json!(["0x3", false]));
    // The index has the transactions' hashes, which are no answer to a request for whole ones.
    let hashes = block.as_object_mut().unwrap().remove("transactions").unwrap();
    assert_eq!(hashes.as_array().unwrap().len(), 1);
    assert_eq!(call(&url, "eth_getBlockByHash", json!([block["hash"], true])), block);
    assert_eq!((&block["number"], &block["uncles"]), (&json!("0x3"), &json!([])));
    assert_eq!(
        call(&url, "eth_getBlockByNumber", json!(["0x0", false]))["transactions"],
        json!([])
    );
    assert_eq!(call(&url, "eth_getBlockByNumber", json!(["0xb", false])), Value::Null);
    let head = call(&url, "eth_getBlockByNumber", json!(["latest", false]));
    assert_eq!(call(&url, "eth_gasPrice", json!([])), head["baseFeePerGas"]);
    let fees = |newest| call(&url, "eth_feeHistory", json!(["0x2", newest, [50]]));
    let (of_head, whole) = (fees("0xa"), fees("0x9"));
    assert_eq!(
        (&whole["oldestBlock"], &whole["baseFeePerGas"][2]),
        (&json!("0x8"), &head["baseFeePerGas"])
    );
    assert_eq!(
        (&of_head["baseFeePerGas"][1], of_head.get("reward")),
        (&head["baseFeePerGas"], None)
    );
    let info = call(&url, "eth_getAccountInfo", json!([hex(0xBB), "0x0"]));
    assert_eq!(info, json!({"balance": "0xde0b6b3a7640000", "nonce": "0x0", "code": "0x"}));
    assert_eq!(request(&url, "anvil_nodeInfo", json!([]))["error"]["code"], -32601);

    let (_scratch, only_times) = sample();
    let (_server, url) = serve(&only_times);
    for (method, params) in
        [("eth_getBlockByNumber", json!(["0x3", false])), ("eth_gasPrice", json!([]))]
    {
        assert_eq!(request(&url, method, params)["error"]["data"]["reason"], "unknown");
    }
}
