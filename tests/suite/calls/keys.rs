//! A mapping's key is read by its type, in Solidity's layouts and in Vyper's.

use alloy_primitives::{B256, U256, hex, keccak256};
use blockseek::Block;
use blockseek::revm::engine::context::TxEnv;
use blockseek::revm::engine::database::EmptyDB;
use blockseek::revm::engine::{Context, ExecuteEvm, MainBuilder, MainContext};
use blockseek::storage::{Layout, Location};
use serde_json::json;

use super::index_of;
use crate::support::{Scratch, address, assert_mentions, hex, repository, word};

/// A decimal number with as many digits as an address has.
const FORTY_DIGITS: &str = "1020847100762815390390123822295304634368";

/// A layout with one mapping, `m`, at slot 0, from a key of this type and size.
fn mapping(label: &str, size: usize) -> serde_json::Value {
    let scalar = |label: &str, size: usize| json!({"encoding": "inplace", "label": label, "numberOfBytes": size.to_string()});
    json!({
        "storage": [{"label": "m", "slot": "0", "offset": 0, "type": "t_m"}],
        "types": {
            "t_m": {"encoding": "mapping", "key": "t_k", "value": "t_v", "label": "mapping", "numberOfBytes": "32"},
            "t_k": scalar(label, size),
            "t_v": scalar("uint256", 32),
        },
    })
}

fn entry(key: B256) -> B256 {
    keccak256([key, B256::ZERO].concat())
}

#[test]
fn a_key_is_read_and_padded_by_its_declared_type() {
    let decimal = |digits: &str| B256::from(U256::from_str_radix(digits, 10).unwrap());
    let as_hex = B256::from(U256::from_str_radix(FORTY_DIGITS, 16).unwrap());
    let (long, selector) = ("7".repeat(64), B256::right_padding_from(&hex!("12345678")));
    for (label, size, key, expected, has_note) in [
        ("uint256", 32, FORTY_DIGITS, decimal(FORTY_DIGITS), false),
        ("int256", 32, FORTY_DIGITS, decimal(FORTY_DIGITS), false),
        ("uint256", 32, &long, decimal(&long), false),
        ("uint256", 32, &format!("{:064x}", 16), word(16), false),
        ("address", 20, FORTY_DIGITS, as_hex, false),
        ("bytes4", 4, "0x12345678", selector, false),
        ("uint32", 4, "0x12345678", word(0x1234_5678), false),
        // A layout does not say what a user-defined type wraps.
        ("Selector", 4, "0x12345678", selector, true),
        ("Count", 4, "12345678", word(12_345_678), false),
        ("Tick", 3, "-1", B256::repeat_byte(0xFF), false),
        ("Owner", 20, &hex(0xAA), address(0xAA).into_word(), false),
        ("Id", 32, FORTY_DIGITS, as_hex, true),
    ] {
        let layout: Layout = mapping(label, size).to_string().parse().unwrap();
        let location = Location::parse(&format!("m[{key}]"), Some(&layout)).unwrap();
        assert_eq!(
            (location.slot(), !location.notes().is_empty()),
            (entry(expected), has_note),
            "{label} {key}"
        );
    }
}

#[test]
fn without_a_layout_a_key_that_could_be_another_gets_a_note() {
    let scratch = index_of(9, &[json!({"block": 1})]);
    let notes = |key: &str| scratch.run(&format!("get db {} --slot 0[{key}]", hex(0xCC))).stderr;
    assert_mentions(
        notes(FORTY_DIGITS),
        &["note: ", "read as hex", "0x300000000000000000000000000000000"],
    );
    assert_mentions(notes("0x12345678"), &["note: ", "bytes4", "0x1234567800000000"]);
    assert_mentions(notes(&format!("'{}'", hex(0xAA))), &["note: ", "read as text"]);
    for plain in [&hex(0xAA), &hex(0xAA)[2..], &word(5).to_string(), "5", "0x5", "0x00", "'a'"] {
        assert_eq!(notes(plain), "", "{plain}");
    }
    assert_mentions(scratch.run("get --help").ok(), &["Solidity's rule", "vyper:"]);
}

#[test]
fn transient_variables_are_no_second_layout() {
    let both =
        json!({"storageLayout": mapping("uint8", 1), "transientStorageLayout": mapping("bool", 1)});
    let layout: Layout = json!({"contracts": {"L.sol": {"L": both}}}).to_string().parse().unwrap();
    assert_eq!(Location::parse("m[5]", Some(&layout)).unwrap().slot(), entry(word(5)));
}

#[test]
fn vypers_mapping_has_a_spelling_and_each_shape_of_its_layout_is_read() {
    let slot = "0x8ade3d8e262c6c2e7d43e2ca93f56008658d9522f6d56fc8d71b574a841d756f";
    let scratch =
        index_of(9, &[json!({"block": 1, "address": hex(0xCC), "storage": {slot: "0x2a"}})]);
    let get = |flags: String| scratch.json(&format!("get db {} {flags}", hex(0xCC))).remove(0);
    assert_eq!(get(format!("--slot vyper:0[{}]", hex(0xAA)))["value"], word(42).to_string());
    let variable = json!({"type": "HashMap[address, uint256]", "slot": 0, "location": "storage"});
    let layout = json!({"storage_layout": {"balanceOf": variable}, "code_layout": {}});
    for file in [json!({"balanceOf": variable}), json!({"V.vy": {"layout": layout}}), layout] {
        scratch.write("layout.json", file.to_string());
        assert_eq!(
            get(format!("--layout layout.json --slot balanceOf[{}]", hex(0xAA)))["decoded"],
            "42"
        );
    }
}

#[test]
#[ignore = "needs vyper"]
fn a_name_reads_what_vypers_own_code_stored() {
    let (scratch, source) = (Scratch::new(), repository("tests/contracts/vyper"));
    let compile = |format: &str| {
        scratch.shell(&format!("vyper -p {source:?} -f {format} {source:?}/store.vy")).ok()
    };
    let constructor = hex::decode(compile("bytecode").trim()).unwrap();
    let deployment =
        TxEnv::builder().create().data(constructor.into()).gas_limit(9_000_000).build_fill();
    let deployed =
        Context::mainnet().with_db(EmptyDB::new()).build_mainnet().transact(deployment).unwrap();
    let (db, mut genesis) = (scratch.db(), Block::base_state(0));
    for (slot, value) in &deployed.state[&deployed.result.created_address().unwrap()].storage {
        genesis.account(address(0xCC)).storage((*slot).into(), value.present_value.into());
    }
    db.apply(&genesis).unwrap();

    let (layout, snapshot): (Layout, _) =
        (compile("layout").parse().unwrap(), db.snapshot().unwrap());
    let (owner, raw) = (format!("{:#042x}", 0x1234), |number| word(number).to_string());
    for (path, value) in [
        ("owned.owner", Some(&*owner)),
        ("small", Some("200")),
        ("negative", Some("-300")),
        ("tag", Some("0xdeadbeef")),
        ("flag_set", Some("true")),
        ("notice", Some("a text that is longer than the thirty-two bytes of a slot")),
        ("data", Some("0x00ff00")),
        ("grid[1][2]", Some("9")),
        ("rows.length", Some("2")),
        ("rows[1][1]", Some("6")),
        ("rows[0][1]", None),
        ("points[1]+1", Some(&raw(4))),
        (&format!("by_name[{owner}]['key']+1"), Some(&raw(8))),
        ("by_tag[0x12345678][1]+1", Some(&raw(12))),
        ("by_number[-2]", Some("text")),
    ] {
        let location = Location::parse(path, Some(&layout)).unwrap();
        let variable = snapshot.variable(address(0xCC), &location, 0).unwrap();
        assert_eq!(variable.decoded.as_deref(), value, "{path}");
    }
}
