//! Genesis files, chainspecs and state dumps.

use serde_json::json;

use super::balance;
use crate::audit::naive::{self, Holder, State};
use crate::support::cli::Run;
use crate::support::{Scratch, address, assert_mentions, assert_sound, hex, wei, word};

const CONSTRUCTOR: &str = "0x600760015560016000f3";

#[test]
fn a_genesis_with_a_root_and_no_allocation_is_refused() {
    let scratch = Scratch::new();
    let root = format!("0x{}", "ab".repeat(32));
    scratch.write(
        "g.json",
        json!({"config": {"chainId": 10}, "stateRoot": root, "alloc": {}}).to_string(),
    );
    for line in ["ingest db g.json", "ingest db --genesis g.json"] {
        scratch.run(line).fails(1, &["g.json", &root, "lists no account"]);
    }
}

#[test]
fn a_geth_dump_that_omits_an_account_is_refused() {
    let scratch = Scratch::new();
    let root = "0xe4a9d9941a436e548b43d99b855fdc1a1a08581faa469ccba36dd06b06f4965f";
    let line = |byte, balance| {
        Holder { balance: wei(balance), ..Holder::default() }.to_json(address(byte))
    };
    let incomplete = format!("{}\n{}\n", json!({"root": root}), line(0xAA, 5));
    scratch.write("dump.jsonl", &incomplete);
    scratch.run("ingest db --state dump.jsonl --state-block 3").fails(1, &[root, "preimage"]);
    scratch.write("dump.jsonl", format!("{incomplete}{}\n", line(0xBB, 6)));
    scratch.run("ingest db --state dump.jsonl --state-block 3").ok();
    assert_eq!(scratch.json("audit db"), [json!({"block": 3, "root": root, "matches": true})]);
}

#[test]
fn an_account_with_a_constructor_is_unknown() {
    let accounts = json!({hex(0xAA): {"balance": "5"}, hex(0xCC): {"balance": "0", "constructor": CONSTRUCTOR}});
    let root = word(1).0.map(|byte| !byte);
    let genesis = json!({"stateRoot": format!("0x{}", hex::encode(root))});
    for (file, warning) in [
        (
            json!({"engine": {}, "params": {"networkID": "0x63"}, "genesis": genesis, "accounts": accounts}),
            "cannot be checked",
        ),
        (json!({"config": {"chainId": 99}, "alloc": accounts}), ""),
    ] {
        for flag in ["", "--genesis"] {
            let scratch = Scratch::new();
            scratch.write("spec.json", file.to_string());
            let run = scratch.run(&format!("ingest db {flag} spec.json"));
            assert_mentions(&run.stderr, &["warning", &hex(0xCC), "constructor", warning]);
            run.ok();
            let db = scratch.db();
            assert_sound(&db);
            let snapshot = db.snapshot().unwrap();
            let built = snapshot.account(address(0xCC), 0).unwrap();
            assert_eq!((built.balance, built.nonce, built.code_hash), (Some(wei(0)), None, None));
            assert_eq!(snapshot.storage(address(0xCC), word(1), 0).unwrap().value, None);
            assert_eq!(
                (snapshot.status().unwrap().chain_id, balance(&db, 0xAA, 0)),
                (Some(99), Some(5))
            );
            scratch.run("audit db").fails(1, &["only a part", &hex(0xCC)]);
        }
    }
}

#[test]
fn a_chainspec_has_the_builtins_that_it_gives_a_balance() {
    let scratch = Scratch::new();
    let state = State::from([0, 1].map(|balance| {
        (address(2 + balance), Holder { balance: wei(balance.into()), ..Holder::default() })
    }));
    let builtin = json!({"name": "identity", "pricing": {}});
    let spec = json!({
        "params": {"networkID": "0x1", "chainID": "0x3d", "accountStartNonce": "0x100000"},
        "genesis": {"stateRoot": naive::root(&state).to_string()},
        "accounts": {
            hex(1): {"builtin": builtin},
            hex(2): {"builtin": builtin, "balance": "0", "comment": "empty"},
            hex(3): {"builtin": builtin, "balance": "1", "nonse": "5"},
        },
    });
    scratch.write("spec.json", spec.to_string());
    let run = scratch.run("ingest db spec.json");
    assert_mentions(&run.stderr, &["`accountStartNonce` is 1048576", "`nonse` is no"]);
    assert_eq!((run.status, run.stderr.lines().count()), (Some(0), 2));
    assert_eq!(scratch.json("stat db")[0]["chain_id"], 61);
    assert_eq!(scratch.json("audit db")[0]["matches"], true);
}

#[test]
fn a_state_that_says_its_block_is_of_that_block() {
    let accounts = json!({hex(0xAA): {"nonce": 0, "balance": "0x5", "code": "0x", "storage": {}}});
    let anvil =
        format!(r#"{{"block":{{"number":"0x2"}},"accounts":{accounts},"best_block_number":2}}"#);
    for state in [
        anvil.clone(),
        // On Arbitrum, and with its keys sorted.
        format!(r#"{{"accounts":{accounts},"best_block_number":2,"block":{{"number":900}}}}"#),
        format!(r#"{{"alloc":{accounts},"number":"0x2"}}"#),
        format!(
            r#"{{"request":{{"params":["0x2"]}},"response":{{"result":{{"accounts":{accounts}}}}}}}"#
        ),
        format!(r#"{{"block":2,"address":"{}","balance":"5"}}"#, hex(0xAA)),
    ] {
        let scratch = Scratch::new();
        scratch.write("state.json", &state);
        scratch.run("ingest db --state state.json --state-block 600").fails(1, &["block 2", "600"]);
        scratch.run("ingest db --genesis state.json").fails(1, &["block 2"]);
        for line in ["ingest db --state state.json", "ingest db --state state.json --state-block 2"]
        {
            scratch.run(line).ok();
        }
        assert_eq!(scratch.json("stat db")[0]["base_block"], 2, "{state}");
        assert_eq!([0xAA, 0xBB].map(|byte| balance(&scratch.db(), byte, 2)), [Some(5), Some(0)]);
    }
    for line in ["ingest db -", "ingest db --state -"] {
        let scratch = Scratch::new();
        Run::of(&mut scratch.command(line), anvil.as_bytes()).ok();
        assert_eq!(scratch.json("stat db")[0]["base_block"], 2);
    }
}

#[test]
fn a_state_that_does_not_say_its_block_needs_it_given() {
    let (scratch, _db) = crate::support::sample();
    let accounts = json!({hex(0xAA): {"balance": "5"}});
    for state in [
        json!({"accounts": accounts}).to_string(),
        format!("{}\n", json!({"root": word(1).to_string()})),
        accounts.to_string(),
        format!("block,address,balance\n2,{},5\n", hex(0xAA)),
    ] {
        scratch.write("state", state);
        scratch.run("ingest new --state state").fails(1, &["--state-block"]);
    }
    for format in ["jsonl", "csv"] {
        scratch.run(&format!("export db log.{format}")).ok();
        scratch.run(&format!("ingest new --state log.{format}")).fails(1, &["whole state"]);
        scratch.run(&format!("export db state.{format} --at 50")).ok();
        scratch.run(&format!("ingest {format} --state state.{format} --format cryo")).ok();
        assert_eq!(scratch.json(&format!("stat {format}"))[0]["base_block"], 50);
    }
}
