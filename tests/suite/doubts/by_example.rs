//! Small traces with the faults of real nodes.

use blockseek::{Address, Database, Error, Field, Snapshot};
use serde_json::{Value, json};

use crate::support::{
    Scratch, address, all, assert_mentions, assert_sound, hex, ingest, shared, wei, word,
};

const SENDER: u8 = 0xAA;
const WALLET: u8 = 0xBB;
const CONTRACT: u8 = 0xCC;
const VAULT: &str = "0x4200000000000000000000000000000000000019";

fn delegation() -> String {
    format!("0xef0100{}", &hex(CONTRACT)[2..])
}

/// A block whose one transaction is the sender's `nth`, and does this to one more account.
fn prestate(nth: u64, byte: u8, pre: Value, post: Value) -> Value {
    let sender = |nth: u64| json!({"balance": format!("{:#x}", 1000 - 10 * nth), "nonce": nth});
    let mut sides = [(nth, pre), (nth + 1, post)].into_iter().map(|(nth, other)| match other {
        Value::Null => json!({hex(SENDER): sender(nth)}),
        other => json!({hex(SENDER): sender(nth), hex(byte): other}),
    });
    json!([{"result": {"pre": sides.next(), "post": sides.next()}}])
}

fn plain(nth: u64) -> Value {
    prestate(nth, 0, Value::Null, Value::Null)
}

fn shift(from: u64, to: u64) -> Value {
    json!({"*": {"from": format!("{from:#x}"), "to": format!("{to:#x}")}})
}

fn state_diff(nth: u64, byte: u8, delta: Value) -> Value {
    let sender =
        json!({"balance": shift(1000 - 10 * nth, 990 - 10 * nth), "nonce": shift(nth, nth + 1)});
    json!([{"stateDiff": {hex(SENDER): sender, hex(byte): delta}}])
}

fn contract() -> Value {
    json!({"balance": "0x9", "nonce": 1, "code": "0x33ff"})
}

fn load_from(chain_id: u64, base: u64, traces: &[Value]) -> (Scratch, Database) {
    let (scratch, mut stored) = (Scratch::new(), contract());
    stored["storage"] = json!({"0x1": "0x7", "0x2": "0x8"});
    let alloc = json!({hex(SENDER): {"balance": "1000"}, hex(WALLET): {"balance": "5"}, hex(CONTRACT): stored});
    scratch
        .write("base.json", json!({"config": {"chainId": chain_id}, "alloc": alloc}).to_string());
    for (trace, block) in traces.iter().zip(base + 1..) {
        scratch.write(&format!("traces/{block}.json"), trace.to_string());
    }
    std::fs::create_dir_all(scratch.path("traces")).unwrap();
    scratch.run(&format!("ingest db traces --state base.json --state-block {base}")).ok();
    let db = scratch.db();
    assert_sound(&db);
    (scratch, db)
}

fn load(traces: &[Value]) -> (Scratch, Database) {
    load_from(1337, 0, traces)
}

/// The uncertain fields at each block.
fn uncertain(db: &Database, address: Address) -> Vec<String> {
    let snapshot = db.snapshot().unwrap();
    let blocks = snapshot.status().unwrap().first_block.unwrap()..=snapshot.head().unwrap();
    blocks.map(|block| snapshot.account(address, block).unwrap().uncertain.to_string()).collect()
}

/// A slot of the contract at each block, with `?` where it is uncertain.
fn slot(db: &Database, slot: u64) -> String {
    let snapshot = db.snapshot().unwrap();
    let blocks = snapshot.status().unwrap().first_block.unwrap()..=snapshot.head().unwrap();
    let values = blocks.map(|block| {
        let found = snapshot.storage(address(CONTRACT), word(slot), block).unwrap();
        format!("{}{}", found.value.unwrap()[31], if found.uncertain { "?" } else { "" })
    });
    values.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_cleared_delegation_is_uncertain_until_the_code_is_shown() {
    let wallet = |nonce, code: &str| json!({"balance": "0x5", "nonce": nonce, "code": code});
    let traces = [
        prestate(0, WALLET, wallet(0, "0x"), json!({"nonce": 1, "code": delegation()})),
        prestate(1, WALLET, wallet(1, &delegation()), json!({"nonce": 2})),
        plain(2),
        prestate(3, WALLET, wallet(2, "0x"), json!({"balance": "0x6"})),
    ];
    let (scratch, db) = load(&traces[..3]);
    assert_eq!(uncertain(&db, address(WALLET)), ["", "", "code", "code"]);
    assert_eq!(uncertain(&db, address(SENDER)), [""; 4]);
    assert!(matches!(
        db.snapshot().unwrap().code(address(WALLET), 3),
        Err(Error::Uncertain { .. })
    ));
    assert_eq!(
        scratch.json("stat db --doubts"),
        [
            json!({"block": 2, "address": hex(WALLET), "field": "code", "since": 2, "until": null, "cause": "nonce-step"})
        ]
    );
    let listed = all(db.snapshot().unwrap().accounts(3));
    assert_eq!(listed.iter().filter(|(_, account)| !account.uncertain.is_empty()).count(), 1);

    ingest(&db, &[&scratch.write("4.json", traces[3].to_string())]).unwrap();
    assert_eq!(db.snapshot().unwrap().code(address(WALLET), 4).unwrap(), [0; 0]);
    db.prune(4).unwrap();
    ingest(&db, &[&scratch.write("5.json", plain(4).to_string())]).unwrap();
    db.prune(5).unwrap();
    assert_eq!(db.snapshot().unwrap().status().unwrap().doubts, 0);
}

#[test]
fn a_delegation_that_a_state_diff_omits_is_betrayed_by_nonce_or_storage() {
    let (nonce, storage) =
        (json!({"nonce": shift(0, 1)}), json!({"storage": {"0x1": shift(0, 5)}}));
    // A delegation raises the nonce, so a write with none shows that more is missing.
    for (delta, doubted) in [(nonce, "code"), (storage, "balance, nonce, code")] {
        let (_scratch, db) = load(&[state_diff(0, WALLET, delta)]);
        assert_eq!(uncertain(&db, address(WALLET)), ["", doubted]);
        assert_eq!(uncertain(&db, address(SENDER)), ["", ""]);
    }
}

#[test]
fn a_second_false_deletion_is_betrayed_like_the_first() {
    let deleted = |balance: u64| json!({"balance": {"-": format!("{balance:#x}")}, "nonce": {"-": "0x1"}, "code": {"-": "0x33ff"}});
    let paid = |balance: u64| json!({"balance": shift(balance, balance + 1)});
    let deltas = [deleted(9), paid(9), deleted(10), paid(10)];
    let traces: Vec<_> = (0..).zip(deltas).map(|(nth, it)| state_diff(nth, CONTRACT, it)).collect();
    let (_scratch, db) = load(&traces);
    assert_eq!(uncertain(&db, address(CONTRACT))[4], "nonce, code");
}

#[test]
fn nonce_steps_of_a_factory_or_from_before_prague_raise_no_doubt() {
    let step = |byte, from| [state_diff(0, byte, json!({"nonce": shift(from, from + 1)}))];
    for (_scratch, db) in [load(&step(CONTRACT, 1)), load_from(1, 20_000_000, &step(WALLET, 0))] {
        assert_eq!(all(db.snapshot().unwrap().doubts()), []);
    }
}

#[test]
fn cryo_rows_of_a_constructor_that_leaves_no_code_raise_no_doubt() {
    let (scratch, db) = load(&[]);
    let (sender, made) = (hex(SENDER), hex(1));
    let datasets = [
        (
            "balance",
            "from_value_string,to_value_string",
            format!("1,0,{sender},1000,990\n1,0,{made},0,0"),
        ),
        ("nonce", "from_value,to_value", format!("1,0,{sender},0,1\n1,0,{made},0,1")),
        ("storage", "slot,from_value,to_value", format!("1,0,{made},1,0,5")),
        ("code", "from_value,to_value", String::new()),
    ];
    for (dataset, values, rows) in datasets {
        let text = format!("block_number,transaction_index,address,{values}\n{rows}\n");
        scratch.write(&format!("cryo/network_1337__{dataset}_diffs__1_to_1.csv"), text);
    }
    let summary = ingest(&db, &[&scratch.path("cryo")]).unwrap();
    assert_eq!((summary.changes, summary.storage_changes, summary.doubts), (2, 1, 0));
}

#[test]
fn a_contract_seen_alive_after_a_deletion_has_every_unshown_slot_in_doubt() {
    let mut alive = contract();
    alive["storage"] = json!({"0x2": "0x8"});
    let deletion = prestate(0, CONTRACT, contract(), Value::Null);
    let seen = [
        (prestate(1, CONTRACT, alive, json!({"storage": {"0x2": "0x9"}})), ""),
        (state_diff(1, CONTRACT, json!({"storage": {"0x2": shift(8, 9)}})), "balance, nonce, code"),
    ];
    for (seen, left) in seen {
        let zeroing = state_diff(2, CONTRACT, json!({"storage": {"0x1": shift(7, 0)}}));
        let (_scratch, db) = load(&[deletion.clone(), seen, zeroing]);
        assert_eq!([1, 2, 3].map(|it| slot(&db, it)), ["7 0? 0? 0", "8 0? 9 9", "0 0? 0? 0?"]);
        assert_eq!(uncertain(&db, address(CONTRACT)), ["", "balance, nonce, code", left, left]);
        db.unwind(1).unwrap();
        assert_eq!(slot(&db, 1), "7 0");
    }
}

#[test]
fn a_deletion_that_the_fork_forbids_is_doubted_at_once() {
    let deletion = [prestate(0, CONTRACT, contract(), Value::Null)];
    for (base, expected) in [(19_000_000, "7 0"), (20_000_000, "7 0?")] {
        assert_eq!(slot(&load_from(1, base, &deletion).1, 1), expected);
    }
}

#[test]
fn a_contract_that_went_unseen_does_not_keep_its_slots() {
    let remade = prestate(1, CONTRACT, Value::Null, json!({"nonce": 1, "code": "0x33ff"}));
    assert_eq!(slot(&load(&[plain(0), remade]).1, 1), "7? 7? 0");
    let paid = prestate(1, CONTRACT, json!({"balance": "0x0"}), json!({"balance": "0x1"}));
    assert_eq!(slot(&load(&[plain(0), paid]).1, 1), "7? 7? 7?");
}

#[test]
fn a_fee_vault_is_uncertain_until_something_besides_a_trace_states_it() {
    let vault: Address = VAULT.parse().unwrap();
    assert_eq!(uncertain(&load(&[plain(0)]).1, vault), ["", ""]);
    let (scratch, db) = load_from(10, 0, &[plain(0), plain(1)]);
    assert_eq!(uncertain(&db, vault), ["", "balance", "balance"]);
    for command in [format!("history db {VAULT}"), format!("seek db {VAULT} 1")] {
        assert_mentions(scratch.run(&command).stderr, &["changes to its balance may be missing"]);
    }
    assert_eq!(scratch.run(&format!("history db {}", hex(SENDER))).stderr, "");
    let stated = json!({"block": 3, "address": VAULT, "balance": "30"});
    let later = [
        scratch.write("stated.jsonl", stated.to_string()),
        scratch.write("4.json", plain(2).to_string()),
    ];
    ingest(&db, &[&later[0], &later[1]]).unwrap();
    assert_eq!(uncertain(&db, vault), ["", "balance", "balance", "", "balance"]);
    assert_eq!(db.snapshot().unwrap().account(vault, 3).unwrap().balance, Some(wei(30)));
}

#[test]
fn a_sampled_chunk_does_not_vouch_for_what_it_skips() {
    let scratch = Scratch::new();
    let nonces = |folder: &str, from: [u64; 3]| {
        let rows = [1, 5, 9]
            .iter()
            .zip(from)
            .map(|(block, from)| format!("{block},0,{},{from},{}\n", hex(SENDER), from + 1));
        let text = format!(
            "block_number,transaction_index,address,from_value,to_value\n{}",
            rows.collect::<String>()
        );
        scratch.write(&format!("{folder}/network_7__nonce_diffs__00000001_to_00000009.csv"), text);
    };
    nonces("jumps", [0, 4, 8]);
    scratch.run("ingest a jumps").fails(1, &["blocks 2 to 4 are missing", "jumps across"]);
    nonces("quiet", [0, 1, 2]);
    assert_mentions(scratch.run("ingest b quiet").stderr, &["warning", "only every 4 blocks"]);
    let roll = "quiet/network_7__blocks__00000001_to_00000009.csv";
    scratch.write(roll, "block_number,timestamp\n1,1\n5,5\n9,9\n");
    scratch.run("ingest c quiet").fails(1, &["blocks 2 to 4 are missing", "a step"]);
    let every_block = (1..=9).map(|block| format!("{block},{block}\n")).collect::<String>();
    scratch.write(roll, format!("block_number,timestamp\n{every_block}"));
    let whole = scratch.run("ingest d quiet");
    assert!(whole.status == Some(0) && !whole.stderr.contains("only every"), "{}", whole.stderr);
}

#[test]
fn clones_of_one_contract_spill_its_code_once() {
    let (scratch, code) = (Scratch::new(), vec![0x60; 20_000]);
    let mut block = blockseek::Block::base_state(0);
    (0..=u8::MAX).for_each(|byte| _ = block.account(address(byte)).code(code.clone()));
    let db = scratch.db();
    let summary = db.bulk_load([block], &blockseek::LoadOptions::new().memory(0)).unwrap();
    assert!((20_000..60_000).contains(&summary.spilled_bytes), "{summary:?}");
    assert_eq!(db.snapshot().unwrap().code(address(7), 0).unwrap(), code);
    assert_sound(&db);
}

fn is_any_code_or_slot_uncertain(snapshot: &Snapshot) -> bool {
    let blocks = snapshot.status().unwrap().first_block.unwrap()..=snapshot.head().unwrap();
    let accounts =
        all(snapshot.changes(blocks.clone())).into_iter().flat_map(|it| [it.before, it.after]);
    let slots =
        all(snapshot.storage_changes(blocks)).into_iter().flat_map(|it| [it.before, it.after]);
    accounts.into_iter().any(|account| account.uncertain.contains(Field::Code))
        || slots.into_iter().any(|slot| slot.uncertain)
}

#[test]
#[ignore = "needs ../shared"]
fn real_blocks_raise_no_doubt() {
    let dumps = [
        "mainnet/statediff",
        "mainnet/statediff-deletions",
        "mainnet/statediff-withdrawals",
        "mainnet/prestate",
        "mainnet/cryo-parquet",
        "mainnet/xatu-like",
        "besu/genesis.json besu/statediff",
        "besu/genesis.json besu/cryo-parquet",
        "devnet-shanghai/genesis.json devnet-shanghai/prestate.jsonl.gz",
        "devnet-cancun/genesis.json devnet-cancun/parity.jsonl.gz",
        "devnet-cancun/genesis.json devnet-cancun/cryo-parquet",
    ];
    for dump in dumps {
        let (scratch, paths) = (Scratch::new(), dump.split(' ').map(shared).collect::<Vec<_>>());
        let db = scratch.db();
        ingest(&db, &paths.iter().map(|path| &**path).collect::<Vec<_>>()).unwrap();
        let snapshot = db.snapshot().unwrap();
        assert_eq!(all(snapshot.doubts()), [], "{dump}");
        assert!(!is_any_code_or_slot_uncertain(&snapshot), "{dump}");
    }
}
