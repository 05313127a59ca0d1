//! Builds the signed chain's blocks, and writes them as `geth export` does, from block 1 on.
//!
//! Each block is executed to fill in its header. Generation fails if a transaction does not end as
//! it was meant to, so that a fault cannot quietly turn the chain into cheap reverts.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use alloy_consensus::proofs::{calculate_transaction_root, calculate_withdrawals_root};
use alloy_consensus::{BlockBody, Header};
use alloy_eips::eip1559::BaseFeeParams;
use alloy_primitives::{B256, keccak256};
use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

use super::traffic::{Traffic, Unsigned};
use super::tries::Tries;
use super::world::World;
use super::{CHAIN_ID, Head, StateRoots, Summary};
use crate::evm::state::State;
use crate::evm::{self, Block, Rules};

pub fn write(
    path: &Path,
    world: &World,
    mut state: State,
    genesis: Header,
    transactions: u64,
    roots: StateRoots,
) -> Result<Summary> {
    let accounts = state.accounts.len();
    let slots = state.accounts.values().map(|account| account.storage.len()).sum();
    let mut tries = (roots == StateRoots::True).then(|| Tries::new(&mut state)).transpose()?;
    let (rules, mut traffic) = (Rules::cancun(CHAIN_ID), Traffic::new(world));
    let mut out = BufWriter::new(File::create(path)?);
    let (mut parent, mut left, mut gas) = (genesis, transactions, 0);
    while left > 0 {
        let (mut block, unsigned) = next_block(&parent, &mut traffic, left)?;
        let senders: Vec<_> = unsigned.iter().map(|it| it.sender(world)).collect();
        let result = evm::execute(&rules, &mut state, &block, &senders)?;
        let statuses = result.receipts.iter().map(|receipt| receipt.status.coerce_status());
        ensure!(
            statuses.eq(unsigned.iter().map(Unsigned::succeeds)),
            "a transaction of block {} did not end as it was meant to",
            block.header.number
        );
        let (bloom, receipts_root) = evm::bloom_and_receipts_root(&block, result.receipts);
        block.header.logs_bloom = bloom;
        block.header.receipts_root = receipts_root;
        block.header.gas_used = result.gas_used;
        if let Some(tries) = &mut tries {
            block.header.state_root = tries.state_root(&mut state)?;
        }
        out.write_all(&alloy_rlp::encode(&block))?;
        (parent, left, gas) = (block.header, left - senders.len() as u64, gas + result.gas_used);
    }
    out.flush()?;
    let (number, hash, state_root) = (parent.number, parent.hash_slow(), parent.state_root);
    Ok(Summary { accounts, slots, transactions, gas, head: Head { number, hash, state_root } })
}

/// A block of at most `limit` transactions, without the header fields that need its execution.
fn next_block(
    parent: &Header,
    traffic: &mut Traffic<'_>,
    limit: u64,
) -> Result<(Block, Vec<Unsigned>)> {
    let base_fee = parent.next_block_base_fee(BaseFeeParams::ethereum()).context("no base fee")?;
    let unsigned = traffic.transactions(base_fee, limit);
    let transactions: Vec<_> = unsigned.par_iter().map(Unsigned::sign).collect();
    let withdrawals = traffic.withdrawals();
    let mix_hash = keccak256(parent.mix_hash);
    let header = Header {
        parent_hash: parent.hash_slow(),
        beneficiary: traffic.builder(),
        state_root: B256::ZERO,
        transactions_root: calculate_transaction_root(&transactions),
        number: parent.number + 1,
        timestamp: parent.timestamp + 12,
        mix_hash,
        base_fee_per_gas: Some(base_fee),
        withdrawals_root: Some(calculate_withdrawals_root(&withdrawals)),
        parent_beacon_block_root: Some(keccak256([mix_hash, parent.mix_hash].concat())),
        ..parent.clone()
    };
    let body =
        BlockBody { transactions, ommers: Vec::new(), withdrawals: Some(withdrawals.into()) };
    Ok((Block { header, body }, unsigned))
}
