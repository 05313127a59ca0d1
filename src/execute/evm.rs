//! Runs one block through alloy-evm: its system calls, transactions, rewards and withdrawals.
//!
//! `executor.rs` calls [`run`], and `receipts.rs` then checks the result against the header. The
//! block is not yet known to be valid while it runs, so this module also limits the instructions
//! and the memory that it can use.

use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering};

use alloy_consensus::{Header, Receipt, TxEnvelope, TxType};
use alloy_evm::block::BlockExecutor;
use alloy_evm::eth::dao_fork::{DAO_HARDFORK_ACCOUNTS, DAO_HARDFORK_BENEFICIARY};
use alloy_evm::eth::receipt_builder::{ReceiptBuilder, ReceiptBuilderCtx};
use alloy_evm::eth::{EthBlockExecutionCtx, EthBlockExecutor, EthEvmBuilder};
use alloy_evm::precompiles::PrecompilesMap;
use alloy_evm::{EthEvm, Evm, EvmEnv};
use alloy_primitives::U256;
use revm::interpreter::{InstructionResult, Interpreter};
use revm::state::Account;
use revm::{Database, DatabaseCommit, Inspector};

use super::Rejection;
use super::prepared::Prepared;
use super::receipts::BlockOutcome;
use super::state::{ExecutionState, ReadFailed};
use crate::Error;

/// Only a transaction with a higher gas limit runs under [`StepLimit`]. One with less gas ends
/// within seconds anyway.
const WATCHED_GAS_LIMIT: u64 = 1 << 28;
/// A valid block runs no more instructions than this for each unit of gas used in its header.
/// Refunds return at most half of the gas, and at most every other instruction is free.
const STEPS_PER_GAS: u64 = 8;
/// The limit on the memory of all the call frames of one transaction. The cheapest way to reach it,
/// with 2 MiB in each of 1,024 frames, costs over 8 billion gas. Ethereum's own tests use half as
/// much.
const MEMORY_LIMIT: u64 = 2 << 30;

/// Halts a transaction that has run for longer than its block's header allows, or when the caller
/// wants to stop. Consensus is not checked, so a forged block can grant any amount of gas.
pub(super) struct StepLimit<'a> {
    steps_left: u64,
    stop: &'a AtomicBool,
}

impl<Context> Inspector<Context> for StepLimit<'_> {
    fn step(&mut self, interpreter: &mut Interpreter, _: &mut Context) {
        self.steps_left = self.steps_left.saturating_sub(1);
        if self.steps_left == 0 || self.stop.load(Ordering::Relaxed) {
            interpreter.halt(InstructionResult::OutOfGas);
        }
    }
}

/// Builds an EVM on `state`, with the limits on memory and instructions for this header.
pub(super) fn new_evm<'a, 's>(
    state: &'a mut ExecutionState<'s>,
    mut env: EvmEnv,
    header: &Header,
    stop: &'a AtomicBool,
) -> EthEvm<&'a mut ExecutionState<'s>, StepLimit<'a>, PrecompilesMap> {
    env.cfg_env.memory_limit = MEMORY_LIMIT;
    let steps_left = header.gas_used.saturating_mul(STEPS_PER_GAS);
    EthEvmBuilder::new(state, env).inspector(StepLimit { steps_left, stop }).build()
}

/// Builds receipts without their blooms, so that another thread can compute those.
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

/// Moves the ether of the DAO's accounts to the refund contract, as EIP-779 requires.
fn move_dao_ether(state: &mut ExecutionState<'_>) -> Result<(), ReadFailed> {
    let mut total = U256::ZERO;
    // The refund contract comes last, so that the total is complete when it is reached.
    for address in DAO_HARDFORK_ACCOUNTS.into_iter().chain([DAO_HARDFORK_BENEFICIARY]) {
        let mut account = Account::from(state.basic(address)?.unwrap_or_default());
        total = total.saturating_add(std::mem::take(&mut account.info.balance));
        if address == DAO_HARDFORK_BENEFICIARY {
            account.info.balance = total;
        }
        account.mark_touch();
        state.commit_iter(&mut [(address, account)].into_iter());
    }
    Ok(())
}

/// Executes the block, and writes its changes to `state`. The caller must check the outcome against
/// the header.
pub(super) fn run(
    block: &mut Prepared,
    state: &mut ExecutionState<'_>,
    stop: &AtomicBool,
) -> Result<BlockOutcome, Rejection> {
    let outcome = run_block(block, state, stop);
    if stop.load(Ordering::Relaxed) {
        return Err(Error::Interrupted.into());
    }
    // If a read failed, that is the real cause of any error that the EVM reports.
    match state.failure.take() {
        Some(failure) => Err(failure),
        None => outcome.map_err(|cause| super::receipts::mismatch(&block.rules, cause)),
    }
}

/// Does the work of [`run`]. An error is only the bare cause, to which [`run`] adds the context.
fn run_block(
    block: &mut Prepared,
    state: &mut ExecutionState<'_>,
    stop: &AtomicBool,
) -> Result<BlockOutcome, String> {
    let Prepared { header, rules, transactions, uncles, withdrawals, .. } = block;
    if rules.is_dao_fork {
        move_dao_ether(state).map_err(|error| error.to_string())?;
    }
    let context = EthBlockExecutionCtx {
        parent_hash: header.parent_hash,
        parent_beacon_block_root: header.parent_beacon_block_root,
        ommers: uncles,
        withdrawals: withdrawals.as_deref().map(Cow::Borrowed),
        extra_data: header.extra_data.clone(),
        tx_count_hint: Some(transactions.len()),
        slot_number: header.slot_number,
    };
    let evm = new_evm(state, rules.evm_env(header), header, stop);
    let mut executor = EthBlockExecutor::new(evm, context, *rules, WithoutBloom);
    executor.apply_pre_execution_changes().map_err(|error| error.to_string())?;

    let mut types = Vec::with_capacity(transactions.len());
    for (index, (env, transaction)) in (0..).zip(transactions.drain(..)) {
        types.push(transaction.tx_type());
        executor.evm.db_mut().transaction = Some(index);
        executor.evm.set_inspector_enabled(env.gas_limit > WATCHED_GAS_LIMIT);
        executor
            .execute_transaction((env, transaction))
            .map_err(|error| format!("its transaction {index} is invalid: {error}"))?;
        // Give up early on a block that is far over its gas. From Amsterdam on, the header has only
        // the larger of two kinds of gas, so their sum may be up to twice as much.
        if executor.cumulative_tx_gas_used / 2 > header.gas_used {
            return Err(format!("it uses more gas than the {} in its header", header.gas_used));
        }
    }
    executor.evm.db_mut().transaction = None;
    let (_, result) = executor.finish().map_err(|error| error.to_string())?;
    Ok(BlockOutcome { result, types })
}
