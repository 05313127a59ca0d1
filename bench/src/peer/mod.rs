//! The contenders. Those that keep a history are behind one interface.

pub mod elias_fano;
pub mod ethrex;
pub mod executor;
pub mod flat;
mod histories;
pub mod mdbx;
pub mod memory;
pub mod ours;
#[allow(unsafe_code)]
pub mod raw;
#[cfg(feature = "rocksdb")]
pub mod rocks;
mod shard;
pub mod sqlite;

use std::path::Path;

use alloy_primitives::{Address, B256, U256};
use anyhow::Result;
use rayon::prelude::*;

pub use self::histories::{Histories, History};

/// An address and a block.
pub type Query = (Address, u32);
/// An address, a slot and a block.
pub type SlotQuery = (Address, B256, u32);

pub type Open = fn(&Path) -> Result<Box<dyn Contender>>;

pub trait Contender: Sync {
    /// The first change at or after each block, one query after another in one transaction.
    /// With `sorted`, a contender may reuse what it decoded for the last query.
    fn seek_each(&self, queries: &[Query], sorted: bool) -> Result<Vec<Option<u32>>>;

    /// The sum of the blocks in each address's whole history.
    fn scan(&self, addresses: &[Address]) -> Result<u64>;

    /// Sorts the queries as blockseek's batches do, and answers them on this thread.
    fn seek_small_batch(&self, queries: &[Query]) -> Result<Vec<Option<u32>>> {
        let mut sorted: Vec<_> = queries.iter().enumerate().map(ranked).collect();
        sorted.sort_unstable_by_key(|(rank, _)| *rank);
        Ok(in_first_order(&sorted, self.seek_each(&gathered(&sorted, queries), true)?))
    }

    /// The same, shared out among threads as blockseek's are.
    fn seek_batch(&self, queries: &[Query]) -> Result<Vec<Option<u32>>> {
        let mut sorted: Vec<_> = queries.par_iter().enumerate().map(ranked).collect();
        sorted.par_sort_unstable_by_key(|(rank, _)| *rank);
        let task = |task| self.seek_each(&gathered(task, queries), true);
        let tasks: Vec<_> = sorted.par_chunks(4096).map(task).collect::<Result<_>>()?;
        Ok(in_first_order(&sorted, tasks.into_iter().flatten()))
    }
}

fn ranked((place, (address, block)): (usize, &Query)) -> (u64, usize) {
    let start = u32::from_be_bytes([address[0], address[1], address[2], address[19]]);
    (u64::from(start) << 32 | u64::from(*block), place)
}

fn gathered(sorted: &[(u64, usize)], queries: &[Query]) -> Vec<Query> {
    sorted.iter().map(|(_, place)| queries[*place]).collect()
}

fn in_first_order(
    sorted: &[(u64, usize)],
    answers: impl IntoIterator<Item = Option<u32>>,
) -> Vec<Option<u32>> {
    let mut ordered = vec![None; sorted.len()];
    sorted.iter().zip(answers).for_each(|((_, place), answer)| ordered[*place] = answer);
    ordered
}

/// Depends on the order of the answers, too.
pub fn checksum(answers: impl IntoIterator<Item = u64>) -> u64 {
    answers.into_iter().fold(0, |sum: u64, answer| sum.wrapping_mul(31).wrapping_add(answer))
}

pub fn block_checksum(answers: Vec<Option<u32>>) -> u64 {
    checksum(answers.into_iter().map(|block| block.map_or(0, |block| u64::from(block) + 1)))
}

pub fn account_digest(balance: U256, nonce: u64, code_hash: &[u8]) -> u64 {
    balance.as_limbs()[0] ^ balance.as_limbs()[1] ^ nonce << 32 ^ u64::from(code_hash[0])
}

pub fn slot_digest(value: U256) -> u64 {
    value.as_limbs().iter().fold(0, |digest, limb| digest ^ limb)
}
