//! The EVM's database for executing one block.
//!
//! A read tries the open batch's cache, then the previous batch's cache, and then the index. A
//! write goes both into the open batch's cache, for later transactions to read, and into the
//! [`Block`] that the index will get. `executor.rs` creates one of these for each block.

use std::fmt;

use alloy_primitives::map::AddressMap;
use alloy_primitives::{Address, B256, KECCAK256_EMPTY, U256};
use revm::database_interface::DBErrorMarker;
use revm::primitives::hardfork::SpecId;
use revm::state::{Account, AccountInfo, Bytecode};
use revm::{Database, DatabaseCommit};

use super::Rejection;
use super::cache::{Cache, CachedAccount};
use super::index_state::IndexState;
use crate::Block;
use crate::schema::execution::RecentHashes;

/// The error that the EVM gets when a read fails. alloy-evm would turn the real error into text, so
/// that is kept in [`ExecutionState::failure`] instead.
#[derive(Debug, thiserror::Error)]
#[error("a read of the state failed")]
pub(super) struct ReadFailed;

impl DBErrorMarker for ReadFailed {}

pub(super) struct ExecutionState<'a> {
    pub cache: &'a mut Cache,
    /// The cache of the previous batch, until that batch has been committed.
    pub older: Option<&'a Cache>,
    pub index: IndexState<'a>,
    pub hashes: &'a RecentHashes,
    pub spec: SpecId,
    /// The block that collects the changes.
    pub block: &'a mut Block,
    /// The index of the transaction that the next writes belong to. It is `None` for system calls,
    /// rewards and withdrawals.
    pub transaction: Option<u32>,
    /// The cause of the first read that failed.
    pub failure: Option<Rejection>,
}

impl ExecutionState<'_> {
    fn fail(&mut self, rejection: impl Into<Rejection>) -> ReadFailed {
        self.failure.get_or_insert(rejection.into());
        ReadFailed
    }

    /// Records what one transaction, or one step outside transactions, did to an account that it
    /// touched.
    fn commit_account(&mut self, address: Address, account: Account) {
        // Since EIP-161, touching an empty account removes it. Before that, a touch created one.
        let is_removed = account.is_selfdestructed()
            || account.is_empty() && self.spec.is_enabled_in(SpecId::SPURIOUS_DRAGON);
        let after =
            if is_removed { CachedAccount::ABSENT } else { CachedAccount::of(&account.info) };
        // The EVM has read every account that it writes, so the cache has it.
        let mut before = self.cache.set_account(address, after).unwrap_or(CachedAccount::ABSENT);
        let mut diff = self.block.account(address);
        if let Some(index) = self.transaction {
            diff.transaction(index);
        }

        // The index tracks separately which empty accounts are in the trie. An account that has
        // only storage also counts as empty here, and a wipe may leave it with nothing at all, so
        // its emptiness is stated again after a wipe.
        let is_wiped = before.exists && (is_removed || account.is_created());
        let (was_empty, is_empty) = (before == CachedAccount::EMPTY, after == CachedAccount::EMPTY);
        if was_empty != is_empty || is_empty && is_wiped {
            diff.empty_in_trie(is_empty);
        }
        if is_wiped {
            diff.destroy();
            before = CachedAccount::ABSENT;
        }
        // For a new contract, marking the storage as wiped also saves a lookup in the index for
        // each slot that it reads.
        if is_wiped || !is_removed && after.code_hash != before.code_hash && account.is_created() {
            self.cache.wipe_storage(address);
        }
        if is_removed {
            return;
        }

        if after.balance != before.balance {
            diff.balance(after.balance);
        }
        if after.nonce != before.nonce {
            diff.nonce(after.nonce);
        }
        if after.code_hash != before.code_hash {
            let code = account.info.code.filter(|_| after.code_hash != KECCAK256_EMPTY);
            diff.code(code.as_ref().map(Bytecode::original_bytes).unwrap_or_default());
            code.into_iter().for_each(|code| self.cache.set_code(after.code_hash, code));
        }
        for (slot, value) in account.storage.into_iter().filter(|(_, value)| value.is_changed()) {
            diff.storage(slot.into(), value.present_value.into());
            self.cache.set_slot(address, slot, value.present_value);
        }
    }
}

impl Database for ExecutionState<'_> {
    type Error = ReadFailed;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, ReadFailed> {
        if let Some(account) = self.cache.account(&address) {
            return Ok(account.info());
        }
        let account = match self.older.and_then(|older| older.account(&address)) {
            Some(account) => account,
            None => self.index.account(address).map_err(|error| self.fail(error))?,
        };
        self.cache.set_account(address, account);
        Ok(account.info())
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode, ReadFailed> {
        let code = match self.cache.code(&hash) {
            Some(code) => code,
            None => {
                let code = match self.older.and_then(|older| older.code(&hash)) {
                    Some(code) => code,
                    None => self.index.code(hash).map_err(|error| self.fail(error))?,
                };
                self.cache.set_code(hash, code.clone());
                code
            }
        };
        // Before EIP-7702, code that looks like a delegation is ordinary code.
        if code.is_eip7702() && !self.spec.is_enabled_in(SpecId::PRAGUE) {
            return Ok(Bytecode::new_legacy(code.original_bytes()));
        }
        Ok(code)
    }

    fn storage(&mut self, address: Address, slot: U256) -> Result<U256, ReadFailed> {
        if let Some(value) = self.cache.slot(&address, &slot) {
            return Ok(value);
        }
        let value = match self.older.and_then(|older| older.slot(&address, &slot)) {
            Some(value) => value,
            None => self.index.slot(address, slot).map_err(|error| self.fail(error))?,
        };
        self.cache.set_slot(address, slot, value);
        Ok(value)
    }

    fn block_hash(&mut self, block: u64) -> Result<B256, ReadFailed> {
        self.hashes.get(block).ok_or_else(|| self.fail(Rejection::MissingHash(block)))
    }
}

impl DatabaseCommit for ExecutionState<'_> {
    fn commit(&mut self, changes: AddressMap<Account>) {
        self.commit_iter(&mut changes.into_iter());
    }

    fn commit_iter(&mut self, changes: &mut dyn Iterator<Item = (Address, Account)>) {
        for (address, account) in changes.filter(|(_, account)| account.is_touched()) {
            self.commit_account(address, account);
        }
    }
}

impl fmt::Debug for ExecutionState<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("State").field("block", &self.block.number).finish_non_exhaustive()
    }
}
