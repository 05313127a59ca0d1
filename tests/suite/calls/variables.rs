//! Slots by key and by name, against what solc's code stored.

use serde_json::{Value, json};

use super::spelt;
use crate::support::{hex, token_sample};

#[test]
fn a_name_reads_what_the_contracts_own_getter_does() {
    let (scratch, _db) = token_sample();
    for (name, getter, place) in [
        ("balances[FRIEND] --at 7", "balanceOf(address)(uint256) FRIEND --at 7", 0),
        ("allowance[HOLDER][FRIEND]", "allowance(address,address)(uint256) HOLDER FRIEND", 0),
        ("notice", "notice()(string)", 0),
        ("marks[1]", "marks(uint256)(uint64) 1", 0),
        ("scores[\"best\"][1]", "scores(string,uint256)(int128) best 1", 0),
    ]
    .into_iter()
    .map(|(name, getter, place)| (name.to_owned(), getter, place))
    .chain(["owner", "fee", "paused", "drift", "tag", "cap"].into_iter().zip(0..).map(
        |(member, place)| {
            (
                format!("config.{member}"),
                "config()(address,uint32,bool,int16,bytes4,uint256)",
                place,
            )
        },
    )) {
        let found =
            scratch.json(&spelt(&format!("get db TOKEN --layout layout.json --slot {name}")));
        let expected =
            scratch.json(&spelt(&format!("call db TOKEN {getter}")))[0]["values"][place].clone();
        let expected = expected.as_str().map_or(expected.to_string(), String::from);
        assert!(
            found[0]["decoded"] == expected && expected != "0",
            "{name}: {found:?}, {expected}"
        );
    }
}

#[test]
fn a_slot_takes_keys_and_offsets_without_a_layout() {
    let (scratch, _db) = token_sample();
    let value =
        |slot: &str| scratch.json(&spelt(&format!("get db TOKEN --slot {slot}")))[0].clone();
    let word = |number: u128| json!({"value": format!("{number:#066x}"), "uncertain": []});
    assert_eq!(value("0[HOLDER]"), word(769_375_000));
    assert_eq!(value("1[HOLDER][FRIEND]"), word(5_000_000));
    assert_eq!(value("3+1"), word(10u128.pow(30)));
    assert_eq!(value("7['best']")["value"], format!("0x{:032x}{:032x}", -9i128, 0));
    assert_eq!(
        scratch.json(&spelt("seek db TOKEN 4 --slot 0[HOLDER]")),
        [json!({"block": 6, "op": "U"})]
    );
    let query = spelt(r#"{"q":"get","address":"TOKEN","slot":"0[HOLDER]"}"#);
    assert_eq!(
        scratch.shell(&format!("echo '{query}' | blockseek batch db")).lines(),
        [word(769_375_000)]
    );
}

#[test]
fn a_variable_has_only_its_own_changes() {
    let (scratch, _db) = token_sample();
    let changes = |name: &str| {
        let lines = scratch
            .json(&spelt(&format!("history db TOKEN --layout layout.json --values --slot {name}")));
        Value::from_iter(
            lines.iter().map(|line| json!([line["block"], line["op"], line["decoded"]])),
        )
    };
    assert_eq!(changes("config.owner"), json!([[2, "C", hex(0xAA)]]));
    assert_eq!(changes("config.paused"), json!([[9, "C", "true"]]));
    assert_eq!(changes("marks.length --reverse"), json!([[10, "U", "2"], [7, "C", "1"]]));
    // The second has the length of the first, so the slot that holds that stays as it is.
    let notices = [
        "Each token will count twice from 15 March 2024.",
        "Each token has counted twice since 15 Mar 2024.",
    ];
    assert_eq!(changes("notice"), json!([[7, "C", notices[0]], [10, "U", notices[1]]]));
    let seek = "seek db TOKEN latest --back --layout layout.json --slot config.fee";
    assert_eq!(scratch.json(&spelt(seek)), [json!({"block": 2, "op": "C"})]);
    let count = "history db TOKEN --count --layout layout.json --slot config.fee";
    assert_eq!(scratch.run(&spelt(count)).ok(), "1\n");
}

#[test]
fn a_mistake_names_its_place_and_cause() {
    let (scratch, _db) = token_sample();
    for (slot, status, cause) in [
        ("balance[HOLDER]", 2, "there are balances, allowance"),
        ("balances", 2, "add a key"),
        ("balances[5]", 2, "key of type address"),
        ("balances[HOLDER", 2, "expected `]`"),
        ("config", 2, "owner, fee"),
        ("config.owner.x", 2, "no members"),
        ("scores[a][3]", 2, "has 3 elements"),
        ("3.owner", 2, "+1"),
        ("marks[2]", 1, "too short"),
    ] {
        let command = format!("get db TOKEN --layout layout.json --slot {slot}");
        scratch.run(&spelt(&command)).fails(status, &[cause]);
    }
    scratch.run(&spelt("get db TOKEN --slot notice")).fails(2, &["needs a layout"]);
}

#[test]
fn a_layout_is_found_in_what_solc_and_forge_write() {
    let (scratch, _db) = token_sample();
    let text = std::fs::read_to_string(scratch.path("layout.json")).unwrap();
    let (layout, bare) = (
        serde_json::from_str::<Value>(&text).unwrap(),
        json!({"storageLayout": {"storage": [], "types": null}}),
    );
    let utf16: Vec<u8> =
        "\u{FEFF}".encode_utf16().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    let files = [
        json!({"abi": [], "storageLayout": layout}),
        json!({"contracts": {"Token.sol": {"Token": {"storageLayout": layout}, "Proxy": bare}}}),
        json!({"contracts": {"Token.sol:Token": {"storage-layout": text}}}),
    ];
    let get = || scratch.run(&spelt("get db TOKEN --layout other.json --slot config.drift --json"));
    for file in files.map(|file| file.to_string().into_bytes()).into_iter().chain([utf16]) {
        scratch.write("other.json", file);
        assert_eq!(get().lines()[0]["decoded"], "-7");
    }
    let two = json!({"A": {"storageLayout": layout}, "B": {"storageLayout": layout}}).to_string();
    for (file, cause) in
        [(&*two, r#"["A", "B"]"#), ("{\"abi\":[]}", "no storage layout"), ("| Name |", "--json")]
    {
        scratch.write("other.json", file);
        get().fails(1, &["other.json", cause]);
    }
}
