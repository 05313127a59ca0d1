//! Reads from the disk the state that a block will need, before the EVM reaches that block.
//!
//! The only way to learn which slots a transaction reads is to run it. So a worker thread of
//! `feed.rs` runs it on the committed state, and throws the result away. That state is stale, but
//! it leads to nearly the same pages. Nothing here can change an answer, and every failure is
//! ignored.

use std::sync::atomic::AtomicBool;

use alloy_evm::Evm;

use super::cache::Cache;
use super::evm::new_evm;
use super::index_state::IndexState;
use super::prepared::Prepared;
use super::state::ExecutionState;
use crate::schema::execution::RecentHashes;
use crate::{Block, Snapshot};

/// Running everything twice would waste a processor where the index is in memory. So only one
/// transaction in this many is run, until one has to wait for the disk.
const PROBE_EVERY: u64 = 64;
/// After a wait for the disk, this many more transactions are run.
const RUN_AFTER_WAIT: usize = 16;
/// The most gas that a transaction gets here. The block has not been checked yet, so its own gas
/// limits must not be able to keep a thread busy.
const MAX_GAS: u64 = 5_000_000;

pub(super) fn prefetch(snapshot: &Snapshot, prepared: &Prepared) {
    let Prepared { header, rules, transactions, withdrawals, .. } = prepared;
    let Some(head) = snapshot.head() else { return };
    let mut state = ExecutionState {
        cache: &mut Cache::default(),
        older: None,
        index: IndexState::new(snapshot, head),
        hashes: &RecentHashes::default(),
        spec: rules.spec,
        block: &mut Block::new(header.number),
        transaction: None,
        failure: None,
    };
    // Blocks that are not committed yet have changed nonces and balances, so those checks would
    // reject valid transactions.
    let mut env = rules.evm_env(header);
    (env.cfg_env.disable_nonce_check, env.cfg_env.disable_balance_check) = (true, true);
    let never = AtomicBool::new(false);
    let (mut evm, mut left_to_run) = (new_evm(&mut state, env, header, &never), 0);

    // Starting from the block's number spreads the probes over blocks of few transactions.
    for (turn, (transaction, _)) in (header.number..).zip(transactions) {
        if left_to_run == 0 && !turn.is_multiple_of(PROBE_EVERY) {
            continue;
        }
        let mut transaction = transaction.clone();
        transaction.gas_limit = transaction.gas_limit.min(MAX_GAS);
        let touched = evm.transact(transaction).map(|outcome| outcome.state).unwrap_or_default();
        let index = &mut evm.db_mut().index;
        for (address, _) in touched.iter().filter(|(_, account)| account.is_touched()) {
            let _ = index.fetch_history(*address);
        }
        let has_waited = std::mem::take(&mut index.has_waited);
        left_to_run = if has_waited { RUN_AFTER_WAIT } else { left_to_run.saturating_sub(1) };
    }
    let index = &mut evm.db_mut().index;
    for withdrawal in withdrawals.iter().flatten().filter(|_| left_to_run > 0) {
        let _ = index.account(withdrawal.address).and(index.fetch_history(withdrawal.address));
    }
}
