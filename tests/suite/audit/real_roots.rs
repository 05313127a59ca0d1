//! Roots that real chains and nodes have published.

use blockseek::dump::Dump;
use blockseek::{Audit, Database, LoadOptions};
use serde_json::{Value, json};

use crate::support::cli::Running;
use crate::support::{Scratch, assert_mentions, hex, http, shared};

fn read(path: &str) -> Value {
    serde_json::from_slice(&std::fs::read(shared(path)).unwrap()).unwrap()
}

fn load(scratch: &Scratch, name: &str, dump: Dump) -> Database {
    let db = scratch.named_db(name);
    assert_eq!(db.ingest(&dump, &LoadOptions::new()).unwrap().warnings, [""; 0]);
    db
}

#[track_caller]
fn assert_root(db: &Database, [start, end]: [&str; 2], matches: Option<bool>) {
    let audited = db.snapshot().unwrap().audit(&Audit::new()).unwrap();
    let root = audited.root.unwrap().to_string();
    assert!(root.starts_with(start) && root.ends_with(end), "{root}");
    assert_eq!(audited.matches(), matches);
}

#[test]
#[ignore = "needs ../shared"]
fn mainnets_genesis_has_its_root_with_and_without_its_empty_accounts() {
    let scratch = Scratch::new();
    let whole = load(&scratch, "whole", Dump::new().genesis(shared("mainnet/genesis.json")));
    assert_root(&whole, ["0xd7f8974f", "0544"], Some(true));

    let mut genesis = read("mainnet/genesis.json");
    genesis["alloc"].as_object_mut().unwrap().retain(|_, account| account["balance"] != "0x0");
    let dump = Dump::new().genesis(scratch.write("genesis.json", genesis.to_string()));
    assert_mentions(scratch.db().ingest(&dump, &LoadOptions::new()).unwrap_err(), &["0x8321024f"]);
    let without = load(&scratch, "without", dump.check_roots(false));
    assert_root(&without, ["0x8321024f", "8bce"], None);
    let root = without.snapshot().unwrap().audit(&Audit::new()).unwrap().root.unwrap();
    let audited = whole.snapshot().unwrap().audit(&Audit::new().root(root)).unwrap();
    assert_eq!((audited.root, audited.matches()), (Some(root), Some(true)));
}

#[test]
#[ignore = "needs ../shared"]
fn the_execution_apis_chain_has_its_roots_and_needs_every_slot() {
    let scratch = Scratch::new();
    let genesis = load(&scratch, "0", Dump::new().genesis(shared("execution-apis/genesis.json")));
    assert_root(&genesis, ["0xdc43f460", "59fc"], None);
    let head = load(&scratch, "54", Dump::new().state(shared("execution-apis/headstate.json"), 54));
    let header = read("execution-apis/header-54.json");
    assert_root(&head, [header["result"]["stateRoot"].as_str().unwrap(), ""], Some(true));

    let mut state = read("execution-apis/headstate.json");
    let (address, slots) = (state["accounts"].as_object_mut().unwrap().iter_mut())
        .filter_map(|(address, account)| {
            Some((address, account.get_mut("storage")?.as_object_mut()?))
        })
        .max_by_key(|(_, slots)| slots.len())
        .unwrap();
    let (address, first) = (address.to_lowercase(), slots.keys().next().unwrap().clone());
    slots.remove(&first);
    scratch.write("state.json", state.to_string());
    scratch
        .run("ingest db --state state.json --state-block 54")
        .fails(1, &["the slots of", &address]);
}

/// Ingests anvil's dump after a deployment and a touch of an absent account, and gives its root.
fn ingest_anvils_dump(scratch: &Scratch, constructor: &str) -> Value {
    let flags = ["--port", "0", "--dump-state", "state.json", "--preserve-historical-states"];
    let mut anvil = Running::start(&mut scratch.program("anvil", &flags));
    let url = format!("http://{}", anvil.wait_for("Listening on "));
    let from = http::call(&url, "eth_accounts", json!([]))[0].clone();
    let deploy = json!({"from": from, "data": constructor});
    for transaction in [deploy, json!({"from": from, "to": hex(0x11)})] {
        http::call(&url, "eth_sendTransactionSync", json!([transaction]));
    }
    let root = http::call(&url, "eth_getBlockByNumber", json!(["0x2", false]))["stateRoot"].take();
    anvil.signal("INT");
    anvil.0.wait().unwrap();

    scratch.run("ingest db --state state.json --state-block 600").fails(1, &["block 2, not 600"]);
    let run = scratch.run("ingest db --state state.json");
    assert_eq!((run.status, &*run.stderr), (Some(0), ""));
    root
}

#[test]
#[ignore = "needs anvil"]
fn anvils_dump_has_its_headers_root_until_a_slot_is_set_to_zero() {
    let scratch = Scratch::new();
    let root = ingest_anvils_dump(&scratch, "0x600760015560016000f3");
    assert_eq!(scratch.json("audit db"), [json!({"block": 2, "root": root, "matches": true})]);

    let scratch = Scratch::new();
    let root = ingest_anvils_dump(&scratch, "0x6007600155600060025560016000f3");
    let audit = format!("audit db --root {}", root.as_str().unwrap());
    scratch.run(&audit).fails(1, &["anvil", "set to zero"]);
}
