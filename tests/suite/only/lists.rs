//! Lists for `--only` as people make them, and what is said about the addresses that they lack.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;

use super::ingest_sample;
use crate::support::cli::Run;
use crate::support::{Scratch, assert_mentions, hex, repository};

#[test]
fn a_line_that_seems_meant_as_an_address_is_never_dropped_in_silence() {
    let (scratch, first, second) = (Scratch::new(), hex(0xAA), hex(0xBB));
    let lines = [
        ("treasury.eth".into(), "ENS name"),
        ("1.23457E+39".into(), "spreadsheet"),
        (format!("#1 hot wallet,{second}"), "comment"),
        (second.replacen('0', "O", 1), "wrong character"),
        (second.replacen('x', "×", 1).replacen('b', "", 1), "40 hex"),
        (second[..12].into(), "40 hex digits"),
        (format!("{}…{}", &second[..6], &second[38..]), "40 hex digits"),
        (format!("Payroll,{} {}", &second[..22], &second[22..]), "40 hex digits"),
    ];
    for (place, (line, why)) in lines.iter().enumerate() {
        scratch.write("list.txt", format!("{first}\n{line}\n"));
        let expected = ["list.txt, line 2", why];
        ingest_sample(&scratch, "strict", "--only list.txt --strict").fails(1, &expected);
        let run = ingest_sample(&scratch, &format!("db{place}"), "--only list.txt");
        assert_mentions(&run.stderr, &expected);
        if run.status == Some(0) {
            assert_mentions(run.stderr, &["warning: list.txt", "Keeping only 1 address."]);
        }
    }
    assert!(!scratch.path("strict").exists());

    scratch.write("list.txt", format!("Wallets\n{first}\nask accounting\n"));
    let run = ingest_sample(&scratch, "db", "--only list.txt --strict");
    assert_mentions(&run.stderr, &["line 3: it has no address"]);
    run.ok();
}

#[test]
fn a_list_is_read_in_any_encoding_and_without_what_cannot_be_seen() {
    let (scratch, first, second) = (Scratch::new(), hex(0xAA), hex(0xBB));
    let plain = format!("name,address,ens,wei\nx,{first},x.eth,1e39\ny,{second},,0x12\n");
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(plain.as_bytes()).unwrap();
    let lists = [
        gzip.finish().unwrap(),
        zstd::encode_all(plain.as_bytes(), 1).unwrap(),
        plain.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [b"Caf\xE9;", first.as_bytes(), b"\xA0\r\n\x80 fund;", second.as_bytes()].concat(),
        format!("{first}\n{}\u{200B}{}\n", &second[..22], &second[22..]).into(),
        plain.into(),
    ];
    for (place, list) in lists.iter().enumerate() {
        scratch.write("list", list);
        let run = ingest_sample(&scratch, &format!("db{place}"), "--only list --strict");
        assert!(run.stderr.starts_with("Keeping only 2 addresses.\n"), "{place}: {}", run.stderr);
        assert_eq!(scratch.json(&format!("stat db{place}"))[0]["only"], json!([first, second]));
    }
}

/// In the sample, `cc` is a proxy for `c1`, and from block 8 on for `c2`.
fn ingest_token(scratch: &Scratch, db: &str, kept: &[u8]) -> Run {
    let only = String::from_iter(kept.iter().map(|byte| format!(" --only {}", hex(*byte))));
    scratch
        .run(&format!("ingest {db} {}{only}", repository("testdata/token/chain.jsonl").display()))
}

#[test]
fn a_token_balance_names_the_contract_that_the_list_lacks() {
    let (scratch, [holder, token, old, new]) = (Scratch::new(), [0xAA, 0xCC, 0xC1, 0xC2].map(hex));
    let ask = |command: &str| scratch.run(&format!("{command} {holder} --token {token}"));
    let remedy = "Build a new index with it in the list";

    assert!(!ingest_token(&scratch, "wallet", &[0xAA]).stderr.contains("warning"));
    for command in ["get wallet", "history wallet"] {
        ask(command).fails(1, &[&token, "lacks this token", remedy]);
    }

    let warnings = ingest_token(&scratch, "proxy", &[0xAA, 0xCC]).stderr;
    for target in [&old, &new] {
        assert_mentions(&warnings, &[&format!("warning: {token} is a proxy for {target}")]);
    }
    ask("get proxy").fails(1, &[&new, "is a proxy for", remedy]);
    ask("history proxy").fails(1, &["is a proxy for", remedy]);

    assert!(!ingest_token(&scratch, "whole", &[0xAA, 0xCC, 0xC1, 0xC2]).stderr.contains("warning"));
    assert_mentions(ask("get whole").ok(), &["1538.75"]);
}
