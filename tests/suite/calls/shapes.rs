//! The shapes of `eth_call` and `eth_estimateGas` that geth accepts, with geth's answers.

use alloy_primitives::{Address, B256, Signature, U256};
use blockseek::revm::engine::context::transaction::Authorization;
use blockseek::rpc::Server;
use serde_json::{Value, json};

use super::{index_of, returning, serve};
use crate::support::http::{call, request};
use crate::support::{Scratch, address, assert_mentions, hex, word};

const ISTANBUL: &str = "0xb71b00";
const CANCUN: &str = "0x1312d00";

/// Mainnet from block 12,000,000 to Prague. `aa` has one ether, and `cc` returns 42.
fn mainnet() -> (Scratch, Server, String) {
    let scratch = index_of(
        1,
        &[
            json!({"block": 12_000_000, "address": hex(0xAA), "balance": "1000000000000000000"}),
            json!({"block": 12_000_000, "address": hex(0xCC), "code": returning("602a")}),
            json!({"block": 23_000_000, "header": {"baseFeePerGas": "0x7", "excessBlobGas": "0x0"}}),
        ],
    );
    let (server, url) = serve(&scratch.db());
    (scratch, server, url)
}

fn number(number: u64) -> Value {
    word(number).to_string().into()
}

fn failure(url: &str, method: &str, params: Value) -> String {
    request(url, method, params)["error"]["message"].as_str().unwrap().into()
}

#[test]
fn an_estimate_treats_its_gas_as_geth_does() {
    let (_scratch, _server, url) = mainnet();
    for gas in ["0x0", "0x5207"] {
        assert_eq!(call(&url, "eth_estimateGas", json!([{"to": hex(0xBB), "gas": gas}])), "0x5208");
    }
    for (message, allowance) in [
        (json!({"to": hex(0xCC), "gas": "0x5209"}), 21_001),
        (json!({"to": hex(0xBB), "gas": "0x5208", "data": "0x01"}), 21_000),
        (json!({"data": "0x5b600056", "gas": "0x186a0"}), 100_000),
        (json!({"from": hex(0xAA), "to": hex(0xBB), "gasPrice": "0x38d7ea4c68000"}), 1000),
    ] {
        let words = failure(&url, "eth_estimateGas", json!([message]));
        assert_eq!(words, format!("gas required exceeds allowance ({allowance})"));
    }
    let words = failure(&url, "eth_call", json!([{"to": hex(0xBB), "gas": "0x1"}]));
    assert_eq!(words, "intrinsic gas too low: have 1, want 21000");
}

#[test]
fn fields_of_later_forks_are_taken_at_an_old_block() {
    let (_scratch, _server, url) = mainnet();
    let list = json!([{"address": hex(1), "storageKeys": [number(1)]}]);
    let listed = json!([{"to": hex(0xCC), "accessList": list}, ISTANBUL]);
    assert_eq!(call(&url, "eth_call", listed.clone()), number(42));
    assert_eq!(call(&url, "eth_estimateGas", listed), format!("{:#x}", 21_018 + 2400 + 1900));
    // The sender has nothing, and is charged nothing.
    let with_fees = json!([{"data": returning("3a"), "maxFeePerGas": "0x9", "maxPriorityFeePerGas": "0x1"}, ISTANBUL]);
    assert_eq!(call(&url, "eth_call", with_fees.clone()), number(0));
    assert!(call(&url, "eth_estimateGas", with_fees).is_string());
}

#[test]
fn block_overrides_replace_what_they_name() {
    let (_scratch, _server, url) = mainnet();
    let with = |code: &str, block: &str, overrides: Value| {
        request(&url, "eth_call", json!([{"data": returning(code)}, block, null, overrides]))
    };
    assert_eq!(with("43", CANCUN, Value::Null)["result"], number(20_000_000));
    for (code, name) in
        [("42", "time"), ("45", "gasLimit"), ("4a", "blobBaseFee"), ("43", "number")]
    {
        assert_eq!(with(code, CANCUN, json!({name: "0x70000000"}))["result"], number(0x7000_0000));
    }
    for (code, names, value) in [
        ("41", ["feeRecipient", "coinbase"], json!(format!("{:#042x}", 7))),
        ("44", ["prevRandao", "random"], number(7)),
    ] {
        for name in names {
            assert_eq!(with(code, CANCUN, json!({name: value}))["result"], number(7));
        }
    }
    assert_eq!(with("44", ISTANBUL, json!({"difficulty": "0x7"}))["result"], number(7));
    let paying = json!({"from": hex(0xAA), "data": returning("48"), "gasPrice": "0x9"});
    let overridden = json!([paying, "latest", {}, {"baseFeePerGas": "0x8"}]);
    assert_eq!(call(&url, "eth_call", overridden), number(8));

    // The fork moves with the number or the time, and later blocks have no hash.
    assert!(with("48", ISTANBUL, json!({}))["error"].is_object());
    assert_eq!(with("48", ISTANBUL, json!({"number": "0xc65d40"}))["result"], number(0));
    assert_eq!(with("6001 1e", CANCUN, json!({"time": "0x70000000"}))["result"], number(255));
    assert_eq!(with("6301312d00 40", CANCUN, json!({"number": "0x1312d01"}))["result"], number(0));
    assert_eq!(with("43", CANCUN, json!({"beaconRoot": number(1)}))["error"]["code"], -32602);

    let looping = json!([{"data": "0x5b600056"}, CANCUN, null, {"gasLimit": "0x10000"}]);
    assert_mentions(failure(&url, "eth_estimateGas", looping), &["allowance (65536)"]);
}

#[test]
fn an_override_replaces_or_moves_a_precompile() {
    let (_scratch, _server, url) = mainnet();
    let identity = format!("{:#042x}", 4);
    let ask = |to: &str, overrides: &Value| {
        request(&url, "eth_call", json!([{"to": to, "data": "0x1234"}, CANCUN, overrides]))
    };
    assert_eq!(ask(&identity, &json!({}))["result"], "0x1234");
    assert_eq!(
        ask(&identity, &json!({&identity: {"code": returning("6007")}}))["result"],
        number(7)
    );
    let moved = json!({&identity: {"movePrecompileToAddress": hex(0xBB)}});
    assert_eq!(
        (&ask(&identity, &moved)["result"], &ask(&hex(0xBB), &moved)["result"]),
        (&json!("0x"), &json!("0x1234"))
    );
    for (wrong, cause) in [
        (json!({hex(0xCC): {"movePrecompileToAddress": hex(0xBB)}}), "is not a precompile"),
        (
            json!({&identity: {"movePrecompileToAddress": hex(0xBB)}, hex(0xBB): {}}),
            "already overridden",
        ),
    ] {
        assert_mentions(&ask(&identity, &wrong)["error"]["message"], &[cause]);
    }
}

#[test]
fn a_call_may_carry_blob_hashes() {
    let (_scratch, _server, url) = mainnet();
    let hash = B256::right_padding_from(&[1, 2]).to_string();
    let ask = |code: &str, fee: Value| {
        let message = json!({"from": hex(0xAA), "to": hex(1), "blobVersionedHashes": [hash], "maxFeePerBlobGas": fee});
        call(&url, "eth_call", json!([message, "latest", {hex(1): {"code": returning(code)}}]))
    };
    assert_eq!(ask("6000 49", Value::Null), hash);
    assert_eq!([Value::Null, json!("0x5")].map(|fee| ask("4a", fee)), [number(0), number(1)]);
    assert_eq!(ask("33 31", json!("0x5")), number(10u64.pow(18) - (1 << 17)));
}

#[test]
fn an_authorization_delegates_its_signer_for_the_call() {
    let (_scratch, _server, url) = mainnet();
    // Any valid point makes a signature, of whichever key recovers from it.
    let signed = |nonce: u64| -> (Address, Value) {
        let inner = Authorization { chain_id: U256::ONE, address: address(0xCC), nonce };
        let signature = Signature::new(U256::ONE, U256::ONE, false);
        let written = json!({
            "chainId": "0x1", "address": hex(0xCC), "nonce": format!("{nonce:#x}"),
            "yParity": "0x0", "r": "0x1", "s": "0x1",
        });
        (inner.into_signed(signature).recover_authority().unwrap(), written)
    };
    for (nonce, real_nonce, result) in [(0, 0, number(42)), (3, 3, number(42)), (3, 0, json!("0x"))]
    {
        let (signer, authorization) = signed(nonce);
        let message = json!({"to": signer.to_string(), "authorizationList": [authorization]});
        let overrides = json!({signer.to_string(): {"nonce": format!("{real_nonce:#x}")}});
        assert_eq!(call(&url, "eth_call", json!([message, "latest", overrides])), result);
    }
}
