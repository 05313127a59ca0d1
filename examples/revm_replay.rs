//! Executes transactions with revm on top of the index, indexes each block's output, and then
//! runs a call at past blocks.
//!
//! `cargo run --example revm_replay --features revm`

use std::error::Error;

use alloy_primitives::{Bytes, TxKind, bytes};
use blockseek::revm::engine::context::TxEnv;
use blockseek::revm::engine::database::{State, WrapDatabaseRef};
use blockseek::revm::engine::{Context, ExecuteCommitEvm, ExecuteEvm, MainBuilder, MainContext};
use blockseek::{Address, Block, Database, U256};

const ALICE: Address = Address::repeat_byte(0xa1);
/// Deploys a counter: each call adds one to slot 0, and returns the new count.
const COUNTER: Bytes = bytes!("6d5f54600101805f555f5260205ff35f52600e6012f3");

fn transaction(kind: TxKind, data: Bytes, nonce: u64) -> TxEnv {
    TxEnv { caller: ALICE, kind, data, nonce, gas_limit: 1_000_000, ..TxEnv::default() }
}

/// Executes the block after the head, and adds it to the index.
fn mine(db: &Database, transactions: Vec<TxEnv>) -> Result<(), Box<dyn Error>> {
    let snapshot = db.snapshot()?;
    let head = snapshot.head().ok_or("the index is empty")?;
    let mut state =
        State::builder().with_database_ref(snapshot.state_at(head)?).with_bundle_update().build();
    let mut evm = Context::mainnet().with_db(&mut state).build_mainnet();
    for transaction in transactions {
        evm.transact_commit(transaction)?;
    }
    drop(evm);
    let transitions = state.transition_state.take().unwrap_or_default();
    Ok(db.apply(&Block::from_transitions(head + 1, &transitions)?)?)
}

/// What a call to the counter returns on the state after `block`.
fn call_at(db: &Database, block: u64) -> Result<U256, Box<dyn Error>> {
    let snapshot = db.snapshot()?;
    let nonce = snapshot.account(ALICE, block)?.nonce.ok_or("the nonce is unknown")?;
    let mut evm =
        Context::mainnet().with_db(WrapDatabaseRef(snapshot.state_at(block)?)).build_mainnet();
    let outcome = evm.transact(transaction(TxKind::Call(ALICE.create(0)), Bytes::new(), nonce))?;
    Ok(U256::from_be_slice(outcome.result.output().ok_or("the call failed")?))
}

fn run() -> Result<Vec<U256>, Box<dyn Error>> {
    let dir = tempfile::tempdir()?;
    let db = Database::create(dir.path())?;
    let mut genesis = Block::base_state(0);
    genesis.account(ALICE).balance(U256::from(10).pow(U256::from(18)));
    db.apply(&genesis)?;

    let count = |nonce| transaction(TxKind::Call(ALICE.create(0)), Bytes::new(), nonce);
    mine(&db, vec![transaction(TxKind::Create, COUNTER, 0)])?;
    mine(&db, vec![count(1), count(2)])?;
    mine(&db, vec![count(3)])?;
    (1..=3).map(|block| call_at(&db, block)).collect()
}

fn main() -> Result<(), Box<dyn Error>> {
    for (count, block) in run()?.into_iter().zip(1..) {
        println!("a call after block {block} returns {count}");
    }
    Ok(())
}

#[test]
fn past_calls_see_past_counts() {
    assert_eq!(run().unwrap(), [1, 3, 4].map(U256::from));
}
