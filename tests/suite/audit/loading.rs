//! A base state is checked against the roots that it states.

use blockseek::dump::Dump;
use blockseek::{Audit, LoadOptions};
use serde_json::{Map, Value, json};

use super::naive::{self, Holder, State};
use super::{large_state, rich};
use crate::support::{Scratch, address, assert_mentions, hex, word};

fn small_state() -> State {
    let slots = [(word(1), word(7)), (word(2), word(8))].into();
    let contract = Holder { nonce: 1, code: vec![0x60], slots, ..rich(0) };
    State::from([(address(1), rich(5)), (address(2), Holder::default()), (address(3), contract)])
}

fn accounts(state: &State) -> Map<String, Value> {
    state
        .iter()
        .map(|(address, holder)| (format!("{address:#x}"), holder.to_json(*address)))
        .collect()
}

fn geth_lines(state: &State, accounts: &Map<String, Value>) -> String {
    let lines = accounts.values().map(|account| format!("{account}\n"));
    format!("{}\n{}", json!({"root": naive::root(state).to_string()}), lines.collect::<String>())
}

/// Each form that states the root of `state`, with `accounts` in it.
fn forms(state: &State, accounts: &Map<String, Value>) -> [String; 5] {
    let root = naive::root(state).to_string();
    [
        geth_lines(state, accounts),
        json!({"root": root[2..], "accounts": accounts}).to_string(),
        json!({"stateRoot": root, "alloc": accounts}).to_string(),
        json!({"stateHash": root, "alloc": accounts}).to_string(),
        json!({"genesis": {"stateRoot": root}, "accounts": accounts}).to_string(),
    ]
}

#[test]
fn a_whole_state_loads_and_keeps_its_root() {
    let state = small_state();
    for form in forms(&state, &accounts(&state)) {
        let scratch = Scratch::new();
        scratch.write("state", form);
        for _ in 0..2 {
            let run = scratch.run("ingest db --state state --state-block 0 --strict");
            assert_eq!((run.status, &*run.stderr), (Some(0), ""));
        }
        let root = naive::root(&state).to_string();
        assert_eq!(scratch.json("audit db"), [json!({"block": 0, "root": root, "matches": true})]);
    }
}

#[test]
fn a_state_that_lacks_anything_is_refused_unless_the_check_is_off() {
    type Damage = fn(&mut Map<String, Value>) -> Option<Value>;
    let lose_slot: Damage =
        |all| all[&hex(3)]["storage"].as_object_mut()?.remove(&word(2).to_string());
    let lose_slot_and_root: Damage = |all| {
        all[&hex(3)].as_object_mut()?.remove("root");
        all[&hex(3)]["storage"].as_object_mut()?.remove(&word(2).to_string())
    };
    let damages: [(Damage, &str); 4] = [
        (lose_slot, &format!("the slots of {}", hex(3))),
        (lose_slot_and_root, "its accounts have the root"),
        (|all| all.remove(&hex(1)), "its accounts have the root"),
        (|all| all.remove(&hex(2)), "its accounts have the root"),
    ];
    let state = small_state();
    for (damage, mention) in damages {
        let mut accounts = accounts(&state);
        damage(&mut accounts).unwrap();
        for form in forms(&state, &accounts) {
            let scratch = Scratch::new();
            let (db, dump) = (scratch.db(), Dump::new().state(scratch.write("state", form), 0));
            let error = db.ingest(&dump, &LoadOptions::new()).unwrap_err();
            assert_mentions(error, &["state", mention, "--no-root-check"]);
            assert_eq!(db.snapshot().unwrap().head(), None);
            db.ingest(&dump.check_roots(false), &LoadOptions::new()).unwrap();
            assert_eq!(db.snapshot().unwrap().header(0).unwrap().state_root, None);
        }
    }
}

#[test]
fn a_state_larger_than_memory_is_checked_too() {
    let (scratch, state) = (Scratch::new(), large_state());
    let mut accounts = accounts(&state);
    let load = |name, accounts: &_| {
        let dump = Dump::new().state(scratch.write("state", geth_lines(&state, accounts)), 9);
        let db = scratch.named_db(name);
        db.ingest(&dump, &LoadOptions::new().memory(256 << 10)).map(|_| db)
    };
    let whole = load("whole", &accounts).unwrap().snapshot().unwrap();
    assert_eq!(whole.audit(&Audit::new()).unwrap().matches(), Some(true));
    accounts[&hex(7)]["storage"].as_object_mut().unwrap().remove(&word(200).to_string()).unwrap();
    assert_mentions(load("lacking", &accounts).unwrap_err(), &["state, line", &hex(7)]);
}

#[test]
fn repeats_count_once_and_contradictions_are_refused() {
    let (scratch, state) = (Scratch::new(), small_state());
    let lines = geth_lines(&state, &accounts(&state));
    scratch.write("twice", lines.repeat(2));
    scratch.run("ingest db --state twice --state-block 1").ok();
    scratch.write("other", format!("{lines}{}\n", rich(6).to_json(address(1))));
    scratch.run("ingest other-db --state other --state-block 1").fails(1, &["other", "twice"]);
    let slots = r#"{"0x0":"0x1","0x00":"0x2"}"#;
    scratch.write("slots", format!(r#"{{"alloc":{{"{}":{{"storage":{slots}}}}}}}"#, hex(1)));
    scratch.run("ingest other-db slots").fails(1, &[&hex(1), "twice"]);
}

#[test]
fn a_stand_in_for_a_root_is_no_reason_to_refuse() {
    let empty = naive::root(&State::new()).to_string();
    for (root, warning) in [(&*empty, "placeholder"), ("0x12", "too short"), ("0x0", "")] {
        let scratch = Scratch::new();
        scratch
            .write("g", json!({"stateRoot": root, "alloc": accounts(&small_state())}).to_string());
        let run = scratch.run("ingest db g");
        assert_mentions(&run.stderr, &[warning]);
        assert_eq!((run.status, run.stderr.is_empty()), (Some(0), warning.is_empty()));
        assert!(scratch.json("audit db")[0]["matches"].is_null());
    }
}

#[test]
fn the_dump_of_a_forking_anvil_warns_that_it_is_partial() {
    let scratch = Scratch::new();
    let blocks = [json!({"header": {"number": "0x2", "stateRoot": word(0).to_string()}})];
    let dump =
        json!({"accounts": accounts(&small_state()), "best_block_number": 2, "blocks": blocks});
    scratch.write("state", dump.to_string());
    assert_mentions(scratch.run("ingest db --state state").stderr, &["warning", "forks a chain"]);
}

#[test]
fn anvils_header_proves_its_dump_or_warns() {
    let state = small_state();
    let header = |number, state| json!({"header": {"number": number, "stateRoot": naive::root(state).to_string()}});
    let (before, mut cheated) = (State::new(), state.clone());
    cheated.insert(address(4), rich(1));
    for (dumped, is_proved) in [(&state, true), (&cheated, false)] {
        let scratch = Scratch::new();
        let blocks = [header("0x2", &state), header("0x1", &before)];
        let dump = json!({"accounts": accounts(dumped), "best_block_number": 2, "blocks": blocks});
        scratch.write("state", dump.to_string());
        let run = scratch.run("ingest db --state state");
        assert_eq!((run.status, run.stderr.contains("cheat codes")), (Some(0), !is_proved));
        assert_eq!(scratch.json("audit db")[0]["matches"], json!(is_proved.then_some(true)));
    }
}
