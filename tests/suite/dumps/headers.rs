//! Whole headers from files. A real header's hash proves every byte of it.

use blockseek::{Database, HeaderField};
use serde_json::{Value, json};

use crate::support::{Scratch, assert_mentions, assert_sound, ingest, shared, word};

const EMPTY_ROOT: &str = "0x56e81f171bcc55a6ff8345e692c0f86e5b48e01b996cadc001622fb5e363b421";
const MAINNET_GENESIS: &str = "0xd4e56740f876aef8c010b86a40d5f56745a118d0906a34e69aec8c0db1cb8fa3";

/// Mainnet's block 1.
fn block_one() -> Value {
    json!({
        "number": "0x1",
        "hash": "0x88e96d4537bea4d9c05d12549907b32561d3bf31f45aae734cdc119f13406cb6",
        "parentHash": MAINNET_GENESIS,
        "sha3Uncles": "0x1dcc4de8dec75d7aab85b567b6ccd41ad312451b948a7413f0a142fd40d49347",
        "miner": "0x05a56e2d52c817161883f50c441c3228cfe54d9f",
        "stateRoot": "0xd67e4d450343046425ae4271474353857ab860dbc0a1dde64b41b5cd3a532bf3",
        "transactionsRoot": EMPTY_ROOT,
        "receiptsRoot": EMPTY_ROOT,
        "logsBloom": format!("0x{}", "00".repeat(256)),
        "difficulty": "0x3ff800000",
        "gasLimit": "0x1388",
        "gasUsed": "0x0",
        "timestamp": "0x55ba4224",
        "extraData": "0x476574682f76312e302e302f6c696e75782f676f312e342e32",
        "mixHash": "0x969b900de27b6ac6a67742365dd65f55a0526c41fd18e1b16f1a1215c2e66f59",
        "nonce": "0x539bd4979fef1ec4",
    })
}

fn changed(mut header: Value, key: &str, value: impl Into<Value>) -> Value {
    header[key] = value.into();
    header
}

/// An index of the empty blocks 0 to 3.
fn empty_blocks(scratch: &Scratch, name: &str) -> Database {
    let db = scratch.named_db(name);
    ingest(&db, &[&scratch.write("empty.jsonl", "{\"block\":0}\n{\"block\":3}")]).unwrap();
    db
}

/// As a node would give it.
pub fn stored(db: &Database, block: u64) -> Value {
    let header = db.snapshot().unwrap().full_header(block).unwrap();
    changed(json!(header), "number", format!("{block:#x}"))
}

fn is_whole(db: &Database, block: u64) -> bool {
    db.snapshot().unwrap().full_header(block).unwrap().is_whole()
}

fn assert_survives_export(scratch: &Scratch, name: &str, block: u64) {
    for log in [format!("{name}.jsonl"), format!("{name}.csv")] {
        scratch.run(&format!("export {name} {log}")).ok();
        let run = scratch.run(&format!("ingest from-{log} {log} --strict"));
        assert_eq!((run.status, &*run.stderr), (Some(0), ""));
        let [original, copy] = [name, &format!("from-{log}")]
            .map(|name| scratch.named_db(name).snapshot().unwrap().full_header(block).unwrap());
        assert_eq!(original, copy);
    }
}

#[test]
fn a_reply_is_kept_however_it_was_saved() {
    let reply = changed(block_one(), "transactions", json!([{"hash": "0x01", "nonce": "0x5"}]));
    let wrapped = json!({"jsonrpc": "2.0", "id": 1, "result": reply});
    let request = json!({"method": "eth_getBlockByNumber", "params": ["0x1", true]});
    for text in [
        format!("{reply:#}"),
        wrapped.to_string(),
        json!([wrapped]).to_string(),
        json!({"request": request, "response": wrapped}).to_string(),
        format!("{wrapped}\n{reply}\n"),
    ] {
        let scratch = Scratch::new();
        let db = empty_blocks(&scratch, "db");
        assert_eq!(ingest(&db, &[&scratch.write("7.json", text)]).unwrap().warnings, [""; 0]);
        assert_eq!(stored(&db, 1), block_one());
        assert!(is_whole(&db, 1) && !is_whole(&db, 2));
        assert_eq!(db.snapshot().unwrap().header(1).unwrap().timestamp, Some(0x55ba4224));
        assert_sound(&db);
    }
}

#[test]
fn later_files_complete_a_header_and_may_not_contradict_it() {
    let scratch = Scratch::new();
    let db = empty_blocks(&scratch, "db");
    let columns = "block_number,timestamp,author,gas_limit,extra_data_string\n";
    let row = "1,1438269988,0x05a56e2d52c817161883f50c441c3228cfe54d9f,5000,Geth\n";
    ingest(&db, &[&scratch.write("blocks.csv", [columns, row].concat())]).unwrap();
    let known = ["number", "timestamp", "miner", "gasLimit"];
    assert_eq!(stored(&db, 1), Value::from_iter(known.map(|key| (key, block_one()[key].clone()))));
    assert_survives_export(&scratch, "db", 1);

    let child =
        json!({"number": 2, "hash": word(2).to_string(), "parentHash": word(9).to_string()});
    let asked = json!({"request": {"params": ["0x2"]}, "response": {"result": block_one()}});
    for (lines, mentions) in [
        (vec![changed(block_one(), "gasLimit", "0x1")], ["line 1", "another `gasLimit`"]),
        (vec![block_one(), child], ["line 2", "block 2 has parent"]),
        (vec![changed(block_one(), "hash", Value::Null)], ["line 1", "pending"]),
        (vec![changed(block_one(), "hash", "0xzz")], ["line 1", "hash `0xzz`"]),
        (vec![asked], ["line 1", "but the request is for block 2"]),
    ] {
        let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
        let error = ingest(&db, &[&scratch.write("bad.jsonl", text)]).unwrap_err();
        assert_mentions(error, &["bad.jsonl", mentions[0], mentions[1]]);
    }
    ingest(&db, &[&scratch.write("reply.json", block_one().to_string())]).unwrap();
    // A data frame may fill in a zero where the block has no such field.
    let filled = "block_number,timestamp,base_fee_per_gas\n1,1438269988,0\n";
    ingest(&db, &[&scratch.write("filled.csv", filled)]).unwrap();
    assert_eq!(stored(&db, 1), block_one());
}

#[test]
fn an_odd_header_is_kept_with_a_warning() {
    for (key, value, warning) in [
        ("gasUsed", "0x1", "block 1 does not hash to its stated hash"),
        ("logsBloom", "0x12", "the logsBloom `0x12` is not 256 bytes"),
    ] {
        let scratch = Scratch::new();
        let (db, header) = (empty_blocks(&scratch, "db"), changed(block_one(), key, value));
        let summary = ingest(&db, &[&scratch.write("odd.json", header.to_string())]).unwrap();
        assert_mentions(summary.warnings.concat(), &["odd.json", warning]);
        assert_eq!(stored(&db, 1)["miner"], header["miner"]);
        assert!(!is_whole(&db, 1));
    }
}

#[test]
fn pruning_and_unwinding_take_only_their_own_headers() {
    let scratch = Scratch::new();
    let db = empty_blocks(&scratch, "db");
    let header = |block: u64| {
        let bloom = ["00", "ff", "0100", "0000000000000080"][block as usize];
        json!({
            "number": format!("{block:#x}"), "hash": word(block + 1).to_string(),
            "parentHash": word(block).to_string(),
            "logsBloom": format!("0x{}", bloom.repeat(512 / bloom.len())),
        })
    };
    ingest(&db, &[&scratch.write("all.json", Value::from_iter((0..4).map(header)).to_string())])
        .unwrap();
    (0..4).for_each(|block| assert_eq!(stored(&db, block), header(block)));
    db.prune(2).unwrap();
    db.unwind(2).unwrap();
    assert_eq!(stored(&db, 2), header(2));
    assert_eq!(scratch.json("stat db")[0]["tables"]["header"]["entries"], 1);
    assert_sound(&db);
    assert_survives_export(&scratch, "db", 2);
}

#[test]
fn a_genesis_yields_to_the_block_that_a_node_made_of_it() {
    let scratch = Scratch::new();
    let genesis =
        json!({"config": {"londonBlock": 0}, "gasLimit": "0x10", "difficulty": "0x1", "alloc": {}});
    let db = scratch.db();
    ingest(&db, &[&scratch.write("genesis.json", genesis.to_string())]).unwrap();
    assert!(is_whole(&db, 0));
    assert_eq!(stored(&db, 0)["baseFeePerGas"], "0x3b9aca00");
    assert_eq!(db.snapshot().unwrap().header(0).unwrap().hash, None);
    assert_survives_export(&scratch, "db", 0);

    let blocks = format!("block_number,block_hash\n0,{}\n", word(7));
    ingest(&db, &[&scratch.write("blocks.csv", blocks)]).unwrap();
    assert_eq!(stored(&db, 0), json!({"number": "0x0", "hash": word(7).to_string()}));
    assert_sound(&db);
}

#[test]
fn an_index_of_format_1_keeps_only_hash_time_and_root() {
    let scratch = Scratch::new();
    scratch.unpack("format-1/data", "db");
    let db = scratch.db();
    let header = json!({"number": 102, "hash": word(1).to_string(), "parentHash": word(2).to_string(), "gasLimit": 5});
    let files =
        [scratch.write("a.jsonl", "{\"block\":102}"), scratch.write("b.json", header.to_string())];
    ingest(&db, &[&files[0], &files[1]]).unwrap();
    assert_eq!(stored(&db, 102), json!({"number": "0x66", "hash": word(1).to_string()}));
    db.unwind(101).unwrap();
    assert_sound(&db);
}

#[test]
#[ignore = "needs ../shared"]
fn mainnets_genesis_gives_its_header_and_block_one_confirms_it() {
    let scratch = Scratch::new();
    let db = scratch.db();
    ingest(&db, &[&shared("mainnet/genesis.json")]).unwrap();
    assert_eq!(stored(&db, 0)["hash"], MAINNET_GENESIS);
    let files = [
        scratch.write("a.jsonl", "{\"block\":1}"),
        scratch.write("b.json", block_one().to_string()),
    ];
    ingest(&db, &[&files[0], &files[1]]).unwrap();
    assert_eq!(
        db.snapshot().unwrap().block_by_hash(MAINNET_GENESIS.parse().unwrap()).unwrap(),
        Some(0)
    );
    assert!(is_whole(&db, 0) && is_whole(&db, 1));
    assert_sound(&db);
}

#[test]
#[ignore = "needs ../shared"]
fn geths_header_comes_back_field_for_field() {
    let (scratch, folder) = (Scratch::new(), shared("execution-apis"));
    let at = folder.display();
    scratch
        .run(&format!("ingest db {at}/header-54.json --state {at}/headstate.json --state-block 54 --chain {at}/genesis.json"))
        .ok();
    let db = scratch.db();
    let reply = std::fs::read(folder.join("header-54.json")).unwrap();
    let mut reply = serde_json::from_slice::<Value>(&reply).unwrap()["result"].take();
    let is_body = |key: &str| ["size", "transactions", "uncles", "withdrawals"].contains(&key);
    reply.as_object_mut().unwrap().retain(|key, _| !is_body(key));
    assert_eq!(stored(&db, 54), reply);
    let snapshot = db.snapshot().unwrap();
    let header = snapshot.full_header(54).unwrap();
    assert!(header.is_whole());
    assert_eq!(header.word(HeaderField::GasUsed), Some(crate::support::wei(0x52f71)));
    assert_eq!(
        snapshot.forks().unwrap().last().unwrap().to_string(),
        "bpo2 at time 540 (blobs: target 14, max 21, fraction 11684671)"
    );
    assert_survives_export(&scratch, "db", 54);
}
