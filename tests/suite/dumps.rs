//! Each format, and files as people save them, on data made here.

mod forks;
mod headers;
mod transactions;

use std::io::Write;
use std::path::PathBuf;

use blockseek::dump::Dump;
use blockseek::{Change, Field, LoadOptions, Op, U256};
use serde_json::{Value, json};

use crate::support::{
    Scratch, address, all, answers, assert_mentions, assert_sound, hex, ingest, repository, sample,
    wei, word,
};

pub fn chain_files() -> Vec<PathBuf> {
    let mut files: Vec<_> = std::fs::read_dir(repository("testdata/chain"))
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    files.sort();
    files
}

/// Saves the sample's CSV files again through `save`, and checks every answer.
fn assert_same_when_saved(what: &str, rename: bool, save: impl Fn(&str) -> Vec<u8>) {
    println!("{what}");
    let scratch = Scratch::new();
    for (number, path) in chain_files().iter().enumerate() {
        let (name, text) =
            (path.file_name().unwrap().to_str().unwrap(), std::fs::read_to_string(path).unwrap());
        match name.ends_with(".csv") {
            true if rename => scratch.write(&format!("in/decoded-{}", 500 + number), save(&text)),
            true => scratch.write(&format!("in/{name}"), save(&text)),
            false => scratch.write(&format!("in/{name}"), text),
        };
    }
    let db = scratch.db();
    ingest(&db, &[&scratch.path("in")]).unwrap();
    answers::assert_matches(&db.snapshot().unwrap(), &repository("testdata/expected.jsonl"), 100);
}

fn each_line(text: &str, edit: impl Fn(usize, Vec<&str>) -> String) -> Vec<u8> {
    text.lines()
        .enumerate()
        .map(|(number, line)| edit(number, line.split(',').collect()) + "\n")
        .collect::<String>()
        .into()
}

fn as_objects(text: &str) -> Vec<String> {
    let header: Vec<&str> = text.lines().next().unwrap().split(',').collect();
    let member = |(name, cell): (&&str, &str)| {
        if cell.starts_with("0x") {
            format!("\"{name}\":\"{cell}\"")
        } else {
            format!("\"{name}\": {cell}")
        }
    };
    text.lines()
        .skip(1)
        .map(|line| {
            format!(
                "{{{}}}",
                header.iter().zip(line.split(',')).map(member).collect::<Vec<_>>().join(",")
            )
        })
        .collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn text_is_read_however_it_was_saved() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    assert_same_when_saved("byte-order mark", false, |text| format!("\u{FEFF}{text}").into());
    assert_same_when_saved("UTF-16", false, |text| {
        utf16(&format!("\u{FEFF}{text}"), u16::to_be_bytes)
    });
    assert_same_when_saved("UTF-16 without a mark", false, |text| utf16(text, u16::to_le_bytes));
    assert_same_when_saved("CRLF and blank rows", false, |text| {
        text.replace('\n', "\r\n,,\r\n\r\n").into()
    });
    assert_same_when_saved("CR", false, |text| text.replace('\n', "\r").into());
    assert_same_when_saved("title and semicolons", false, |text| {
        format!("[Export] of the address, by block\n\n{}", text.replace(',', ";")).into()
    });
    assert_same_when_saved("tabs, no last newline", false, |text| {
        text.trim_end().replace(',', "\t").into()
    });
    assert_same_when_saved("headers", false, |text| {
        each_line(text, |line, cells| {
            if line == 0 {
                cells.join(" , ").replace('_', " ").to_uppercase()
            } else {
                cells.join(", ")
            }
        })
    });
    assert_same_when_saved("quotes and extra columns", false, |text| {
        each_line(text, |_, cells| format!("\"a, note\",\"{}\",", cells.join("\",\"")))
    });
    assert_same_when_saved("gzip in two members", false, |text| {
        [gzip(&text.as_bytes()[..30]), gzip(&text.as_bytes()[30..])].concat()
    });
    assert_same_when_saved("zstd", false, |text| zstd::encode_all(text.as_bytes(), 1).unwrap());
    assert_same_when_saved("JSON", false, |text| {
        format!("[\n{}\n]", as_objects(text).join(",\r\n")).into()
    });
    assert_same_when_saved("renamed, rows and columns reversed", true, |text| {
        let (header, rows) = text.split_once('\n').unwrap();
        each_line(
            &[header].into_iter().chain(rows.lines().rev()).collect::<Vec<_>>().join("\n"),
            |_, cells| cells.into_iter().rev().collect::<Vec<_>>().join(","),
        )
    });
    assert_same_when_saved("renamed JSON Lines", true, |text| as_objects(text).join("\n").into());
    assert_same_when_saved("renamed JSON, with an empty list", true, |text| {
        format!(
            "[{}]",
            as_objects(text)
                .iter()
                .filter(|row| !row.contains("timestamp"))
                .cloned()
                .collect::<Vec<_>>()
                .join(",")
        )
        .into()
    });
}

#[test]
fn litter_repeats_and_overlaps_count_for_nothing() {
    let scratch = Scratch::new();
    for litter in [
        ".DS_Store",
        "_SUCCESS",
        ".cryo/reports/run.json",
        "notes.txt",
        "network_1337__logs__00000001_to_00000050.csv",
    ] {
        scratch.write(&format!("more/{litter}"), "block_number,address,balance\nx");
    }
    scratch.write("more/notes.txt", "made on a Tuesday");
    let chunk = std::fs::read(repository(
        "testdata/chain/network_1337__nonce_diffs__00000001_to_00000050.csv",
    ))
    .unwrap();
    scratch.write("more/network_1337__nonce_diffs__again__00000001_to_00000050.csv", chunk);
    let (db, chain) = (scratch.db(), repository("testdata/chain"));
    let summary =
        ingest(&db, &[&chain, &scratch.path("more"), &chain, &scratch.write("_SUCCESS", "")])
            .unwrap();
    assert_eq!((summary.blocks, summary.warnings.len()), (101, 3));
    answers::assert_matches(&db.snapshot().unwrap(), &repository("testdata/expected.jsonl"), 100);
}

#[test]
fn an_index_is_extended_and_what_it_has_is_skipped() {
    let (scratch, db) = sample();
    db.unwind(30).unwrap();
    let counts = |summary: blockseek::Summary| (summary.blocks, summary.skipped_blocks);
    assert_eq!(counts(ingest(&db, &[&repository("testdata/chain")]).unwrap()), (70, 31));
    assert_eq!(counts(ingest(&db, &[&repository("testdata/chain")]).unwrap()), (0, 101));
    answers::assert_matches(
        &scratch.db().snapshot().unwrap(),
        &repository("testdata/expected.jsonl"),
        100,
    );
}

#[test]
fn a_field_that_is_not_tracked_is_unknown_after_the_base_state() {
    let scratch = Scratch::new();
    let db = scratch.db();
    let files = chain_files().into_iter().filter(|path| {
        ["balance", "genesis"].iter().any(|part| path.to_string_lossy().contains(part))
    });
    db.ingest(&files.fold(Dump::new(), Dump::path), &LoadOptions::new()).unwrap();
    let (snapshot, token) = (db.snapshot().unwrap(), address(0xCC));
    assert_eq!(
        (
            snapshot.account(token, 0).unwrap().nonce,
            snapshot.storage(token, word(0), 0).unwrap().value
        ),
        (Some(1), Some(word(1000)))
    );
    let later = snapshot.account(token, 1).unwrap();
    assert_eq!(
        (later.exists, later.balance, later.nonce, later.code_hash),
        (None, Some(U256::ZERO), None, None)
    );
    assert_eq!(snapshot.storage(token, word(0), 1).unwrap().value, None);
    assert_sound(&db);
}

/// One story in each trace format: 1 pays 2, which is new; contract 3 clears a slot and is destroyed.
fn state_diffs() -> [Value; 2] {
    let changed = |from: &str, to: &str| json!({"*": {"from": from, "to": to}});
    [
        json!([{"stateDiff": {
            hex(1): {"balance": changed("0x64", "0x5a"), "nonce": changed("0x0", "0x1"), "code": "=", "storage": {}},
            hex(2): {"balance": {"+": "0xa"}, "nonce": {"+": "0x0"}, "code": {"+": "0x"}, "storage": {}},
            hex(3): {"balance": "=", "nonce": "=", "code": "=", "storage": {word(1).to_string(): changed("0x7", "0x0")}},
            hex(9): {"balance": {"+": "0x0"}, "nonce": {"+": "0x0"}, "code": {"+": "0x"}, "storage": {}},
        }, "vmTrace": {"ops": [{"sub": "]}\\\""}]}}]),
        json!([{"stateDiff": {hex(3): {"balance": {"-": "0x0"}, "nonce": {"-": "0x1"}, "code": {"-": "0x60"}, "storage": {}}}}]),
    ]
}

fn prestates() -> [Value; 2] {
    let contract =
        |storage: Value| json!({"balance": "0x0", "nonce": 1, "code": "0x60", "storage": storage});
    [
        json!([{"txHash": "0x1", "result": {
            "pre": {hex(1): {"balance": "0x64"}, hex(3): contract(json!({word(1).to_string(): word(7).to_string()}))},
            "post": {hex(1): {"balance": "0x5a", "nonce": 1}, hex(2): {"balance": "0xa"}, hex(3): {}},
        }}]),
        json!([{"result": {"pre": {hex(3): contract(json!({}))}, "post": {}}}]),
    ]
}

const GENESIS: &str = r#"{"alloc": {
    "0101010101010101010101010101010101010101": {"balance": "100"},
    "0x0303030303030303030303030303030303030303": {"balance": "0x0", "nonce": "0x1", "code": "0x60", "storage": {"01": "07", "0x2": "10"}}}}"#;

fn assert_story(scratch: &Scratch, base: Dump) {
    let db = scratch.db();
    let summary =
        db.ingest(&base.path(scratch.path("in")), &LoadOptions::new().strict(true)).unwrap();
    assert_eq!((summary.blocks, summary.changes, summary.storage_changes), (3, 6, 4));
    let snapshot = db.snapshot().unwrap();
    let changes: Vec<_> = all(snapshot.changes(1..=2))
        .iter()
        .map(|change| {
            (
                change.block,
                change.address[0],
                change.op.letter(),
                change.after.balance.unwrap().to::<u64>(),
            )
        })
        .collect();
    assert_eq!(changes, [(1, 1, 'U', 90), (1, 2, 'C', 10), (1, 3, 'U', 0), (2, 3, 'D', 0)]);
    assert_eq!(
        [0, 1, 2].map(|block| snapshot.storage(address(3), word(2), block).unwrap().value.unwrap()),
        [16, 16, 0].map(word)
    );
}

#[test]
fn traces_are_read_in_every_wrapping() {
    for blocks in [state_diffs(), prestates()] {
        let reply = |result: &Value| json!({"jsonrpc": "2.0", "id": 1, "result": result});
        let exchange = |number: &str, result: &Value| json!({"response": reply(result), "request": {"params": [number, []]}});
        let wrappings = [
            vec![
                ("1.json", blocks[0].to_string()),
                ("block_0x2.json", format!("{:#}", reply(&blocks[1]))),
            ],
            vec![
                ("a.json", format!("{:#}", exchange("0x1", &blocks[0]))),
                ("99.json", exchange("0x2", &blocks[1]).to_string()),
            ],
            vec![(
                "all",
                format!(
                    "{{\"result\":{},\"block\":2}}\n\n{{\"block\":\"0x1\",\"result\":{}}}",
                    blocks[1], blocks[0]
                ),
            )],
        ];
        for files in wrappings {
            let scratch = Scratch::new();
            files.iter().for_each(|(name, text)| drop(scratch.write(&format!("in/{name}"), text)));
            assert_story(&scratch, Dump::new().genesis(scratch.write("genesis", GENESIS)));
        }
    }
}

#[test]
fn native_lines_native_csv_and_both_geth_dumps_tell_the_same_story() {
    let (one, two, three) = (hex(1), hex(2), hex(3));
    let lines = format!(
        r#"{{"block":2,"address":"{three}","deleted":true}}
        {{"block":1,"address":"{one}","balance":"90","nonce":1,"label":[1]}}
        {{"block":1,"address":"{two}","balance":10}}
        {{"storage":{{"0x1":"0x0"}},"block":1,"address":"{three}"}}"#
    );
    let csv = format!(
        "block,address,balance,nonce,slot,value,deleted\n1,{one},90,1,,,\n1,{two},0xa,,,,FALSE\n1,{three},,,1,0,\n2,{three},,,,,TRUE\n"
    );
    let accounts = [
        format!(
            r#"{{"balance":"100","nonce":0,"root":"0x56e81f171bcc55a6ff8345e692c0f86e5b48e01b996cadc001622fb5e363b421","address":"{one}"}}"#
        ),
        format!(
            r#"{{"balance":"0","nonce":1,"root":"0x12","code":"0x60","storage":{{"{}":"07","{}":"10"}},"address":"{three}"}}"#,
            word(1),
            word(2)
        ),
    ];
    let geth_lines = format!("{{\"root\":\"0x34\"}}\n{}\n", accounts.join("\n"));
    let geth_object = format!(
        r#"{{"root":"34","accounts":{{"{one}":{},"{three}":{}}}}}"#,
        accounts[0], accounts[1]
    );
    for (dump, state) in [(lines, geth_lines), (csv, geth_object)] {
        let scratch = Scratch::new();
        scratch.write("in/dump", dump);
        assert_story(&scratch, Dump::new().state(scratch.write("state", state), 0));
    }
}

#[test]
fn a_contract_larger_than_the_slot_buffer_keeps_every_slot() {
    let scratch = Scratch::new();
    let slots: Vec<String> =
        (1..=40_000).map(|slot| format!("\"{slot:x}\":\"{slot:x}\"")).collect();
    let state = scratch.write(
        "state",
        format!(
            r#"{{"balance":"1","root":"0x1","storage":{{{}}},"address":"{}"}}"#,
            slots.join(","),
            hex(1)
        ),
    );
    let db = scratch.db();
    db.ingest(&Dump::new().state(state, 9), &LoadOptions::new()).unwrap();
    assert!(
        all(db.snapshot().unwrap().slots(address(1), 9))
            .iter()
            .map(|(slot, value)| (*slot, value.value.unwrap()))
            .eq((1..=40_000).map(|n| (word(n), word(n))))
    );
}

#[test]
fn an_access_list_gives_values_after_and_ignores_reads() {
    let entry = |byte, balances: Value, storage: Value| json!({"address": hex(byte), "storageChanges": storage, "storageReads": [word(5).to_string()], "balanceChanges": balances, "nonceChanges": [], "codeChanges": []});
    let mut deployed = entry(4, json!([]), json!([]));
    (deployed["nonceChanges"], deployed["codeChanges"]) =
        (json!([{"index": "0x1", "value": "0x1"}]), json!([{"index": "0x1", "code": "0x61"}]));
    let undone = json!([{"key": word(1).to_string(), "changes": [{"index": "0x1", "value": word(8).to_string()}, {"index": "0x2", "value": word(7).to_string()}]}]);
    let list = json!([
        entry(
            1,
            json!([{"index": "0x10", "value": "0x2"}, {"index": "0x2", "value": "0x1"}]),
            json!([])
        ),
        entry(2, json!([]), json!([])),
        entry(3, json!([]), undone),
        deployed
    ]);
    let scratch = Scratch::new();
    let db = scratch.db();
    db.ingest(
        &Dump::new()
            .genesis(scratch.write("genesis", GENESIS))
            .path(scratch.write("1.json", json!({"result": list}).to_string())),
        &LoadOptions::new(),
    )
    .unwrap();
    let snapshot = db.snapshot().unwrap();
    assert_eq!(
        all(snapshot.changes(1..=1))
            .iter()
            .map(|change| (change.address[0], change.op))
            .collect::<Vec<_>>(),
        [(1, Op::Update), (4, Op::Create)]
    );
    assert_eq!(
        (snapshot.account(address(1), 1).unwrap().balance, snapshot.code(address(4), 1).unwrap()),
        (Some(wei(2)), &[0x61][..])
    );
}

#[test]
fn a_table_of_ops_builds_a_history_without_values() {
    let scratch = Scratch::new();
    let db = scratch.db();
    ingest(
        &db,
        &[&scratch.write(
            "ops.csv",
            format!("Address;Block;Op\n{0};900;D\n{0};7;u\n{0};7;U\n{0};4000000000;C\n", hex(1)),
        )],
    )
    .unwrap();
    let snapshot = db.snapshot().unwrap();
    assert_eq!(
        all(snapshot.history(address(1)).iter()),
        [
            Change::new(7, Op::Update),
            Change::new(900, Op::Delete),
            Change::new(4_000_000_000, Op::Create)
        ]
    );
    assert_eq!(snapshot.account(address(1), 900).unwrap(), blockseek::Account::default());
    assert_sound(&db);
}

#[test]
fn cryo_marks_new_and_destroyed_accounts_only_by_its_rows() {
    let scratch = Scratch::new();
    let file = |dataset: &str, suffix: &str, rows: &[(u8, &str, &str)]| {
        let rows: String = rows
            .iter()
            .map(|(byte, from, to)| format!("5,0,{},{from},{to}\n", hex(*byte)))
            .collect();
        scratch.write(
            &format!("in/x__{dataset}_diffs__5_to_5.csv"),
            format!(
                "block_number,transaction_index,address,from_value{suffix},to_value{suffix}\n{rows}"
            ),
        );
    };
    let delegation = format!("0xef0100{}", "11".repeat(20));
    file("balance", "_string", &[(1, "0", "9"), (3, "4", "4"), (7, "0", "9")]);
    file(
        "nonce",
        "",
        &[(1, "0", "0"), (2, "0", "1"), (3, "0", "1"), (4, "1", "0"), (5, "3", "4"), (6, "0", "1")],
    );
    file(
        "code",
        "",
        &[
            (2, "0x", "0x60"),
            (3, "0x", "0x60"),
            (4, "0x60", "0x"),
            (5, &delegation, "0x"),
            (6, "0x", &delegation),
        ],
    );
    let db = scratch.db();
    ingest(&db, &[&scratch.path("in")]).unwrap();
    let changes = all(db.snapshot().unwrap().changes(5..=5));
    assert_eq!(changes.iter().map(|change| change.op.letter()).collect::<String>(), "CCUDUUU");
    assert_eq!(
        changes.iter().map(|change| change.before.balance.map(|wei| wei.to())).collect::<Vec<_>>(),
        [Some(0), Some(0), Some(4), None, None, None, Some(0u8)]
    );
}

#[test]
fn xatu_bytes_are_read_in_the_order_that_they_show() {
    for is_little_endian in [true, false] {
        let bytes = |number| {
            alloy_primitives::B256::from(if is_little_endian {
                wei(number).to_le_bytes()
            } else {
                wei(number).to_be_bytes::<32>()
            })
        };
        let scratch = Scratch::new();
        let rows = format!(
            "block_number,transaction_index,address,from_value,to_value,meta_network_name\n50007,1,{0},{2},{3},mainnet\n50007,0,{0},{1},{2},mainnet\n",
            hex(1),
            bytes(0),
            bytes(256),
            bytes(513)
        );
        let db = scratch.db();
        ingest(&db, &[&scratch.write("canonical_execution_balance_diffs/1000/50000.csv", rows)])
            .unwrap();
        let (snapshot, status) = (db.snapshot().unwrap(), db.snapshot().unwrap().status().unwrap());
        assert_eq!(
            (status.first_block, status.head, status.chain_id, status.gaps),
            (Some(50_000), Some(50_999), Some(1), 0)
        );
        assert_eq!(snapshot.account(address(1), 50_999).unwrap().balance, Some(wei(513)));
    }
}

#[test]
fn a_gap_is_counted_listed_named_and_explained() {
    let scratch = Scratch::new();
    scratch.write(
        "gap.csv",
        format!(
            "block_number,address,from_value_string,to_value_string\n3,{0},1,2\n8,{0},5,6\n",
            hex(1)
        ),
    );
    scratch.run("ingest db gap.csv --strict").fails(1, &["gap at block 8", &hex(1)]);
    assert_mentions(scratch.run("ingest db gap.csv").ok(), &["1 gap", "rewards"]);
    let gap = json!({"block": 8, "address": hex(1), "field": "balance", "slot": null, "since": 3, "known": "2", "found": "5"});
    assert_eq!(scratch.json("stat db --gaps"), [gap]);
    let snapshot = scratch.db().snapshot().unwrap();
    let answers =
        [2, 3, 7, 8].map(|block| snapshot.account(address(1), block).unwrap()).map(|account| {
            (account.balance.unwrap().to::<u8>(), account.uncertain.contains(Field::Balance))
        });
    assert_eq!(answers, [(1, false), (2, true), (2, true), (6, false)]);
    assert_eq!(
        scratch.json(&format!("get db {} --at 7", hex(1)))[0]["uncertain"],
        json!(["balance"])
    );
}
