//! Executes one block after another, and keeps what lasts between them: the caches of state, and
//! the hashes that link the blocks.
//!
//! After any [`Rejection`] the caches may hold a part of the rejected block, so the executor must
//! not be used again.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use alloy_primitives::B256;

use super::cache::Cache;
use super::index_state::IndexState;
use super::prepared::Prepared;
use super::receipts::Executed;
use super::state::ExecutionState;
use super::{Rejection, evm};
use crate::schema::execution::RecentHashes;
use crate::types::is_placeholder_root;
use crate::{Block, FullHeader, HeaderField, Result, Snapshot};

pub(crate) struct Executor {
    /// The block whose state execution started from.
    start: u64,
    pub(super) cache: Cache,
    /// The cache of the batch before, until the index has that batch.
    pub(super) older: Option<Cache>,
    /// The hashes of recent blocks, up to the newest one executed. It is empty until the first
    /// block has been linked to the index.
    pub hashes: RecentHashes,
    /// Maps a block's hash to its parent's, for blocks up to the start whose hashes the index may
    /// lack.
    parents: HashMap<B256, B256>,
    /// The header of block `start`, if the input has it.
    start_header: Option<FullHeader>,
    stop: Arc<AtomicBool>,
}

/// The hash that the index has for a block, from its header or from earlier execution.
fn stored_hash(snapshot: &Snapshot, stored: &RecentHashes, block: u64) -> Result<Option<B256>> {
    let is_kept = snapshot.meta.span()?.check(block).is_ok();
    let of_header = is_kept.then(|| snapshot.header(block)).transpose()?.and_then(|it| it.hash);
    Ok(of_header.or(stored.get(block)))
}

/// The blocks whose hashes the block after `head` can ask for, newest first.
fn visible_from(head: u64) -> impl Iterator<Item = u64> {
    (0..=head).rev().take(RecentHashes::WINDOW)
}

impl Executor {
    /// The oldest block that execution after `head` needs from its input. That is the next block,
    /// or an older one if the index lacks hashes that `BLOCKHASH` can ask for.
    pub fn first_useful_block(snapshot: &Snapshot, head: u64) -> Result<u64> {
        let (stored, mut first) = (RecentHashes::load(&snapshot.txn)?, head + 1);
        for block in visible_from(head) {
            if stored_hash(snapshot, &stored, block)?.is_none() {
                first = block;
            }
        }
        Ok(first)
    }

    /// An executor whose first block will be the one after `start`. Setting `stop` ends even a
    /// transaction that would run for hours.
    pub fn new(start: u64, stop: Arc<AtomicBool>) -> Self {
        Self {
            start,
            cache: Cache::default(),
            older: None,
            hashes: RecentHashes { newest_block: start, ..RecentHashes::default() },
            parents: HashMap::new(),
            start_header: None,
            stop,
        }
    }

    /// Learns the parent hash of a block at or before the start, for `BLOCKHASH`. The caller must
    /// have checked that the header's fields hash to its hash.
    pub fn add_ancestor(&mut self, header: &FullHeader) {
        self.parents
            .extend(header.hash_of(HeaderField::Hash).zip(header.hash_of(HeaderField::ParentHash)));
    }

    /// Takes a block that is already indexed or executed, and rejects it if its hash differs from
    /// the known one. A block shortly before the first executed one is also kept as an ancestor.
    pub(super) fn check_known_block(
        &mut self,
        snapshot: &Snapshot,
        header: FullHeader,
    ) -> Result<(), Rejection> {
        let (block, found) = (header.number, header.hash_of(HeaderField::Hash));
        let known = match self.hashes.get(block) {
            None => stored_hash(snapshot, &RecentHashes::default(), block)?,
            recent => recent,
        };
        if let Some((known, found)) = known.zip(found).filter(|(known, found)| known != found) {
            return Err(Rejection::Invalid(format!(
                "its hash is {found}, but the index has {known} for that block. The file is of another chain or fork; to replace blocks, unwind first"
            )));
        }
        let is_visible = self.start.checked_sub(block) < Some(RecentHashes::WINDOW as u64);
        if block <= self.start && is_visible && self.hashes.hashes.is_empty() {
            self.add_ancestor(&header);
            if block == self.start {
                self.start_header = Some(header);
            }
        }
        Ok(())
    }

    /// Executes the next block. Whatever the caches lack is read from `snapshot`, as of block
    /// `committed`.
    pub fn execute(
        &mut self,
        snapshot: &Snapshot,
        committed: u64,
        mut prepared: Prepared,
    ) -> Result<Executed, Rejection> {
        let parent = prepared.header.parent_hash;
        match self.hashes.hashes.front() {
            None => self.link_to_start(snapshot, parent)?,
            Some(previous) => require_parent(parent, *previous)?,
        }
        let mut block = std::mem::replace(&mut prepared.block, Block::new(0));
        let mut state = ExecutionState {
            cache: &mut self.cache,
            older: self.older.as_ref(),
            index: IndexState::new(snapshot, committed),
            hashes: &self.hashes,
            spec: prepared.rules.spec,
            block: &mut block,
            transaction: None,
            failure: None,
        };
        let outcome = evm::run(&mut prepared, &mut state, &self.stop)?;
        drop(state);
        // An account may become empty or cease to be so several times in a block. Keep only the
        // last entry for each.
        let empty_accounts = BTreeMap::from_iter(block.body.empty_accounts);
        block.body.empty_accounts = empty_accounts.into_iter().collect();
        self.hashes.newest_block += 1;
        self.hashes.hashes.push_front(prepared.hash);
        Ok(Executed { header: prepared.header, rules: prepared.rules, outcome, block })
    }

    /// Checks that the first block follows the index, and gathers the hashes before it.
    fn link_to_start(&mut self, snapshot: &Snapshot, parent: B256) -> Result<(), Rejection> {
        let stored = RecentHashes::load(&snapshot.txn)?;
        match stored_hash(snapshot, &stored, self.start)? {
            Some(hash) => require_parent(parent, hash)?,
            None => self.check_base_state(snapshot, parent)?,
        }
        let mut next = Some(parent);
        for block in visible_from(self.start) {
            // Follow the parent hashes back from the first block. Each header is found by the hash
            // that its child names, so forged earlier blocks in the input are never used.
            let Some(hash) = next.or(stored_hash(snapshot, &stored, block)?) else { break };
            self.hashes.hashes.push_back(hash);
            next = self.parents.get(&hash).copied();
        }
        Ok(())
    }

    /// Checks that the first block follows the base state, when the index has no block hash for
    /// that. It may still have a header that was derived from a genesis, or the root of a state
    /// dump. If it has neither, the block is accepted.
    fn check_base_state(&self, snapshot: &Snapshot, parent: B256) -> Result<(), Rejection> {
        let own = snapshot.full_header(self.start)?;
        let is_parent = |header: &&FullHeader| header.hash_of(HeaderField::Hash) == Some(parent);
        let root_of = |header: &FullHeader| header.hash_of(HeaderField::StateRoot);
        let given_root = self.start_header.as_ref().filter(is_parent).and_then(root_of);
        let difference = match (root_of(&own).zip(given_root), own.hash_of(HeaderField::Hash)) {
            // A node may build a different header from the same genesis, so the state root is what
            // counts.
            (Some((own, given)), _) if own == given || is_placeholder_root(&given) => return Ok(()),
            (Some((own, given)), _) => format!(
                "the chain has the state root {given} at block {}, but the index has {own}",
                self.start
            ),
            (None, Some(hash)) if hash != parent => {
                format!("its parent is {parent}, but the genesis has the hash {hash}")
            }
            _ => return Ok(()),
        };
        Err(Rejection::Invalid(format!(
            "{difference}. The genesis or state dump is not this chain's; start a new index with the right one"
        )))
    }
}

fn require_parent(parent: B256, previous: B256) -> Result<(), Rejection> {
    if parent == previous {
        return Ok(());
    }
    Err(Rejection::Mismatch(format!(
        "its parent is {parent}, but the block before it is {previous}. One of the two is damaged, or is of another chain or fork"
    )))
}
