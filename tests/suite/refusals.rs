//! Bad input: an error that names file, row and cause, and an index left as it was.

use std::path::Path;

use blockseek::dump::{Dump, Export, ExportFormat, Format};
use blockseek::{Error, LoadOptions};

use crate::dumps::chain_files;
use crate::support::{Scratch, assert_mentions, hex, ingest, repository, sample, tables};

const BALANCES: &str = "block_number,transaction_index,address,from_value_string,to_value_string";

#[test]
fn each_bad_file_is_named_with_its_row_and_cause() {
    let (scratch, db) = sample();
    drop(db);
    let (before, a) = (tables::read(&scratch.path("db")), hex(1));
    let good = format!(r#"{{"block":101,"address":"{a}","nonce":1}}"#);
    let line = |rest: &str| format!("{good}\n\n{{\"block\":102,{rest}\n");
    let cases: Vec<(String, &[&str])> = vec![
        (
            format!("{BALANCES}\n101,0,{a},1,2\n101,1,{a},2,1.2E+18\n"),
            &["line 3", "1.2E+18", "rounded"],
        ),
        (
            format!("A title\r\n{BALANCES}\r\n\r\n101,1,{a},2,\"1,2E+18\"\r\n")
                .replace("A title", "Title"),
            &["line 4", "rounded"],
        ),
        (format!("{BALANCES}\n101,0,{a},1,2\n\n101,1,{a},2"), &["line 4", "truncated"]),
        (
            format!("block_number,address,from_value_f64,to_value_f64\n101,{a},1.0,2.0\n"),
            &["only as floats"],
        ),
        (format!("block_number,address,from_value_u64,to_value_u64\n101,{a},1,2\n"), &["wrapped"]),
        (format!("block,address,balance,Balance\n101,{a},1,2\n"), &["line 1", "given twice"]),
        (format!("block,address,balence\n101,{a},1\n"), &["none of `balance`"]),
        (
            format!(
                "block_number,address,from_value,to_value,internal_index\n101,{a},0x{0},0x{0},1\n",
                "ab".repeat(32)
            ),
            &["line 2", "byte order"],
        ),
        (
            format!(r#"[{good},{{"block":101,"address":"0x0101","nonce":1}}]"#),
            &["row 2", "0x0101", "20 bytes"],
        ),
        (line(&format!(r#""address":"{a}","balance":1e21}}"#)), &["line 3", "float"]),
        (line(&format!(r#""address":"{a}","balance":"-1"}}"#)), &["line 3", "whole number"]),
        (
            line(&format!(r#""address":"{a}","balance":"0x1{}"}}"#, "0".repeat(64))),
            &["line 3", "2^256"],
        ),
        (
            line(&format!(
                r#""address":"{a}","code":"0x{}"}}"#,
                "00".repeat(blockseek::MAX_CODE_SIZE + 1)
            )),
            &["line 3", "over the limit"],
        ),
        (line(&format!(r#""address":"{a}","balance":"12"#)), &["line 3", "truncated"]),
        (line(r#""storage":{"1":"2"}}"#), &["line 3", "address is missing"]),
        (format!("{good}\n{}", good.replace("101,", "4294967296,")), &["line 2", "4294967295"]),
        (
            format!("{good}\n{}", good.replace(":1}", ":2}")),
            &["line 2", "contradicts", "line 1", "nonce"],
        ),
        (
            format!(r#"{{"block":101,"result":[{{"result":{{"{a}":{{"balance":"0x1"}}}}}}]}}"#),
            &["line 1", "diffMode"],
        ),
        (r#"{"block":101,"result":[{"result":{}}]}"#.into(), &["diffMode"]),
        (
            r#"{"block":101,"result":[{"result":{"type":"CALL","calls":[]}}]}"#.into(),
            &["neither a stateDiff"],
        ),
        (
            r#"{"id":1,"error":{"code":-32000,"message":"missing trie node"}}"#.into(),
            &["answered with an error", "missing trie node"],
        ),
        (
            r#"{"block":101,"result":[{"txHash":"0x1","error":"execution timeout"}]}"#.into(),
            &["trace failed", "execution timeout"],
        ),
        (r#"{"block":101,"result":null}"#.into(), &["null"]),
        (r#"{"block":101,"result":[{"stateDiff":null}]}"#.into(), &["no stateDiff"]),
        (r#"{"result":[]}"#.into(), &["which block"]),
        (r#"{"result":{"pre":{},"post":{}}}"#.into(), &["one transaction"]),
        (r#"{"alloc":{}}"#.into(), &["base state"]),
        (format!("{{\"x\":{}", "[".repeat(1 << 20)), &["nested deeper"]),
        ("[".repeat(1 << 20), &["nested deeper"]),
        ("{\"result\":".repeat(100), &["nested deeper"]),
        (
            format!(
                r#"{{"block_number":101,"address":"{a}","from_value":"0x","to_value":"0x60"}}
                {{"block_number":102,"address":"{a}","from_value_string":"1","to_value_string":"2"}}"#
            ),
            &["line 2", "other keys"],
        ),
        ("PAR1 and no more".into(), &["truncated"]),
        (String::new(), &["empty"]),
    ];
    for (content, mentions) in cases {
        scratch.write("bad.txt", &content);
        println!("{:.200}", content);
        scratch.run("ingest db bad.txt").fails(1, &[&["bad.txt"], mentions].concat());
    }
    assert_eq!(tables::read(&scratch.path("db")), before);
}

#[test]
fn a_state_dump_must_be_whole() {
    let (scratch, a) = (Scratch::new(), hex(1));
    for (account, mentions) in [
        (r#""root":"0x0","key":"0x12""#.to_owned(), "no address"),
        (format!(r#""root":"0x12","address":"{a}""#), "--nostorage"),
        (format!(r#""root":"0x0","codeHash":"0x12","address":"{a}""#), "--nocode"),
    ] {
        scratch.write("state", format!("{{\"root\":\"0x1\"}}\n{{\"balance\":\"1\",{account}}}\n"));
        scratch
            .run("ingest db --state state --state-block 5")
            .fails(1, &["state, line 2", mentions]);
    }
    scratch.run("ingest db state").fails(1, &["--state-block"]);
    scratch.write("state", r#"{"root":"0x1","accounts":{},"next":"abc="}"#);
    scratch.run("ingest db --state state --state-block 5").fails(1, &["only a part"]);
    assert_eq!(scratch.db().snapshot().unwrap().head(), None);
}

#[test]
fn endless_input_is_refused_in_little_memory() {
    let scratch = Scratch::new();
    for (start, filler) in [
        (r#"{"block":1,"address":""#, "a"),
        (r#"{"block":1,"note":""#, "a"),
        ("block,address,nonce\n1,", "a"),
        ("block,address,nonce\n1,", ","),
        ("", "a"),
    ] {
        let script = format!(
            "ulimit -d 400000; set +o pipefail; (printf '{start}'; tr '\\0' '{filler}' </dev/zero) | blockseek ingest db -"
        );
        scratch.shell(&script).fails(1, &["standard input", "limit"]);
    }
}

fn ingest_chain_without(
    scratch: &Scratch,
    left_out: &str,
    renamed: bool,
) -> blockseek::Result<blockseek::Summary> {
    let files = chain_files()
        .into_iter()
        .filter(|path| !path.to_string_lossy().contains(left_out))
        .zip(0..);
    let copy = |(path, number): (std::path::PathBuf, u8)| {
        if renamed {
            scratch.write(&format!("part{number}x"), std::fs::read(path).unwrap())
        } else {
            path
        }
    };
    scratch.db().ingest(&files.map(copy).fold(Dump::new(), Dump::path), &LoadOptions::new())
}

#[test]
fn a_missing_chunk_is_named() {
    for renamed in [false, true] {
        let error = ingest_chain_without(&Scratch::new(), "diffs__00000001", renamed).unwrap_err();
        assert!(matches!(error, Error::MissingBlocks { first: 1, last: 50.., .. }), "{error}");
        for dataset in ["balance", "nonce", "storage"] {
            let error = ingest_chain_without(
                &Scratch::new(),
                &format!("{dataset}_diffs__00000051"),
                renamed,
            )
            .unwrap_err();
            assert_mentions(error, &["to 100 are missing", dataset]);
        }
    }
}

#[test]
fn an_extension_must_fit_the_index() {
    let (scratch, db) = sample();
    let chunk = |name: &str| scratch.write(name, BALANCES);
    assert_mentions(
        ingest(&db, &[&chunk("x__balance_diffs__101_to_110.csv")]).unwrap_err(),
        &["nonce, code, storage", "101 to 110"],
    );
    assert_mentions(
        ingest(&db, &[&chunk("ethereum__balance_diffs__101_to_110.csv")]).unwrap_err(),
        &["chain 1, not chain 1337"],
    );
    assert!(matches!(
        ingest(&db, &[&scratch.write("103.json", "[]")]),
        Err(Error::MissingBlocks { first: 101, last: 102, .. })
    ));
    assert_mentions(
        ingest(&db, &[&chunk("x__geth_nonce_diffs__101_to_110.csv")]).unwrap_err(),
        &["export balance_diffs, nonce_diffs"],
    );
    let as_prestate = Dump::new().path(repository("testdata/chain")).format(Format::Prestate);
    assert_mentions(
        db.ingest(&as_prestate, &LoadOptions::new()).unwrap_err(),
        &["cryo output, not prestate"],
    );
    assert_eq!(db.snapshot().unwrap().head(), Some(100));
}

#[test]
fn a_parquet_export_is_no_dump() {
    let (scratch, db) = sample();
    db.snapshot()
        .unwrap()
        .export(&Export::new(ExportFormat::Parquet), scratch.path("lake"))
        .unwrap();
    assert_mentions(
        ingest(&scratch.named_db("copy"), &[&scratch.path("lake")]).unwrap_err(),
        &["export the native dump"],
    );
}

/// Cuts and flips bytes. Whatever comes of it, there is no panic and the index is sound.
pub fn assert_survives_mangling(path: &Path, rounds: usize) {
    let (original, mut rng, scratch) =
        (std::fs::read(path).unwrap(), fastrand::Rng::with_seed(1), Scratch::new());
    let mut refused = 0;
    for _ in 0..rounds {
        let mut bytes = original.clone();
        for _ in 0..rng.usize(1..4) {
            let place = rng.usize(..bytes.len());
            match rng.u8(..5) {
                0 => bytes.truncate(place + 1),
                1 => bytes[place] = rng.u8(..),
                _ => bytes[place] = rng.choice(*b"{}[]\",:\\\n0-x.e").unwrap(),
            }
        }
        let db = scratch.db();
        refused += usize::from(ingest(&db, &[&scratch.write("7.in", bytes)]).is_err());
        crate::support::assert_sound(&db);
        drop(db);
        std::fs::remove_dir_all(scratch.path("db")).unwrap();
    }
    assert!(refused > 0);
}

#[test]
fn mangled_text_never_panics() {
    let (scratch, _db) = sample();
    scratch
        .shell("blockseek unwind db 21; blockseek export db log.jsonl; blockseek export db log.csv")
        .ok();
    for path in [
        scratch.path("log.jsonl"),
        scratch.path("log.csv"),
        repository("testdata/chain/genesis.json"),
        chain_files().pop().unwrap(),
    ] {
        assert_survives_mangling(&path, 60);
    }
}
