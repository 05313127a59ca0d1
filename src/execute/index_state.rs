//! Reads the state that the index holds, for the EVM.
//!
//! `state.rs` comes here for each value that its caches lack. Every read is timed, so that
//! `prefetch.rs` can find out whether the index's pages are in memory or have to come from the
//! disk.

use std::time::{Duration, Instant};

use alloy_primitives::{Address, U256};
use revm::state::Bytecode;

use super::cache::CachedAccount;
use crate::revm::analysed;
use crate::{B256, Cursor, Field, Result, Seek, Snapshot};

/// A read that takes longer than this is assumed to have waited for the disk. One from the page
/// cache takes a few microseconds.
const DISK_READ: Duration = Duration::from_micros(40);

/// The state after one block. A value that is unknown or uncertain is an error.
pub(super) struct IndexState<'s> {
    cursor: Cursor<'s>,
    block: u64,
    /// Whether any read has waited for the disk since this was last cleared.
    pub has_waited: bool,
}

impl<'s> IndexState<'s> {
    pub fn new(snapshot: &'s Snapshot, block: u64) -> Self {
        Self { cursor: snapshot.cursor(), block, has_waited: false }
    }

    fn timed<T>(&mut self, read: impl FnOnce(&mut Cursor<'s>, u64) -> Result<T>) -> Result<T> {
        let started = Instant::now();
        let outcome = read(&mut self.cursor, self.block);
        self.has_waited |= started.elapsed() > DISK_READ;
        outcome
    }

    pub fn account(&mut self, address: Address) -> Result<CachedAccount> {
        self.timed(|cursor, block| {
            let account = cursor.account(address, block)?;
            Ok(CachedAccount {
                balance: account.certain(Field::Balance, account.balance, address, block)?,
                nonce: account.certain(Field::Nonce, account.nonce, address, block)?,
                code_hash: account.certain(Field::Code, account.code_hash, address, block)?,
                exists: account.exists == Some(true) || cursor.is_in_trie(address, block)?,
            })
        })
    }

    pub fn slot(&mut self, address: Address, slot: U256) -> Result<U256> {
        self.timed(|cursor, block| Ok(cursor.certain_storage(address, slot.into(), block)?.into()))
    }

    pub fn code(&mut self, hash: B256) -> Result<Bytecode> {
        self.timed(|cursor, _| cursor.known_code(hash)).map(analysed)
    }

    /// Reads the pages that recording a change of the account will rewrite: the end of its history,
    /// and its newest run.
    pub fn fetch_history(&mut self, address: Address) -> Result<()> {
        self.timed(|cursor, block| {
            cursor.seek(Seek::forward(address, block))?;
            cursor.transaction(address, block).map(drop)
        })
    }
}
