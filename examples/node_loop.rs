//! How node software keeps an index: apply each block, reorg in one commit, prune behind,
//! and read from another thread meanwhile.
//!
//! `cargo run --example node_loop --no-default-features`

use std::error::Error;
use std::thread;

use blockseek::{Address, Block, Database, Seek, U256};

const MINER: Address = Address::repeat_byte(0x11);
const KEPT_BLOCKS: u64 = 64;

/// Stands in for executing a block: the miner earns `reward`.
fn execute(db: &Database, parent: u64, reward: u64) -> blockseek::Result<Block> {
    let balance = db.snapshot()?.account(MINER, parent)?.balance.unwrap_or_default();
    let mut block = Block::new(parent + 1);
    block.account(MINER).balance(balance + U256::from(reward));
    Ok(block)
}

fn run() -> Result<Option<U256>, Box<dyn Error>> {
    let dir = tempfile::tempdir()?;
    let db = Database::create(dir.path())?;
    db.apply(&Block::base_state(0).chain_id(1337))?;

    for head in 0..100 {
        db.apply(&execute(&db, head, 2)?)?;
        db.prune(head.saturating_sub(KEPT_BLOCKS))?;
    }

    // A snapshot goes on showing the old fork, whatever the writer does.
    let old_fork = db.snapshot()?;
    let reader = thread::spawn(move || old_fork.seek(Seek::back(MINER, u64::MAX)));
    db.transaction().unwind(97).apply(execute(&db, 97, 5)?).commit()?;

    let snapshot = db.snapshot()?;
    println!(
        "last change on the old fork: {:?}",
        reader.join().map_err(|_| "the reader panicked")??
    );
    println!("last change on the new fork: {:?}", snapshot.seek(Seek::back(MINER, u64::MAX))?);
    Ok(snapshot.account(MINER, 98)?.balance)
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("the miner's balance after block 98: {:?}", run()?);
    Ok(())
}

#[test]
fn the_new_fork_pays_its_own_reward() {
    assert_eq!(run().unwrap(), Some(U256::from(97 * 2 + 5)));
}
