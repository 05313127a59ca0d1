//! Executing blocks with alloy-evm on a state in hash maps, for the generator of signed chains and
//! for the in-memory peer.
//!
//! Nothing here uses blockseek, so that a fault in blockseek cannot hide in both sides of a
//! comparison.

pub mod root;
pub mod state;

use std::borrow::Cow;

use alloy_consensus::proofs::calculate_receipt_root;
use alloy_consensus::transaction::Recovered;
use alloy_consensus::{Receipt, ReceiptEnvelope, TxEnvelope, TxType};
use alloy_eips::eip7840::BlobParams;
use alloy_evm::block::{BlockExecutionResult, BlockExecutor};
use alloy_evm::eth::receipt_builder::{ReceiptBuilder, ReceiptBuilderCtx};
use alloy_evm::eth::spec::EthExecutorSpec;
use alloy_evm::eth::{EthBlockExecutionCtx, EthBlockExecutor};
use alloy_evm::{EthEvmFactory, Evm, EvmEnv, EvmFactory};
use alloy_hardforks::{EthereumChainHardforks, EthereumHardfork, EthereumHardforks, ForkCondition};
use alloy_primitives::{Address, B256, Bloom};
use anyhow::{Context, Result};

use self::state::State;

pub type Block = alloy_consensus::Block<TxEnvelope>;

/// A chain's id and forks. No chain here goes beyond Cancun.
pub struct Rules {
    chain_id: u64,
    forks: EthereumChainHardforks,
}

impl Rules {
    pub fn mainnet() -> Self {
        Self { chain_id: 1, forks: EthereumChainHardforks::mainnet() }
    }

    /// Every fork up to Cancun, from the genesis on.
    pub fn cancun(chain_id: u64) -> Self {
        let forks = EthereumHardfork::devnet()
            .into_iter()
            .filter(|(fork, _)| *fork <= EthereumHardfork::Cancun);
        Self { chain_id, forks: EthereumChainHardforks::new(forks) }
    }
}

impl EthereumHardforks for Rules {
    fn ethereum_fork_activation(&self, fork: EthereumHardfork) -> ForkCondition {
        self.forks.ethereum_fork_activation(fork)
    }
}

impl EthExecutorSpec for Rules {
    fn deposit_contract_address(&self) -> Option<Address> {
        None
    }
}

/// Applies `block` to `state`, without comparing the result with the header.
///
/// The receipts come without blooms, so that another thread can compute those.
pub fn execute(
    rules: &Rules,
    state: &mut State,
    block: &Block,
    senders: &[Address],
) -> Result<BlockExecutionResult<Receipt>> {
    let header = &block.header;
    state.block_hashes.insert(header.number - 1, header.parent_hash);
    let env = EvmEnv::for_eth_block(header, rules, rules.chain_id, Some(BlobParams::cancun()));
    let context = EthBlockExecutionCtx {
        parent_hash: header.parent_hash,
        parent_beacon_block_root: header.parent_beacon_block_root,
        ommers: &block.body.ommers,
        withdrawals: block.body.withdrawals.as_ref().map(|all| Cow::Borrowed(all.as_slice())),
        extra_data: header.extra_data.clone(),
        tx_count_hint: Some(senders.len()),
        slot_number: None,
    };
    let evm = EthEvmFactory::default().create_evm(state, env);
    let transactions = block.body.transactions.iter().zip(senders);
    EthBlockExecutor::new(evm, context, rules, WithoutBloom)
        .execute_block(transactions.map(|(it, sender)| Recovered::new_unchecked(it, *sender)))
        .with_context(|| format!("executing block {}", header.number))
}

/// alloy-evm's own builder computes each bloom on the executing thread.
struct WithoutBloom;

impl ReceiptBuilder for WithoutBloom {
    type Transaction = TxEnvelope;
    type Receipt = Receipt;

    fn build_receipt<E: Evm>(&self, context: ReceiptBuilderCtx<'_, TxType, E>) -> Receipt {
        Receipt {
            status: context.result.is_success().into(),
            cumulative_gas_used: context.cumulative_gas_used,
            logs: context.result.into_logs(),
        }
    }
}

/// The bloom and the receipts root of `block`. The root is true from Byzantium on.
pub fn bloom_and_receipts_root(block: &Block, receipts: Vec<Receipt>) -> (Bloom, B256) {
    let receipts: Vec<ReceiptEnvelope> = (block.body.transactions.iter().zip(receipts))
        .map(|(it, receipt)| ReceiptEnvelope::from_typed(it.tx_type(), receipt.with_bloom()))
        .collect();
    let bloom = receipts.iter().fold(Bloom::ZERO, |all, receipt| all | *receipt.logs_bloom());
    (bloom, calculate_receipt_root(&receipts))
}
