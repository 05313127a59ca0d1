//! The commands' output, spellings and exit statuses.

use serde_json::{Value, json};

use crate::support::cli::Run;
use crate::support::{Scratch, answers, assert_mentions, hex, repository, sample, word};

const EMPTY_CODE: &str = "0xc5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470";

#[test]
fn the_sample_matches_what_its_generator_expects() {
    let (_scratch, db) = sample();
    answers::assert_matches(&db.snapshot().unwrap(), &repository("testdata/expected.jsonl"), 100);
}

#[test]
fn json_has_the_documented_shapes() {
    let ((scratch, _db), phoenix) = (sample(), hex(0xDD));
    assert_eq!(
        scratch.run(&format!("seek db {phoenix} 21 --json")).ok(),
        "{\"block\":45,\"op\":\"D\"}\n"
    );
    assert_eq!(scratch.json(&format!("seek db {phoenix} 71")), [Value::Null]);
    assert_eq!(
        scratch.json(&format!("seek db {phoenix} latest --back --op D")),
        [json!({"block": 45, "op": "D"})]
    );
    assert_eq!(
        scratch.json(&format!("seek db {phoenix} earliest --slot 70")),
        [json!({"block": 70, "op": "C"})]
    );
    assert_eq!(
        scratch.json(&format!("history db {phoenix} --reverse --limit 2")),
        [json!({"block": 70, "op": "C"}), json!({"block": 45, "op": "D"})]
    );
    assert_eq!(
        scratch.json(&format!("history db {phoenix} --from 20 --to 45 --count")),
        [json!({"count": 2})]
    );
    assert_eq!(
        scratch.json(&format!("history db {phoenix} --slot 0x14 --values"))[0],
        json!({"block": 20, "op": "C", "value": word(20).to_string(), "uncertain": [], "timestamp": 1704139200, "transaction": 0, "transaction_hash": null})
    );
    assert!(scratch.json(&format!("history db {phoenix} --from 500 --to latest")).is_empty());
    let absent = json!({"exists": false, "balance": "0", "nonce": 0, "code_hash": EMPTY_CODE, "uncertain": []});
    assert_eq!(scratch.json(&format!("get db {phoenix} --at 45"))[0], absent);
    let deletion = scratch
        .json("changes db 45")
        .into_iter()
        .find(|change| change["address"] == phoenix)
        .unwrap();
    assert_eq!(
        (&deletion["op"], &deletion["before"]["nonce"], &deletion["after"]),
        (&json!("D"), &json!(1), &absent)
    );
    let stat = &scratch.json("stat db")[0];
    assert_eq!(
        (&stat["first_block"], &stat["head"], &stat["accounts"], &stat["gaps"]),
        (&json!(0), &json!(100), &json!(12), &json!(0))
    );
    let bars = scratch.json(&format!("history db {phoenix} --plot"));
    assert_eq!(
        bars.iter().filter(|bar| bar["count"] == 1).map(|bar| &bar["from"]).collect::<Vec<_>>(),
        [20, 44, 70]
    );
}

#[test]
fn people_get_ether_beside_wei() {
    let (scratch, _db) = sample();
    assert_mentions(
        scratch.run(&format!("get db {} --at 0", hex(0xAA))).ok(),
        &["10000000000000000000000 wei (10000 ether)"],
    );
    assert_mentions(
        scratch.run(&format!("history db {} --plot", hex(0xDD))).ok(),
        &["█", "3 changes; each bar is 2 blocks"],
    );
}

#[test]
fn addresses_and_blocks_have_many_spellings() {
    let (scratch, db) = sample();
    let hash = db.snapshot().unwrap().header(26).unwrap().hash.unwrap().to_string();
    let expected = scratch.json(&format!("get db {} --at 26", hex(0xBB)));
    assert_ne!(expected, scratch.json(&format!("get db {} --at 24", hex(0xBB))));
    for at in
        ["2_6", "0x1A", &hash, "2024-01-02T02:00", "2024-01-02T02:59:59Z", "2024-01-02T04:30+02:00"]
    {
        assert_eq!(
            scratch.json(&format!("get db {} --at {at}", "Bb".repeat(20))),
            expected,
            "{at}"
        );
    }
    assert_eq!(
        scratch.json(&format!("get db {} --at 2024-01-02", hex(0xBB))),
        scratch.json(&format!("get db {} --at 24", hex(0xBB)))
    );
    scratch
        .run(&format!("get db {} --at 2023-12-31", hex(0xBB)))
        .fails(1, &["before the first timestamp"]);
    scratch
        .run(&format!("get db {} --at 2025-01-01", hex(0xBB)))
        .fails(1, &["after the last timestamp"]);
}

#[test]
fn failure_is_1_and_wrong_usage_2() {
    let ((scratch, _db), account) = (sample(), hex(1));
    scratch.run(&format!("get db {account} --at 101")).fails(1, &["0 to 100"]);
    scratch.run("prune db 30").ok();
    for command in [
        format!("get db {account} --at 29"),
        format!("seek db {account} 29"),
        format!("history db {account} --from 0"),
        "changes db 29".into(),
        "unwind db 29".into(),
    ] {
        scratch.run(&command).fails(1, &["30 to 100"]);
    }
    for command in [
        "get db 0x1234".into(),
        format!("get db {account} --at soon"),
        format!("seek db {account} 5 --op X"),
        format!("history db {account} --values --count"),
        "changes db 50 --to 40".into(),
        "find db balance".into(),
        "ingest db --state-block 1".into(),
    ] {
        scratch.run(&command).fails(2, &["error"]);
    }
}

#[test]
fn a_mistyped_path_creates_nothing() {
    let (scratch, account) = (Scratch::new(), hex(1));
    for command in [
        "stat nowhere",
        "verify nowhere",
        "changes nowhere 1",
        "batch nowhere",
        "unwind nowhere 1",
        "prune nowhere 1",
        "backup nowhere copy",
        "export nowhere out",
        "serve nowhere",
        "find nowhere nonce=1",
        "index list nowhere",
        &format!("get nowhere {account}"),
        &format!("label nowhere --get {account}"),
        "ingest db nowhere",
        "label db nowhere",
    ] {
        scratch.run(command).fails(1, &["nowhere"]);
    }
    assert_eq!(std::fs::read_dir(scratch.path("")).unwrap().count(), 0);
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let (scratch, _db) = sample();
    for command in [
        "changes db 0 --to latest --json",
        "changes db 0 --to latest",
        "export db -",
        "export db - --format csv",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = scratch.command(command).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]), "{command}");
    }
}

#[test]
fn a_batch_answers_in_order_and_goes_on_after_errors() {
    let ((scratch, _db), phoenix) = (sample(), hex(0xDD));
    let lines = [
        json!({"q": "seek", "address": phoenix, "block": "0x15"}).to_string(),
        json!({"q": "get", "address": phoenix, "block": 101}).to_string(),
        "not json".into(),
        json!({"q": "get", "address": phoenix, "block": 20, "slot": 20}).to_string(),
        format!("\"{}\"", "x".repeat(20 << 20)),
        json!({"q": "seek", "address": phoenix, "block": 69, "back": true, "op": "C"}).to_string(),
        json!({"q": "get", "address": phoenix}).to_string(),
        json!({"q": "seek", "address": phoenix, "block": 71}).to_string(),
    ];
    let answers = Run::of(
        &mut scratch.command("batch db"),
        format!("\u{FEFF}{}", lines.join("\r\n")).as_bytes(),
    )
    .lines();
    assert_eq!(
        answers.iter().map(|answer| answer["error"].is_string()).collect::<Vec<_>>(),
        [false, true, true, false, true, false, false, false]
    );
    let values = [
        &answers[0]["block"],
        &answers[3]["value"],
        &answers[5]["block"],
        &answers[6]["nonce"],
        &answers[7],
    ];
    assert_eq!(
        values,
        [&json!(45), &json!(word(20).to_string()), &json!(20), &json!(1), &Value::Null]
    );
}

#[test]
fn a_label_cannot_command_the_terminal() {
    let (scratch, db) = sample();
    db.put_label(crate::support::address(1), "\"\\u001b[2J \u{9b}2J \u{202e}\"".parse().unwrap())
        .unwrap();
    for command in ["find db nonce>0", "label db --list"] {
        let shown = scratch.run(command).ok();
        assert!(
            !shown.contains(['\u{1b}', '\u{9b}', '\u{202e}']) && shown.contains("2J"),
            "{shown}"
        );
    }
    assert_eq!(
        scratch.json(&format!("label db --get {}", hex(1)))[0]["label"],
        "\u{1b}[2J \u{9b}2J \u{202e}"
    );
}
