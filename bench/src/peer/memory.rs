//! A limit: sorted vectors in a hash map, all in RAM.

use alloy_primitives::Address;
use anyhow::Result;

use super::{Contender, Histories, Query};

pub struct Memory(foldhash::HashMap<Address, Vec<u32>>);

impl Memory {
    pub fn build(histories: &Histories) -> Self {
        Self(histories.by_address().map(|(address, blocks)| (address, blocks.to_vec())).collect())
    }
}

impl Contender for Memory {
    fn seek_each(&self, queries: &[Query], _: bool) -> Result<Vec<Option<u32>>> {
        Ok(queries
            .iter()
            .map(|(address, from)| {
                self.0.get(address).and_then(|blocks| {
                    blocks.get(blocks.partition_point(|block| block < from)).copied()
                })
            })
            .collect())
    }

    fn scan(&self, addresses: &[Address]) -> Result<u64> {
        Ok(addresses
            .iter()
            .filter_map(|address| self.0.get(address))
            .map(|blocks| blocks.iter().map(|block| u64::from(*block)).sum::<u64>())
            .sum())
    }
}
