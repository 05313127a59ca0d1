//! The blocks in which each account changed, which every contender is built from.

use std::ops::Range;

use alloy_primitives::Address;
use rayon::prelude::*;

use super::Query;
use crate::chain::{Changes, address};

pub struct History {
    pub address: Address,
    pub blocks: Vec<u32>,
    /// The blocks that queries ask about.
    pub life: Range<u32>,
}

/// In the order of their addresses.
pub struct Histories(pub Vec<History>);

impl Histories {
    pub fn new(mut histories: Vec<History>) -> Self {
        histories.par_sort_unstable_by_key(|history| history.address);
        Self(histories)
    }

    pub fn of(blocks: &[Changes]) -> Self {
        let life = blocks[0].block - 1..blocks[blocks.len() - 1].block + 1;
        let mut by_id = foldhash::HashMap::<u32, Vec<u32>>::default();
        for change in blocks.iter().flat_map(|block| &block.accounts) {
            by_id.entry(change.id).or_default().push(change.block);
        }
        let history = |(id, blocks)| History { address: address(id), blocks, life: life.clone() };
        Self::new(by_id.into_iter().map(history).collect())
    }

    pub fn changes(&self) -> usize {
        self.0.iter().map(|history| history.blocks.len()).sum()
    }

    pub fn by_address(&self) -> impl Iterator<Item = (Address, &[u32])> {
        self.0.iter().map(|history| (history.address, &history.blocks[..]))
    }

    /// The address, the block and the op's letter.
    pub fn entries(&self) -> impl Iterator<Item = (Address, u32, u8)> {
        self.by_address().flat_map(|(address, blocks)| {
            let op = |block| if block == blocks[0] { b'C' } else { b'U' };
            blocks.iter().map(move |block| (address, *block, op(*block)))
        })
    }

    /// The addresses of the `count` longest, and the sum of their lengths.
    pub fn longest(&self, count: usize) -> (Vec<Address>, usize) {
        let mut all: Vec<_> = self.by_address().map(|(it, blocks)| (blocks.len(), it)).collect();
        all.sort_unstable_by(|a, b| b.cmp(a));
        let (lengths, addresses): (Vec<usize>, _) = all.into_iter().take(count).unzip();
        (addresses, lengths.iter().sum())
    }

    /// Addresses drawn by activity, each with a block of its life.
    pub fn draw_queries(&self, count: usize) -> Vec<Query> {
        let add = |sum: &mut usize, history: &History| {
            *sum += history.blocks.len();
            Some(*sum)
        };
        let ends: Vec<usize> = self.0.iter().scan(0, add).collect();
        let mut rng = fastrand::Rng::with_seed(1);
        let draw = |_| {
            let change = rng.usize(..ends[ends.len() - 1]);
            let history = &self.0[ends.partition_point(|end| *end <= change)];
            (history.address, rng.u32(history.life.clone()))
        };
        (0..count).map(draw).collect()
    }
}
