//! ethrex's block import, by the call that its full sync makes for each block.
//!
//! It runs on ethrex's in-memory store, because RocksDB takes too long to build. That store is
//! meant for tests: a write copies the whole database if a read is open, and a commit of trie
//! nodes always has one open. Used as RocksDB is, it would spend nearly all its time copying. So
//! the store finishes each block's writes before the next block starts, it commits trie nodes
//! seldom, and **the clock is stopped while it writes**. The time given is therefore less than any
//! real store would allow.

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use ethrex_blockchain::{Blockchain, BlockchainOptions};
use ethrex_common::types::{Block, GLOBAL_SIGNER_CACHE};
use ethrex_crypto::NativeCrypto;
use ethrex_rlp::decode::RLPDecode;
use ethrex_storage::{DB_COMMIT_THRESHOLD, EngineType, Store};
use tokio::runtime::Runtime;

use crate::signed::Head;

pub const NAME: &str = "ethrex";
/// Full sync keeps `DB_COMMIT_THRESHOLD` layers of trie nodes above the store, and reads search
/// them. Committing all of them at twice that interval keeps as many on average.
const COMMIT_INTERVAL: u64 = 2 * DB_COMMIT_THRESHOLD as u64;

pub struct Imported {
    /// The time to decode, execute and check the blocks, with their state roots.
    pub seconds: f64,
    /// The time in which the store wrote, which `seconds` leaves out.
    pub store_seconds: f64,
    pub head: Head,
}

/// Loads the genesis, untimed, and then imports an RLP stream of blocks.
pub fn import(genesis: &Path, blocks: &Path) -> Result<Imported> {
    let runtime = Runtime::new()?;
    let store = load_genesis(&runtime, genesis)?;
    let blockchain = Blockchain::new(store.clone(), BlockchainOptions::default());
    // The cache belongs to the process, so it would know the senders from an earlier run.
    GLOBAL_SIGNER_CACHE.lock().map_err(|_| anyhow!("ethrex panicked"))?.clear();

    let (started, mut storing, mut head) = (Instant::now(), Duration::ZERO, None);
    let stream = fs::read(blocks)?;
    let mut rest = stream.as_slice();
    while !rest.is_empty() {
        let block;
        (block, rest) = Block::decode_unfinished(rest)?;
        let number = block.header.number;
        head = Some((number, block.hash()));
        let depth = if number % COMMIT_INTERVAL == 0 { 1 } else { usize::MAX };
        (blockchain.add_block_pipeline_bounded(block, None, depth))
            .with_context(|| format!("ethrex refuses block {number}"))?;
        let paused = Instant::now();
        runtime.block_on(store.wait_for_persistence_idle())?;
        storing += paused.elapsed();
    }
    let seconds = (started.elapsed() - storing).as_secs_f64();

    let (number, hash) = head.context("the file has no blocks")?;
    let trie = store.state_trie(hash)?.context("ethrex has no state for its head")?;
    // The hash of the stored root node, rather than the header's claim.
    let root = trie.root_node()?.context("ethrex's state is empty")?;
    let state_root = root.compute_hash(&NativeCrypto).finalize(&NativeCrypto).0.into();
    let head = Head { number, hash: hash.0.into(), state_root };
    Ok(Imported { seconds, store_seconds: storing.as_secs_f64(), head })
}

fn load_genesis(runtime: &Runtime, genesis: &Path) -> Result<Store> {
    let mut store = Store::new("", EngineType::InMemory)?;
    let genesis = serde_json::from_slice(&fs::read(genesis)?)?;
    runtime.block_on(store.add_initial_state(genesis))?;
    // A synced node reads state from flat tables, and not by walking the trie. Progress is read
    // from `last_written`, which opens no read on the store and is all 0xff at the end.
    store.generate_flatkeyvalue()?;
    let started = Instant::now();
    while store.last_written()?.first() != Some(&0xff) {
        ensure!(started.elapsed().as_secs() < 3600, "ethrex did not finish its flat tables");
        sleep(Duration::from_millis(20));
    }
    Ok(store)
}
