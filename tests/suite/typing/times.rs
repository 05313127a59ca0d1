//! Times at the ends of ranges, and ranges that begin before the index.

use blockseek::{Block, Error};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::{Scratch, address, assert_mentions, cases, hex, sample};

proptest! {
    #![proptest_config(cases(24))]

    /// Blocks may share a second, or lack a timestamp.
    #[test]
    fn a_time_finds_the_true_block_or_none(steps in prop::collection::vec((0..3u64, prop::bool::weighted(0.85)), 1..9)) {
        let (scratch, mut times) = (Scratch::new(), Vec::new());
        let db = scratch.db();
        for (number, (step, is_known)) in (10..).zip(&steps) {
            let time = times.last().map_or(2, |(_, time)| time + step);
            let mut block = Block::new(number);
            block.account(address(1)).nonce(number);
            if *is_known {
                block = block.timestamp(time);
            }
            db.apply(&block).unwrap();
            times.push((number, time));
        }
        let (snapshot, is_whole) = (db.snapshot().unwrap(), steps.iter().all(|(_, is_known)| *is_known));
        for moment in 0..22 {
            let first = times.iter().find(|(_, time)| *time >= moment).map(|(block, _)| *block);
            let last = times.iter().rfind(|(_, time)| *time <= moment).map(|(block, _)| *block);
            let is_covered = times.iter().any(|(_, time)| *time >= moment);
            for (found, truth) in [
                (snapshot.first_block_since(moment), first.or(snapshot.head().map(|head| head + 1))),
                (snapshot.last_block_until(moment), last),
                (snapshot.block_at_time(moment), last.filter(|_| is_covered)),
            ] {
                match found {
                    Err(Error::Unknown { .. }) => prop_assert!(!is_whole || truth.is_none()),
                    found => prop_assert_eq!(Some(found.unwrap()), truth),
                }
            }
        }
    }
}

/// The sample's block N is N hours into 2024.
#[test]
fn a_time_starts_a_range_after_it_and_ends_one_before() {
    let ((scratch, _db), miner, phoenix) = (sample(), hex(0xBB), hex(0xDD));
    for (timed, numbered) in [
        ("--from 2024-01-02T00:30 --to 2024-01-02T05:30", "--from 25 --to 29"),
        ("--from 2024/01/02 --to 2099-01-01", "--from 24"),
        ("--from 2024-01-02T00:00:00.5Z", "--from 25"),
        ("--from 1960-01-01 --to 3", "--to 3"),
        ("--from 2024-01-02T00:10 --to 2024-01-02T00:20", "--from 500"),
        ("--from 2098-01-01 --to 2099-01-01", "--from 500"),
    ] {
        let expected = scratch.json(&format!("history db {miner} {numbered}"));
        assert_eq!(scratch.json(&format!("history db {miner} {timed}")), expected, "{timed}");
    }
    let changes = |range: &str| scratch.json(&format!("changes db {range}"));
    assert_eq!(changes("2024-01-02T00:30 --to 2099-01-01"), changes("25 --to 100"));
    assert_eq!(changes("2020-01-01 --to 2024-01-01T02:30"), changes("0 --to 2"));
    assert!(changes("2024-01-02T00:10 --to 2024-01-02T00:20").is_empty());
    assert!(changes("2099-01-01 --to latest").is_empty());
    assert_eq!(changes("2024-01-02T00:30"), changes("24"));

    for (time, back, block) in [
        ("2024-01-01T20:00", false, json!(20)),
        ("2024-01-01T20:01", false, json!(45)),
        ("2024-01-01T20:01", true, json!(20)),
        ("2020-01-01", false, json!(20)),
        ("2099-01-01", true, json!(70)),
        ("2099-01-01", false, Value::Null),
    ] {
        let found =
            scratch.json(&format!("seek db {phoenix} {time} {}", if back { "--back" } else { "" }));
        assert_eq!(found[0]["block"], block, "{time}");
        let line = json!({"q": "seek", "address": phoenix, "block": time, "back": back});
        assert_eq!(scratch.both(&["batch", "db"], &line.to_string()).0, format!("{}\n", found[0]));
    }

    for command in
        ["get db {} --at 2099-01-01", "export db - --at 2099-01-01", "prune db 2099-01-01"]
    {
        scratch.run(&command.replace("{}", &miner)).fails(1, &["after the last timestamp"]);
    }
    scratch.run("changes db 2024-01-02T00:20 --to 2024-01-02T00:10").fails(2, &["after its end"]);
    assert_eq!(scratch.json("unwind db 2099-01-01")[0]["head"], 100);
    assert_eq!(scratch.json("prune db 2020-01-01")[0]["oldest_block"], 0);
    assert_eq!(scratch.json("prune db 2024-01-02T00:30")[0]["oldest_block"], 24);
}

#[test]
fn a_query_names_blocks_as_commands_do() {
    let (scratch, db) = sample();
    let hash = db.snapshot().unwrap().header(70).unwrap().hash.unwrap();
    let find = |query: &str| scratch.both(&["find", "db", query, "--json"], "").0;
    assert_ne!(find("created >= 70"), find("created >= 71"));
    for (named, numbered) in [
        ("changed in 2024-01-03T21:30..2024-01-03T22:30", "changed in 70..70"),
        ("changed in '2024-01-03 22:01'..2099-01-01", "changed in 71..100"),
        ("changed in 2024/01/04..2024/01/04", "changed in 72..72"),
        ("changed in earliest..latest", "changed in 0..100"),
        ("created >= 2024-01-03T22:00Z", "created >= 70"),
        ("created >= 2024-01-03T22:01", "created >= 71"),
        ("created > 2024-01-03T21:59", "created >= 70"),
        ("created < 2024-01-03T22:01", "created <= 70"),
        ("created <= 2024-01-03T21:59", "created < 70"),
        (&format!("created = {hash}"), "created = 70"),
    ] {
        assert_eq!(find(named), find(numbered), "{named}");
    }
    scratch.run("find db created>soon").fails(2, &["a block is", "column 9"]);
}

#[test]
fn a_history_that_begins_before_the_index_says_so() {
    let ((scratch, _db), miner) = (sample(), hex(0xBB));
    scratch.write("late.csv", format!("block,address,nonce\n30,{miner},1\n40,{miner},2\n"));
    scratch
        .shell(
            "blockseek ingest bare late.csv; blockseek export db state.jsonl --at 30
            blockseek ingest based --state state.jsonl --state-block 30
            blockseek backup db pruned; blockseek prune pruned 30",
        )
        .ok();
    let seek = json!({"q": "seek", "address": miner, "block": "earliest"});
    for (db, cause) in [("bare", "begins at"), ("based", "base state at"), ("pruned", "is pruned")]
    {
        for command in ["history {}", "history {} --count --json", "seek {} earliest"] {
            let remarks = scratch.remarks(&command.replace("{}", &format!("{db} {miner}")));
            assert_mentions(remarks, &[cause, "block 30", "earlier changes"]);
        }
        assert_eq!(scratch.both(&["batch", db], &format!("{seek}\n{seek}")).1.lines().count(), 1);
        assert_eq!(scratch.remarks(&format!("history {db} {miner} --from 31")), "");
    }
    for (command, is_cut) in [
        (format!("history db {miner}"), false),
        (format!("history bare {miner} --from 30"), false),
        (format!("history based {miner} --from 30"), true),
        (format!("history bare {miner} --reverse --limit 2"), false),
        (format!("history bare {miner} --reverse --limit 3"), true),
        (format!("seek bare {miner} 35 --back"), false),
        (format!("seek bare {miner} 35 --back --op D"), true),
        (format!("seek based {miner} 30 --back"), true),
        (format!("seek pruned {miner} 2020-01-01"), true),
        ("changes pruned 2020-01-01 --to 31".into(), true),
        ("find based created=30".into(), true),
    ] {
        assert_eq!(scratch.remarks(&command).contains("earlier changes"), is_cut, "{command}");
    }
}
