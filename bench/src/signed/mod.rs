//! A seeded chain of signed transactions under Cancun's rules, as a genesis file and an RLP stream.
//!
//! Generating one is slow, and its size alone decides its bytes, so it is cached under `--out`.
//! A folder there gets its name only once it is complete.

mod blocks;
mod genesis;
mod traffic;
mod tries;
mod world;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use alloy_primitives::B256;
use anyhow::Result;
use serde::{Deserialize, Serialize};

use self::world::World;

pub const CHAIN_ID: u64 = 1337;
/// Part of a cached chain's name. Raise it with any change to what is generated.
const VERSION: u32 = 1;

/// Whether the headers after the genesis have true state roots, which are slow to compute.
#[derive(Clone, Copy, PartialEq)]
pub enum StateRoots {
    True,
    Zero,
}

/// The last block of a chain, and the state after it.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct Head {
    pub number: u64,
    pub hash: B256,
    pub state_root: B256,
}

#[derive(Deserialize, Serialize)]
pub struct Summary {
    /// The accounts in the genesis.
    pub accounts: usize,
    /// The storage slots in the genesis.
    pub slots: usize,
    pub transactions: u64,
    pub gas: u64,
    pub head: Head,
}

pub struct SignedChain {
    pub genesis: PathBuf,
    pub blocks: PathBuf,
    pub summary: Summary,
}

impl SignedChain {
    /// The chain for this value of `--changes`, which is generated unless `out` has it.
    pub fn cached(out: &Path, changes: u64, roots: StateRoots) -> Result<Self> {
        let (users, transactions) = (changes / 20, changes * 3 / 100);
        let suffix = if roots == StateRoots::True { "" } else { "-no-roots" };
        let dir = out.join(format!("signed-chain-v{VERSION}-{changes}{suffix}"));
        let files =
            |dir: &Path| ["genesis.json", "chain.rlp", "summary.json"].map(|it| dir.join(it));
        if !dir.exists() {
            eprintln!("Generating {}", dir.display());
            let (started, partial) = (Instant::now(), tempfile::tempdir_in(out)?);
            let [genesis, blocks, summary] = files(partial.path());
            let world = World::new(users as usize);
            let state = world.genesis_state()?;
            let header = genesis::write(&genesis, &state)?;
            let made = blocks::write(&blocks, &world, state, header, transactions, roots)?;
            fs::write(summary, serde_json::to_vec_pretty(&made)?)?;
            fs::rename(partial.keep(), &dir)?;
            eprintln!("Generated it in {:.0} s", started.elapsed().as_secs_f64());
        }
        let [genesis, blocks, summary] = files(&dir);
        Ok(Self { genesis, blocks, summary: serde_json::from_slice(&fs::read(summary)?)? })
    }

    /// A sentence for a report's note.
    pub fn describe(&self) -> String {
        let Summary { accounts, slots, transactions, gas, head } = &self.summary;
        format!(
            "{} blocks hold {transactions} transactions of {} gas on average, after a genesis of \
             {accounts} accounts and {slots} slots.",
            head.number,
            gas / transactions,
        )
    }
}
