//! `--every`, `--csv`, and tables.

use blockseek::Block;
use serde_json::{Value, json};

use super::spelt;
use crate::support::cli::Run;
use crate::support::{Scratch, address, hex, token_sample, wei};

fn rows(csv: &str) -> Vec<Vec<String>> {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(csv.as_bytes());
    reader.records().map(|row| row.unwrap().iter().map(String::from).collect()).collect()
}

/// A block at each of these times, whose number is the balance of `0x01…`.
fn timed(times: &[&str]) -> Scratch {
    let scratch = Scratch::new();
    for (number, time) in (0..).zip(times) {
        let block = if number == 0 { Block::base_state(0) } else { Block::new(number) };
        let mut block =
            block.timestamp(time.parse::<jiff::Timestamp>().unwrap().as_second() as u64);
        block.account(address(1)).balance(wei(number));
        scratch.db().apply(&block).unwrap();
    }
    scratch
}

#[test]
fn a_period_ends_with_its_last_second_in_its_zone() {
    let scratch = timed(&[
        "1970-01-01T00:00Z",
        "2023-12-31T22:59:59Z",
        "2023-12-31T23:00Z",
        "2023-12-31T23:59:59Z",
        "2024-01-01T00:00Z",
        "2024-03-31T21:59:59Z",
        "2024-03-31T22:00Z",
        "2024-04-02T00:00Z",
    ]);
    let points = |options: &str| {
        let lines = scratch.json(&format!("history db {} --every {options}", hex(1)));
        assert!(
            lines.iter().all(|line| line["balance"].as_str() == Some(&line["block"].to_string()))
        );
        let mark = |line: &Value| if line["partial"] == true { "?" } else { "" };
        let point = |it: &Value| {
            format!("{}={}{}", it["date"].as_str().unwrap_or(""), it["block"], mark(it))
        };
        Vec::from_iter(lines.iter().map(point)).join(" ")
    };
    assert_eq!(points("year"), "2023-12-31=3 2024-12-31=7?");
    assert_eq!(
        points("month"),
        "2023-12-31=3 2024-01-31=4 2024-02-29=4 2024-03-31=6 2024-04-30=7?"
    );
    // Berlin is an hour ahead in winter, and two from the morning of 31 March.
    assert_eq!(
        points("month --zone Europe/Berlin --to 2024-04-01"),
        "2023-12-31=1 2024-01-31=4 2024-02-29=4 2024-03-31=5 2024-04-30=6?"
    );
    assert_eq!(points("month --zone europe/berlin --from 2024-01-01 --limit 1"), "2024-01-31=4");
    assert_eq!(points("week --limit 2"), "2023-12-31=3 2024-01-07=4");
    assert_eq!(points("day --reverse --limit 3"), "2024-04-02=7? 2024-04-01=6 2024-03-31=6");
    assert_eq!(points("year --to 2"), "2023-12-31=2?");
    assert_eq!(points("3 --from 1"), "=1 =4 =7");
    for (options, cause) in
        [("0", "number of blocks"), ("hour", "day, week"), ("day --zone Mars", "not a time zone")]
    {
        scratch.run(&format!("history db {} --every {options}", hex(1))).fails(2, &[cause]);
    }
}

#[test]
fn days_need_timestamps() {
    let scratch = Scratch::new();
    scratch.db().apply(&Block::new(9).empty_from(1)).unwrap();
    scratch.run(&format!("history db {} --every day --csv", hex(1))).fails(1, &["time of block"]);
    assert_eq!(scratch.json(&format!("history db {} --every 4", hex(1))).len(), 3);
}

const LISTINGS: [&str; 15] = [
    "history db HOLDER",
    "history db HOLDER --values",
    "history db HOLDER --every month",
    "history db HOLDER --token TOKEN",
    "history db HOLDER --token TOKEN --every week",
    "history db TOKEN --slot 0[HOLDER] --values",
    "history db TOKEN --slot notice --layout layout.json --every 5",
    "call db TOKEN config()(address,uint32,bool,int16,bytes4,uint256) --history",
    "changes db 0 --to latest",
    "changes db 0 --to latest --storage",
    "find db balance>=0",
    "label db --list",
    "index list db",
    "stat db --gaps",
    "stat db --doubts",
];

#[test]
fn every_listing_is_the_same_as_csv_and_fits_80_columns() {
    let (scratch, db) = token_sample();
    let mut block = Block::new(11).timestamp(1_712_100_000);
    block.account(address(0xAA)).balance_from(wei(1), wei(u64::MAX).pow(wei(2)));
    db.apply(&block).unwrap();
    let label = json!({"name": "漢字".repeat(40), "note": "\u{1b}[2J ".repeat(30)}).to_string();
    db.put_label(address(0xAA), label.parse().unwrap()).unwrap();
    scratch.run("index create db rich balance").ok();
    for listing in LISTINGS.map(spelt) {
        let (lines, csv) =
            (scratch.json(&listing), rows(&scratch.run(&format!("{listing} --csv")).ok()));
        assert_eq!(csv.len(), 1 + lines.len(), "{listing}");
        for (line, row) in lines.iter().zip(&csv[1..]) {
            let shared = csv[0]
                .iter()
                .zip(row)
                .filter(|(name, _)| line[name].is_string() || line[name].is_u64());
            let compared = shared.inspect(|(name, cell)| {
                assert_eq!(line[name].to_string().trim_matches('"'), *cell, "{listing}: {name}")
            });
            assert!(compared.count() > 0, "{listing}");
        }
        let table = Run::of(scratch.command(&listing).env("COLUMNS", "80"), b"").ok();
        let width = |line: &str| {
            line.chars().map(|sign| 1 + usize::from(sign >= '\u{3000}')).sum::<usize>()
        };
        assert!(
            table.lines().all(|line| width(line) <= 80) && !table.contains('\u{1b}'),
            "{listing}:\n{table}"
        );
        scratch.run(&format!("--json {listing} --csv")).fails(2, &["not both"]);
    }
    let table = scratch.run(&spelt("history db HOLDER --values")).ok();
    assert!(
        table.contains("340282366920938463426.481119284349108225")
            && table.contains("2024-01-12T12:00:00Z")
    );
}

#[test]
fn text_that_looks_like_a_formula_stays_text() {
    let (scratch, db) = token_sample();
    let mut block = Block::new(11);
    let mut notice = [0; 32];
    notice[..8].copy_from_slice(b"=1+1,\"x\n");
    notice[31] = 16;
    block.account(address(0xCC)).storage(crate::support::word(5), notice.into());
    db.apply(&block).unwrap();
    for (command, cell) in [
        ("history db TOKEN --slot notice --layout layout.json --values", "'=1+1,\"x\n"),
        ("call db TOKEN notice()(string) --history", "'=1+1,\"x\n"),
        ("history db TOKEN --slot config.drift --layout layout.json --values", "-7"),
    ] {
        let csv = rows(&scratch.run(&spelt(&format!("{command} --csv"))).ok());
        assert!(csv.last().unwrap().contains(&cell.into()), "{csv:?}");
    }
}
