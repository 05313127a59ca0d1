//! Files that leave something out, or spell it their own way.

mod base_states;

use blockseek::Database;
use serde_json::{Value, json};

use crate::support::{Scratch, address, assert_mentions, hex, wei, word};

fn balance(db: &Database, byte: u8, block: u64) -> Option<u64> {
    db.snapshot().unwrap().account(address(byte), block).unwrap().balance.map(|wei| wei.to())
}

/// A block in which `aa` pays a fee.
fn trace() -> Value {
    let side = |balance, nonce| json!({hex(0xAA): {"balance": balance, "nonce": nonce}});
    json!([{"result": {"pre": side("0x3e8", 0), "post": side("0x3de", 1)}}])
}

#[test]
fn a_request_that_disables_storage_or_code_is_refused() {
    let scratch = Scratch::new();
    let save = |option: &str, is_set: bool| {
        let options =
            json!({"tracer": "prestateTracer", "tracerConfig": {"diffMode": true, option: is_set}});
        let request = json!({"method": "debug_traceBlockByNumber", "params": ["0x1", options]});
        scratch.write(
            "t.json",
            json!({"request": request, "response": {"result": trace()}}).to_string(),
        );
    };
    for (option, named) in [
        ("disableStorage", "disableStorage"),
        ("disableCode", "disableCode"),
        ("DisableStorage", "disableStorage"),
    ] {
        save(option, true);
        scratch.run("ingest db t.json").fails(1, &["t.json", named]);
    }
    save("disableStorage", false);
    scratch.run("ingest db t.json").ok();
    assert_eq!(balance(&scratch.db(), 0xAA, 1), Some(990));
}

#[test]
fn an_access_list_is_read_as_each_client_spells_it() {
    let (one, two) = (word(1).to_string(), word(2).to_string());
    let entry = |[index, slot, changes, value, balance, nonce, code]: [&str; 7], step: Value| {
        json!({
            "address": hex(0xAA),
            "storageChanges": [{slot: one, changes: [{index: step, value: two}]}],
            "storageReads": [],
            "balanceChanges": [{index: step, balance: "0x64"}],
            "nonceChanges": [{index: step, nonce: "0x1"}],
            "codeChanges": [{index: step, code: "0x60"}],
        })
    };
    let geth = entry(
        [
            "blockAccessIndex",
            "slot",
            "slotChanges",
            "postValue",
            "postBalance",
            "postNonce",
            "newCode",
        ],
        json!("0x1"),
    );
    let reth = entry(
        ["blockAccessIndex", "slot", "changes", "newValue", "postBalance", "newNonce", "newCode"],
        json!("0x1"),
    );
    let besu = entry(
        ["txIndex", "slot", "changes", "newValue", "postBalance", "newNonce", "newCode"],
        json!(1),
    );
    let touched = json!({"address": hex(0xBB)});
    let read = json!({"address": hex(0xCC), "storageReads": [one]});
    let nulls = json!({"address": hex(0xDD), "storageChanges": null, "balanceChanges": null});
    for list in [
        json!([geth, nulls]),
        json!([touched, reth, read]),
        json!({"jsonrpc": "2.0", "id": 1, "result": {"accountChanges": [read, besu, touched]}}),
    ] {
        let scratch = Scratch::new();
        scratch.write("list_1.json", list.to_string());
        assert_eq!(scratch.json("ingest db list_1.json --format bal")[0]["changes"], 1);
        let snapshot = scratch.db().snapshot().unwrap();
        let account = snapshot.account(address(0xAA), 1).unwrap();
        assert_eq!((account.balance, account.nonce), (Some(wei(100)), Some(1)));
        assert_eq!(snapshot.code(address(0xAA), 1).unwrap(), [0x60]);
        assert_eq!(snapshot.storage(address(0xAA), word(1), 1).unwrap().value, Some(word(2)));
    }

    let scratch = Scratch::new();
    let native = json!({"block": 1, "address": hex(1), "nonce": 1});
    for list in [json!([touched]), json!([touched, native])] {
        scratch.write("1.json", list.to_string());
        scratch.run("ingest db 1.json").fails(1, &["addresses without a `block`"]);
    }
    scratch.write("1.json", json!({"result": [touched]}).to_string());
    assert_eq!(scratch.json("ingest db 1.json")[0]["head"], 1);
}

#[test]
fn a_trace_takes_its_block_from_its_folder_or_from_the_range() {
    for (file, flags, block) in [
        ("77/difftrace.json", "", Some(77)),
        ("block_77/difftrace.json", "", Some(77)),
        ("0x4d/difftrace.json", "", Some(77)),
        ("77/78.json", "", Some(78)),
        ("traces/difftrace.json", "--blocks 77..77", Some(77)),
        ("2024/difftrace.json", "--blocks 77..77", Some(77)),
        ("traces/difftrace.json", "--blocks 77..78", None),
        ("run-2/difftrace.json", "", None),
        ("77/traces/difftrace.json", "", None),
    ] {
        let scratch = Scratch::new();
        scratch.write(&format!("in/{file}"), trace().to_string());
        let run = scratch.run(&format!("ingest db in {flags} --json"));
        match block {
            Some(block) => assert_eq!(run.lines()[0]["head"], block, "{file}"),
            None => run.fails(1, &["which block", "folder", "--blocks"]),
        }
    }

    let scratch = Scratch::new();
    scratch.write("in/77/difftrace.json", trace().to_string());
    scratch.write("in/78/difftrace.json", "[]");
    assert_eq!(scratch.json("ingest db in")[0]["blocks"], 2);
    assert_eq!(
        [76, 77, 78].map(|block| balance(&scratch.db(), 0xAA, block).unwrap()),
        [1000, 990, 990]
    );
}

#[test]
fn an_unknown_native_column_is_a_warning_or_when_strict_an_error() {
    let one = hex(1);
    let line = |extra: &str| format!(r#"{{"block":1,"address":"{one}",{extra}"nonce":1}}"#) + "\n";
    for (file, content, name) in [
        ("a.csv", format!("block,address,balance_wei,nonce\n1,{one},5,1\n"), "`balance_wei`"),
        ("a.csv", format!("block,address,code_hash,nonce\n1,{one},0x12,1\n"), "`code_hash`"),
        ("a.jsonl", line("") + &line(r#""balnce":"5","#).repeat(2), "`balnce`"),
        ("a.jsonl", line(r#""\u001b[2J":5,"#), "[2J`"),
    ] {
        let scratch = Scratch::new();
        scratch.write(file, content);
        scratch.run(&format!("ingest db {file} --strict")).fails(1, &[file, "line", name]);
        let run = scratch.run(&format!("ingest db {file}"));
        assert_mentions(&run.stderr, &["warning", file]);
        assert_eq!((run.status, run.stderr.matches(name).count()), (Some(0), 1));
    }
}

#[test]
fn what_exports_and_data_frames_write_is_not_unknown() {
    let (scratch, db) = crate::support::sample();
    db.load_labels([crate::support::repository("testdata/labels.csv")]).unwrap();
    scratch.write(
        "frame.csv",
        format!(",Unnamed: 0,Block Number,address,balance\n0,0,1,{},5\n", hex(1)),
    );
    let exports = ["log.jsonl", "log.csv", "state.jsonl --at 50", "state.csv --at 50"];
    exports.iter().for_each(|export| drop(scratch.run(&format!("export db {export}")).ok()));
    for file in ["log.jsonl", "log.csv", "state.jsonl", "state.csv", "frame.csv"] {
        let run = scratch.run(&format!("ingest {file}.db {file} --strict"));
        assert_eq!((run.status, &*run.stderr), (Some(0), ""), "{file}");
    }
}
