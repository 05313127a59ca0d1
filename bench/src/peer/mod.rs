//! The contenders, behind one interface.

pub mod flat;
pub mod mdbx;
pub mod memory;
pub mod ours;
#[allow(unsafe_code)]
pub mod raw;
#[cfg(feature = "rocksdb")]
pub mod rocks;
mod shard;
pub mod sqlite;

use alloy_primitives::{Address, U256};
use anyhow::Result;
use rayon::prelude::*;

use crate::chain::{AccountChange, Changes, address};

/// An address and a block.
pub type Query = (Address, u32);

/// Every account change, by address and then by block.
pub struct Histories(pub Vec<(Address, AccountChange)>);

impl Histories {
    pub fn of(blocks: &[Changes]) -> Self {
        let mut changes: Vec<_> = blocks
            .iter()
            .flat_map(|block| &block.accounts)
            .map(|change| (address(change.id), *change))
            .collect();
        changes.par_sort_unstable_by_key(|(address, change)| (*address, change.block));
        Self(changes)
    }

    pub fn by_address(&self) -> impl Iterator<Item = (Address, Vec<u32>)> {
        self.0
            .chunk_by(|a, b| a.0 == b.0)
            .map(|history| (history[0].0, history.iter().map(|(_, change)| change.block).collect()))
    }

    /// The address, the block and the op's letter.
    pub fn entries(&self) -> impl Iterator<Item = (Address, u32, u8)> {
        self.0.iter().map(|(address, change)| {
            (*address, change.block, if change.before == Default::default() { b'C' } else { b'U' })
        })
    }
}

pub trait Contender: Sync {
    /// The first change at or after each block, one query after another in one transaction.
    /// With `sorted`, a contender may reuse what it decoded for the last query.
    fn seek_each(&self, queries: &[Query], sorted: bool) -> Result<Vec<Option<u32>>>;

    /// The sum of the blocks in each address's whole history.
    fn scan(&self, addresses: &[Address]) -> Result<u64>;

    /// Sorts and shares out the queries just as blockseek's batches do.
    fn seek_batch(&self, queries: &[Query]) -> Result<Vec<Option<u32>>> {
        let order = |(address, block): &Query| {
            u64::from(u32::from_be_bytes([address[0], address[1], address[2], address[19]])) << 32
                | u64::from(*block)
        };
        let mut sorted: Vec<(u64, usize)> =
            queries.par_iter().enumerate().map(|(at, query)| (order(query), at)).collect();
        sorted.par_sort_unstable_by_key(|(order, _)| *order);
        let task = |task: &[(u64, usize)]| {
            self.seek_each(&task.iter().map(|(_, at)| queries[*at]).collect::<Vec<_>>(), true)
        };
        let tasks: Vec<_> = sorted.par_chunks(4096).map(task).collect::<Result<_>>()?;
        let mut answers = vec![None; queries.len()];
        sorted
            .iter()
            .zip(tasks.into_iter().flatten())
            .for_each(|((_, at), answer)| answers[*at] = answer);
        Ok(answers)
    }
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

/// Addresses drawn by activity, each with any block.
pub fn draw_queries(histories: &Histories, head: u32, count: usize) -> Vec<Query> {
    let mut rng = fastrand::Rng::with_seed(head.into());
    (0..count).map(|_| (histories.0[rng.usize(..histories.0.len())].0, rng.u32(..=head))).collect()
}
