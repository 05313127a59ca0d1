//! Which transaction made a change, from each source that tells.

use alloy_primitives::{address, keccak256};
use blockseek::{Block, Database, Subject};
use serde_json::{Value, json};

use crate::support::{Scratch, address, all, assert_mentions, hex, ingest, shared, wei, word};

fn transaction(db: &Database, subject: impl Into<Subject>, block: u64) -> Option<u32> {
    db.snapshot().unwrap().cursor().transaction(subject, block).unwrap()
}

/// Of accounts 1 to 3, in block 5.
fn transactions_in(name: &str, text: impl ToString) -> [Option<u32>; 3] {
    let scratch = Scratch::new();
    let db = scratch.db();
    ingest(&db, &[&scratch.write(name, text.to_string())]).unwrap();
    [1, 2, 3].map(|byte| transaction(&db, address(byte), 5))
}

/// Of every change, the accounts' first.
fn every_transaction(db: &Database) -> Vec<(Subject, u64, Option<u32>)> {
    let snapshot = db.snapshot().unwrap();
    let blocks = snapshot.status().unwrap().first_block.unwrap()..=snapshot.head().unwrap();
    let accounts =
        all(snapshot.changes(blocks.clone())).into_iter().map(|it| (it.address.into(), it.block));
    let slots = all(snapshot.storage_changes(blocks))
        .into_iter()
        .map(|it| ((it.address, it.slot).into(), it.block));
    let mut cursor = snapshot.cursor();
    let find = |(subject, block)| (subject, block, cursor.transaction(subject, block).unwrap());
    accounts.chain(slots).map(find).collect()
}

fn assert_survive_export(scratch: &Scratch) {
    for log in ["log.jsonl", "log.csv"] {
        scratch
            .shell(&format!("blockseek export db {log}; blockseek ingest from-{log} {log}"))
            .ok();
        let copy = scratch.named_db(&format!("from-{log}"));
        assert_eq!(every_transaction(&copy), every_transaction(&scratch.db()));
    }
}

#[test]
fn erigons_entry_for_withdrawals_is_no_transaction() {
    let entry = |byte: u8, hash: Value| {
        let diff = json!({hex(byte): {"balance": {"*": {"from": "0x1", "to": "0x2"}}}});
        json!({"stateDiff": diff, "transactionHash": hash})
    };
    for (last, expected) in [
        (json!(word(7).to_string()), Some(2)),
        (json!(word(0).to_string()), None),
        (Value::Null, None),
    ] {
        let trace =
            json!([entry(1, Value::Null), entry(2, word(6).to_string().into()), entry(3, last)]);
        assert_eq!(transactions_in("5.json", trace), [Some(0), Some(1), expected]);
    }
}

#[test]
fn an_access_lists_last_index_is_a_transaction_only_if_a_nonce_moves() {
    let account = |byte: u8, list: &str, index: u32| json!({"address": hex(byte), list: [{"index": index, "value": "0x1"}]});
    for (last, expected) in [("nonceChanges", Some(2)), ("balanceChanges", None)] {
        let list = json!([
            account(3, last, 3),
            account(1, "balanceChanges", 0),
            account(2, "balanceChanges", 2)
        ]);
        assert_eq!(transactions_in("5.json", list), [None, Some(1), expected]);
    }
}

#[test]
fn a_native_step_is_no_transaction() {
    let [one, two, three] = [1, 2, 3].map(hex);
    let rows = format!(
        "block,address,balance,step,transaction\n5,{one},1,4,\n5,{two},2,,9\n5,{two},1,,3\n5,{three},1,2,700\n"
    );
    assert_eq!(transactions_in("a.csv", rows), [None, Some(9), Some(700)]);

    let scratch = Scratch::new();
    let line =
        json!({"block": 5, "address": one, "nonce": 1, "transaction": keccak256("").to_string()});
    let summary = ingest(&scratch.db(), &[&scratch.write("a.jsonl", line.to_string())]).unwrap();
    assert_mentions(summary.warnings.concat(), &["a.jsonl", "`transaction`"]);
}

#[test]
fn a_program_names_transactions_and_an_export_keeps_them() {
    let (scratch, mut block, at) = (Scratch::new(), Block::new(5), address(1));
    let db = scratch.db();
    block.account(at).storage(word(1), word(1));
    block.account(at).transaction(2).storage(word(2), word(1)).balance(wei(1));
    block.account(at).transaction(8).storage(word(3), word(1));
    block.account(address(2)).balance(wei(1));
    db.apply(&block).unwrap();
    assert_eq!(
        [1, 2, 3].map(|slot| transaction(&db, (at, word(slot)), 5)),
        [None, Some(2), Some(8)]
    );
    assert_eq!([at, address(2)].map(|at| transaction(&db, at, 5)), [Some(8), None]);
    assert_survive_export(&scratch);
}

#[test]
#[ignore = "needs ../shared"]
fn mainnets_sources_agree_on_who_last_wrote_a_pools_weth() {
    let pool = address!("88e6a0c2ddd26feeb64f039a2c41296fcb3f5640").into_word();
    let weth = address!("c02aaa39b223fe8d0a0e5c4f27ead9083c756cc2");
    let balance = (weth, keccak256([pool, word(3)].concat()));
    for source in ["prestate", "statediff", "cryo-parquet", "xatu-like"] {
        let scratch = Scratch::new();
        let db = scratch.db();
        ingest(&db, &[&shared("mainnet").join(source)]).unwrap();
        let found = [17_073_191, 17_073_192].map(|block| transaction(&db, balance, block));
        assert_eq!(found, [Some(116), Some(124)], "{source}");
        assert_survive_export(&scratch);
    }
}
