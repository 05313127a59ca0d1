//! `audit`, against a trie of the tests' own.

mod loading;
pub mod naive;
mod real_roots;
mod with_a_node;

use std::sync::Arc;

use blockseek::{Address, Audit, B256, Block, Database, Error, LoadOptions, Progress, U256};
use proptest::prelude::*;
use serde_json::json;

use self::naive::{Holder, State};
use crate::support::{Scratch, address, assert_mentions, cases, hex, wei, word};

fn rich(balance: u64) -> Holder {
    Holder { balance: wei(balance), ..Holder::default() }
}

fn base_block(state: &State) -> Block {
    let mut block = Block::base_state(0);
    for (address, holder) in state {
        let mut account = block.account(*address);
        account.balance(holder.balance).nonce(holder.nonce).code(holder.code.clone());
        for (slot, value) in &holder.slots {
            account.storage(*slot, *value);
        }
    }
    block
}

fn root_at(db: &Database, block: u64) -> Option<B256> {
    db.snapshot().unwrap().audit(&Audit::new().at(block)).unwrap().root
}

/// Many accounts, one of them a contract too large for the least memory.
fn large_state() -> State {
    let mut state: State = (1..=400)
        .map(|n| (Address::from_word(alloy_primitives::keccak256(word(n))), rich(n)))
        .collect();
    let slots = (1..=400).map(|n| (word(n), word(n * n))).collect();
    state.insert(address(7), Holder { code: vec![0], slots, ..rich(1) });
    state
}

proptest! {
    #![proptest_config(cases(24))]

    #[test]
    fn every_kept_block_has_the_root_of_its_state(seed: u64) {
        let (scratch, mut rng) = (Scratch::new(), fastrand::Rng::with_seed(seed));
        let (db, spread) = (scratch.db(), rng.u8(1..12));
        let (mut states, mut oldest): (Vec<State>, _) = (Vec::new(), 0);
        for _ in 0..4 {
            let blocks: Vec<Block> = (0..rng.usize(1..4)).map(|_| {
                let mut state = states.last().cloned().unwrap_or_default();
                let mut block = match states.len() {
                    0 => Block::base_state(0),
                    number => Block::new(number as u64),
                };
                naive::stir(&mut state, &mut block, spread, &mut rng);
                let block = block.state_root(naive::root(&state));
                states.push(state);
                block
            }).collect();
            db.bulk_load(blocks, &LoadOptions::new()).unwrap();
            let pick = rng.usize(oldest..states.len());
            match rng.u8(..3) {
                0 => db.unwind(pick as u64).map(|()| states.truncate(pick + 1)).unwrap(),
                1 => db.prune(pick as u64).map(|()| oldest = pick).unwrap(),
                _ => {}
            }
            let snapshot = db.snapshot().unwrap();
            for (block, state) in states.iter().enumerate().skip(oldest) {
                let audited = snapshot.audit(&Audit::new().at(block as u64)).unwrap();
                prop_assert_eq!(audited.root, Some(naive::root(state)), "block {}", block);
                prop_assert_eq!(audited.matches(), Some(true));
                let slots = state.values().map(|holder| holder.slots.len() as u64).sum();
                prop_assert_eq!((audited.accounts, audited.slots), (state.len() as u64, slots));
            }
        }
    }
}

#[test]
fn the_least_memory_gives_the_same_root_and_leaves_nothing_behind() {
    let (scratch, state) = (Scratch::new(), large_state());
    let db = scratch.db();
    db.bulk_load([base_block(&state), Block::new(1)], &LoadOptions::new()).unwrap();
    let files = || std::fs::read_dir(db.path()).unwrap().count();
    let (files_before, root, snapshot) = (files(), naive::root(&state), db.snapshot().unwrap());
    for block in [0, 1] {
        assert_eq!(snapshot.audit(&Audit::new().at(block).memory(0)).unwrap().root, Some(root));
    }
    assert_eq!(files(), files_before);

    let progress = Arc::new(Progress::default());
    progress.cancel();
    assert!(matches!(snapshot.audit(&Audit::new().progress(progress)), Err(Error::Interrupted)));
}

#[test]
fn empty_accounts_count_until_a_change_or_a_touch_removes_them() {
    let scratch = Scratch::new();
    let db = scratch.db();
    let mut state = State::from([1, 2, 3].map(|byte| (address(byte), Holder::default())));
    state.insert(address(9), rich(5));
    db.apply(&base_block(&state)).unwrap();
    let mut roots = vec![naive::root(&state)];
    for (number, balance) in [(1, 4), (2, 0)] {
        let mut block = Block::new(number);
        block.account(address(1)).balance(wei(balance));
        db.apply(&block).unwrap();
        match balance {
            0 => state.remove(&address(1)),
            _ => state.insert(address(1), rich(balance)),
        };
        roots.push(naive::root(&state));
    }
    assert_eq!([0, 1, 2].map(|block| root_at(&db, block).unwrap())[..], roots);

    let against = |state: &State| {
        db.snapshot().unwrap().audit(&Audit::new().root(naive::root(state))).unwrap()
    };
    state.remove(&address(2));
    let some_touched = against(&state);
    assert_eq!(some_touched.matches(), Some(false));
    assert_mentions(some_touched.notes.join("\n"), &["empty accounts (2)", "without EIP-161"]);
    state.remove(&address(3));
    assert_eq!(against(&state).root, Some(naive::root(&state)));

    db.unwind(1).unwrap();
    db.apply(&Block::new(2)).unwrap();
    db.prune(2).unwrap();
    assert_eq!(root_at(&db, 2), Some(roots[1]));
}

#[test]
fn a_matching_root_proves_uncertain_values_and_another_points_at_them() {
    let scratch = Scratch::new();
    let db = scratch.db();
    let contract = Holder { code: vec![0], slots: [(word(1), word(7))].into(), ..rich(1) };
    let state = State::from([(address(1), contract)]);
    let mut late = Block::new(3).empty_from(1);
    late.account(address(1)).balance_from(wei(2), wei(3)).storage_from(word(1), word(0), word(0));
    db.bulk_load([base_block(&state), late], &LoadOptions::new()).unwrap();
    let audit = |audit: Audit| db.snapshot().unwrap().audit(&audit.at(1)).unwrap();
    let proved = audit(Audit::new().root(naive::root(&state)));
    assert_eq!((proved.matches(), proved.notes.len()), (Some(true), 0));
    for (unproved, matches) in [(Audit::new(), None), (Audit::new().root(word(1)), Some(false))] {
        let unproved = audit(unproved);
        assert_eq!(unproved.matches(), matches);
        assert_mentions(&unproved.notes[0], &["uncertain", "`stat --gaps` (2)"]);
    }
}

#[test]
fn the_command_reports_each_outcome_in_its_status() {
    let scratch = Scratch::new();
    let states = [1, 2].map(|balance| State::from([(address(1), rich(balance))]));
    let roots = states.each_ref().map(|state| naive::root(state).to_string());
    let mut block = Block::new(1).state_root(naive::root(&states[1]));
    block.account(address(1)).balance(U256::from(2));
    scratch.db().bulk_load([base_block(&states[0]), block], &LoadOptions::new()).unwrap();

    // The variable is for `follow`; a malformed URL would be an error if it were used.
    let run = crate::support::cli::Run::of(
        scratch.command("audit db --json").env("BLOCKSEEK_RPC", "no url"),
        b"",
    );
    assert_eq!(run.ok(), format!("{{\"block\":1,\"root\":\"{}\",\"matches\":true}}\n", roots[1]));
    let unproved = scratch.run("audit db --at 0 --json");
    assert_mentions(&unproved.stderr, &["nothing was proved", "--root"]);
    assert_eq!(unproved.lines(), [json!({"block": 0, "root": roots[0], "matches": null})]);
    let bare = format!("audit db --at 0 --root {}", roots[0][2..].to_uppercase());
    assert_mentions(scratch.run(&bare).ok(), &["1 account, 0 slots", "matches  yes"]);

    let wrong = scratch.run(&format!("audit db --root {} --json", roots[0]));
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&wrong.stdout).unwrap(),
        json!({"block": 1, "root": roots[1], "matches": false, "expected": roots[0]})
    );
    wrong.fails(1, &["does not match", "--rpc"]);
    let empty = naive::root(&State::new());
    scratch.run(&format!("audit db --at 0 --root {empty}")).fails(1, &["anvil", "block 0"]);
    scratch.run("audit db --at 2").fails(1, &["above the head"]);
    scratch.run("audit db --root 0x12").fails(2, &["64 hex digits"]);
    scratch.run("audit db --sample 5").fails(2, &["--rpc"]);
}

#[test]
fn a_partial_index_has_no_root() {
    let scratch = Scratch::new();
    scratch.write("genesis.json", json!({"alloc": {hex(1): {"balance": "1"}}}).to_string());
    scratch.write(
        "balances.csv",
        format!("block_number,address,from_value_string,to_value_string\n1,{},1,2\n", hex(1)),
    );
    scratch.run("ingest baseless balances.csv").ok();
    scratch.run("audit baseless").fails(1, &["without a base state", "--rpc"]);
    scratch.run("ingest db balances.csv genesis.json").ok();
    let run = scratch.run(&format!("audit db --json --root {}", word(1)));
    assert_mentions(&run.stdout, &["\"root\":null,\"matches\":null"]);
    run.fails(1, &["does not track nonce, code, storage"]);
    let root = naive::root(&State::from([(address(1), rich(1))]));
    scratch.run(&format!("audit db --at 0 --root {root}")).ok();
}

#[test]
fn a_mismatch_in_format_1_says_that_it_kept_no_empty_accounts() {
    let scratch = Scratch::new();
    scratch.unpack("format-1/data", "db");
    scratch.run(&format!("audit db --at 0 --root {}", word(1))).fails(1, &["format 1"]);
}
