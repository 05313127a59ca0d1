//! The in-memory peer for execution: blockseek's decoding, execution and checks, with the whole
//! state in hash maps, and no history kept and nothing written.
//!
//! One thread executes the blocks in order. All cores decode blocks and recover senders ahead of
//! it, and check receipts behind it.

use std::fs;
use std::path::Path;
use std::sync::mpsc::sync_channel;
use std::thread;

use alloy_consensus::Receipt;
use alloy_consensus::proofs::{
    calculate_ommers_root, calculate_transaction_root, calculate_withdrawals_root,
};
use alloy_consensus::transaction::SignerRecoverable;
use alloy_hardforks::EthereumHardforks;
use alloy_primitives::{Address, B256};
use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

use crate::evm::state::State;
use crate::evm::{self, Block, Rules};

pub const NAME: &str = "in memory";
/// The blocks that pass between threads at a time, so that threads seldom wait for each other.
const BATCH: usize = 16;
/// The batches that may wait between two stages.
const QUEUE: usize = 4;

struct Prepared {
    block: Block,
    hash: B256,
    senders: Vec<Address>,
}

/// Executes an RLP stream of blocks on `state`, and returns the last one's number and hash.
pub fn import(rules: &Rules, state: &mut State, blocks: &Path) -> Result<(u64, B256)> {
    let stream = fs::read(blocks)?;
    let encoded = split(&stream)?;
    thread::scope(|scope| {
        let (to_execute, prepared) = sync_channel::<Result<Vec<Prepared>>>(QUEUE);
        let (to_check, executed) = sync_channel::<Vec<(Block, Vec<Receipt>)>>(QUEUE);
        scope.spawn(move || {
            // A send fails only after execution has, which reports its own error.
            let mut batches = encoded.chunks(BATCH);
            batches.all(|it| to_execute.send(it.par_iter().map(|it| prepare(it)).collect()).is_ok())
        });
        let checker = scope.spawn(move || {
            executed.into_iter().try_for_each(|batch| {
                batch.into_par_iter().try_for_each(|(block, it)| check_receipts(rules, &block, it))
            })
        });

        let mut head = None;
        for batch in prepared {
            let mut done = Vec::with_capacity(BATCH);
            for Prepared { block, hash, senders } in batch? {
                let (number, parent) = (block.header.number, block.header.parent_hash);
                let linked = head.is_none_or(|head| head == (number - 1, parent));
                ensure!(linked, "block {number} does not follow the one before it");
                let result = evm::execute(rules, state, &block, &senders)?;
                ensure!(result.gas_used == block.header.gas_used, "block {number} used other gas");
                head = Some((number, hash));
                done.push((block, result.receipts));
            }
            if to_check.send(done).is_err() {
                break;
            }
        }
        drop(to_check);
        checker.join().expect("checking does not panic")?;
        head.context("the file has no blocks")
    })
}

fn split(mut stream: &[u8]) -> Result<Vec<&[u8]>> {
    let mut blocks = Vec::new();
    while !stream.is_empty() {
        let length = alloy_rlp::Header::decode(&mut &*stream)?.length_with_payload();
        blocks.push(stream.split_off(..length).context("the last block is cut short")?);
    }
    Ok(blocks)
}

fn prepare(encoded: &[u8]) -> Result<Prepared> {
    let block: Block = alloy_rlp::decode_exact(encoded)?;
    let Block { header, body } = &block;
    let withdrawals_root = body.withdrawals.as_ref().map(|all| calculate_withdrawals_root(all));
    ensure!(
        calculate_transaction_root(&body.transactions) == header.transactions_root
            && calculate_ommers_root(&body.ommers) == header.ommers_hash
            && withdrawals_root == header.withdrawals_root,
        "the body of block {} does not match its header",
        header.number
    );
    // The checked form refuses the high `s` values that were valid before Homestead.
    let senders = body.transactions.par_iter().map(|it| it.recover_signer_unchecked());
    let senders = senders.collect::<Result<_, _>>()?;
    Ok(Prepared { hash: header.hash_slow(), senders, block })
}

fn check_receipts(rules: &Rules, block: &Block, receipts: Vec<Receipt>) -> Result<()> {
    let (header, (bloom, root)) = (&block.header, evm::bloom_and_receipts_root(block, receipts));
    // Earlier receipts hold a state root for each transaction, which is not computed.
    let root_is_known = rules.is_byzantium_active_at_block(header.number);
    ensure!(
        bloom == header.logs_bloom && (root == header.receipts_root || !root_is_known),
        "the receipts of block {} do not match its header",
        header.number
    );
    Ok(())
}
