//! Bare dates, the ends of days, months and quarters, and time zones.

use serde_json::{Value, json};

use crate::support::{Scratch, assert_mentions, hex};

/// The time of each block from 1 on. In block N, the balance and the nonce of `aa` become N.
const TIMES: [&str; 8] = [
    "2023-12-31T23:59:59Z",
    "2024-01-01T00:00:00Z",
    "2024-01-31T15:00:00Z",
    "2024-01-31T23:30:00Z",
    "2024-02-01T00:00:00Z",
    "2024-03-31T23:59:59Z",
    "2024-04-01T00:00:00Z",
    "2024-07-01T00:00:00Z",
];

fn index() -> Scratch {
    let (scratch, mut lines) = (Scratch::new(), String::new());
    for (time, block) in TIMES.iter().zip(1..) {
        let timestamp = time.parse::<jiff::Timestamp>().unwrap().as_second();
        let account =
            json!({"block": block, "address": hex(0xAA), "balance": block, "nonce": block});
        lines += &format!("{}\n{account}\n", json!({"block": block, "timestamp": timestamp}));
    }
    scratch.write("chain.jsonl", lines);
    scratch.run("ingest db chain.jsonl").ok();
    scratch
}

fn column(rows: Vec<Value>, name: &str) -> Vec<u64> {
    rows.iter().map(|row| row[name].as_u64().unwrap()).collect()
}

#[test]
fn a_period_and_the_end_of_a_day_cover_just_their_own_blocks() {
    let (scratch, holder) = (index(), hex(0xAA));
    for (time, block) in [
        ("2024-01-31", 2),
        ("2024-01-31T24:00", 4),
        ("2024/01/31T24:00:00", 4),
        ("2024-01", 4),
        ("2024-Q1", 6),
        ("2023-q4", 1),
        ("2024-01 --zone Europe/Berlin", 3),
        ("2024-01-31T24:00 --zone America/New_York", 5),
        ("2024-01-31T16:00 --zone Europe/Berlin", 3),
        ("2024-01-31T14:00Z --zone America/New_York", 2),
    ] {
        assert_eq!(
            scratch.json(&format!("get db {holder} --at {time}"))[0]["nonce"],
            block,
            "{time}"
        );
    }
    for (range, blocks) in [
        ("--from 2024-01 --to 2024-01", vec![2, 3, 4]),
        ("--from 2024-Q1 --to 2024-Q1", vec![2, 3, 4, 5, 6]),
        ("--from 2024-01-31T24:00 --to 2024-Q2", vec![5, 6, 7]),
        ("--from 2024-01 --to 2024-01 --zone Europe/Berlin", vec![1, 2, 3]),
        ("--every quarter --to 2024-Q1", vec![1, 6]),
    ] {
        let rows = scratch.json(&format!("history db {holder} {range}"));
        assert_eq!(column(rows, "block"), blocks, "{range}");
    }
    assert_eq!(column(scratch.json("changes db 2024-01"), "block"), [2, 3, 4]);
    let count = |query: &str| scratch.both(&["find", "db", query, "--json"], "").0.lines().count();
    assert_eq!(["changed in 2024-Q2", "changed in 2024-05"].map(count), [1, 0]);
    for wrong in ["2024-13", "2024-Q5", "2024-02-30T24:00", "2024-01-31T24:01"] {
        scratch.run(&format!("get db {holder} --at {wrong}")).fails(2, &["2024-Q1"]);
    }
}

#[test]
fn every_command_reads_a_time_in_the_zone_given() {
    let (scratch, holder) = (index(), hex(0xAA));
    let line = json!({"q": "get", "address": holder, "block": "TIME"});
    for command in [
        format!("get copy {holder} --at TIME"),
        format!("history copy {holder} --to TIME"),
        format!("seek copy {holder} TIME --back"),
        "changes copy TIME".into(),
        "find copy nonce=4 --at TIME".into(),
        "find copy 'changed in TIME..2024-01-31T23:50Z'".into(),
        "export copy - --at TIME".into(),
        format!("batch copy <<<'{line}'"),
        "unwind copy TIME".into(),
        "prune copy TIME".into(),
    ] {
        let output = |time: &str, zone: &str| {
            let command = command.replace("TIME", time);
            scratch.shell(&format!("rm -rf copy; cp -r db copy; blockseek {command} {zone}")).ok()
        };
        let zoned = output("2024-01-31T23:45", "--zone Europe/Berlin");
        assert_eq!(zoned, output("2024-01-31T22:45Z", ""), "{command}");
        assert_ne!(zoned, output("2024-01-31T23:45", ""), "{command}");
    }
    scratch.run(&format!("get db {holder} --zone Berlin")).fails(2, &["not a time zone"]);
}

#[test]
fn a_bare_date_that_leaves_out_blocks_of_its_day_gets_a_note() {
    let (scratch, holder) = (index(), hex(0xAA));
    let note = ["2024-01-31 means the start of that day", "block 4", "write 2024-01-31T24:00"];
    for command in [
        format!("get db {holder} --at DATE"),
        format!("history db {holder} --from 2 --to DATE"),
        format!("seek db {holder} DATE --back"),
        "changes db 2 --to DATE".into(),
        "find db nonce>0 --at DATE".into(),
        "find db created<=DATE".into(),
        "export db - --at DATE".into(),
    ] {
        assert_mentions(scratch.remarks(&command.replace("DATE", "2024-01-31")), &note);
        for exact in ["2024-01-30", "2024-02-01", "2024-01-31T00:00", "2024-01-31T24:00"] {
            assert!(
                !scratch.remarks(&command.replace("DATE", exact)).contains("start of that day")
            );
        }
    }
    assert_eq!(scratch.remarks(&format!("history db {holder} --from 2024-01-31")), "");
    let line = json!({"q": "get", "address": holder, "block": "2024-01-31"});
    let remarks = scratch.both(&["batch", "db"], &format!("{line}\n{line}")).1;
    assert_mentions(&remarks, &note);
    assert_eq!(remarks.lines().count(), 1);
}
