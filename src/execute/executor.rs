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
use super::state::State;
use super::{Rejection, evm};
use crate::schema::execution::RecentHashes;
use crate::types::is_stand_in;
use crate::{Block, FullHeader, HeaderField, Result, Snapshot};

pub(crate) struct Executor {
    /// The block whose state execution started from.
    start: u64,
    pub(super) cache: Cache,
    /// The cache of the batch before, until the index has that batch.
    pub(super) older: Option<Cache>,
    /// They end with the newest executed block. Until there is one, they are empty.
    pub hashes: RecentHashes,
    /// The parent of each hash, for blocks before the start whose hashes the index may lack.
    parents: HashMap<B256, B256>,
    /// The header of the start, if the input has it.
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
    /// The oldest block that execution after `head` has a use for. That is older than the next one if
    /// the index lacks hashes that `BLOCKHASH` can ask for.
    pub fn first_useful_block(snapshot: &Snapshot, head: u64) -> Result<u64> {
        let (stored, mut first) = (RecentHashes::load(&snapshot.txn)?, head + 1);
        for block in visible_from(head) {
            if stored_hash(snapshot, &stored, block)?.is_none() {
                first = block;
            }
        }
        Ok(first)
    }

    /// Setting `stop` ends even a transaction that would run for hours.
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

    /// Takes the header of a block up to the start, whose fields must hash to its hash.
    pub fn add_ancestor(&mut self, header: &FullHeader) {
        self.parents
            .extend(header.hash_of(HeaderField::Hash).zip(header.hash_of(HeaderField::ParentHash)));
    }

    /// Takes a block that needs no executing, and refuses it if it is of another chain.
    pub(super) fn pass(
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

    /// Executes the next block. `snapshot` must have, after block `committed`, all the state that
    /// the caches lack.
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
        let mut state = State {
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
        // Only the last statement about each account counts.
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
            // A parent's hash is vouched for by its child's, so forged earlier blocks do no harm.
            let Some(hash) = next.or(stored_hash(snapshot, &stored, block)?) else { break };
            self.hashes.hashes.push_back(hash);
            next = self.parents.get(&hash).copied();
        }
        Ok(())
    }

    /// The index has no hash for the start, but it may have worked out a header from a genesis, or
    /// checked the root of a state dump.
    fn check_base_state(&self, snapshot: &Snapshot, parent: B256) -> Result<(), Rejection> {
        let own = snapshot.full_header(self.start)?;
        let is_parent = |header: &&FullHeader| header.hash_of(HeaderField::Hash) == Some(parent);
        let root_of = |header: &FullHeader| header.hash_of(HeaderField::StateRoot);
        let given_root = self.start_header.as_ref().filter(is_parent).and_then(root_of);
        let difference = match (root_of(&own).zip(given_root), own.hash_of(HeaderField::Hash)) {
            // A node may build another header from the same genesis, so the state is what counts.
            (Some((own, given)), _) if own == given || is_stand_in(&given) => return Ok(()),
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
