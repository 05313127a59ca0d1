//! From the tables to the leaves of the state trie.
//!
//! Threads share out the addresses. Each works out its accounts' storage roots as it goes, so
//! only the accounts, and the slots of very large contracts, go through the external sort.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use alloy_primitives::{Address, B256, keccak256};
use rayon::prelude::*;

use crate::read::{ScanScope, SlotWalk};
use crate::schema::ACCOUNT;
use crate::sort::{SortWriter, Sorted, Sorter};
use crate::trie::{self, AccountLeaf, REPORT_EVERY, Trie};
use crate::types::Cause;
use crate::{Account, Phase, Progress, Result, Snapshot};

/// One for each first byte of an address.
const PARTS: usize = 256;

/// The accounts after a block, by their hashed addresses.
pub(super) struct Leaves {
    sorted: Sorted,
    /// Those that exist.
    pub accounts: u64,
    pub slots: u64,
    /// Those that hold nothing, and are in the trie all the same.
    pub empty_accounts: u64,
}

impl Leaves {
    /// The leaves, or else an account that the index does not know in full.
    pub fn gather(
        snapshot: &Snapshot,
        block: u64,
        memory: usize,
        progress: &Progress,
    ) -> Result<Result<Self, Address>> {
        for doubt in snapshot.doubts()? {
            let doubt = doubt?;
            if doubt.cause == Cause::Constructor && doubt.covers_before(block + 1) {
                return Ok(Err(doubt.address));
            }
        }
        let txn = &snapshot.txn;
        progress.begin(Phase::Hashing, txn.entries(ACCOUNT)? + snapshot.cursor().slot_count()?);
        let spill_dir = spill_dir(&txn.env.dir);
        let (sorter, threads) = (Sorter::new(&spill_dir, memory / 2), rayon::current_num_threads());
        let walk = Walk {
            snapshot,
            block,
            is_head: snapshot.head() == Some(block),
            has_gaps: snapshot.status()?.gaps > 0,
            progress,
            next_part: 0.into(),
            slots: 0.into(),
            unknown: OnceLock::new(),
        };
        (0..threads).into_par_iter().with_max_len(1).try_for_each(|_| {
            walk.take_parts(sorter.writer(threads), Trie::new(&spill_dir, memory / 2 / threads))
                .inspect_err(|_| walk.end())
        })?;
        if let Some(address) = walk.unknown.get() {
            return Ok(Err(*address));
        }
        let accounts = sorter.records();
        walk.add_empty_accounts(sorter.writer(1))?;
        let empty_accounts = sorter.records() - accounts;
        let slots = walk.slots.into_inner();
        Ok(Ok(Self { sorted: sorter.finish()?, accounts, slots, empty_accounts }))
    }

    pub fn root(&self, with_empty_accounts: bool, progress: &Progress) -> Result<B256> {
        progress.begin(Phase::Rooting, self.accounts + self.empty_accounts);
        let mut empty = Vec::new();
        AccountLeaf::EMPTY.encode(&mut empty);
        let except = (!with_empty_accounts).then_some(empty.as_slice());
        trie::root_of(&self.sorted, except, &|done| progress.reach(done))
    }
}

/// The index's directory is on a disk of the right size, but a reader may not write there.
fn spill_dir(index_dir: &Path) -> PathBuf {
    tempfile::tempfile_in(index_dir).map_or_else(|_| std::env::temp_dir(), |_| index_dir.into())
}

fn push(leaves: &mut SortWriter<'_>, address: Address, leaf: &AccountLeaf) -> Result<()> {
    leaves.push(|out| out.extend(keccak256(address).0), |out| leaf.encode(out))
}

struct Walk<'s> {
    snapshot: &'s Snapshot,
    block: u64,
    is_head: bool,
    has_gaps: bool,
    progress: &'s Progress,
    next_part: AtomicUsize,
    slots: AtomicU64,
    unknown: OnceLock<Address>,
}

/// One thread's way through the slots.
struct SlotStream<'s, 'd> {
    walk: SlotWalk<'s>,
    trie: Trie<'d>,
    /// Records read, and of those the slots that are not zero.
    records: u64,
    live: u64,
}

impl SlotStream<'_, '_> {
    fn count_record(&mut self, progress: &Progress) -> Result<()> {
        self.records += 1;
        if !self.records.is_multiple_of(REPORT_EVERY) {
            return Ok(());
        }
        progress.add(REPORT_EVERY);
        progress.check()
    }

    fn add(&mut self, slot: &B256, value: &B256, progress: &Progress) -> Result<()> {
        self.live += u64::from(!value.is_zero());
        self.trie.add_slot(slot, value)?;
        self.count_record(progress)
    }
}

impl Walk<'_> {
    fn end(&self) {
        self.next_part.store(PARTS, Relaxed);
    }

    fn take_parts(&self, mut leaves: SortWriter<'_>, trie: Trie<'_>) -> Result<()> {
        let walk = self.snapshot.cursor().slot_walk()?;
        let mut slots = SlotStream { walk, trie, records: 0, live: 0 };
        while let Ok(part) = u8::try_from(self.next_part.fetch_add(1, Relaxed)) {
            self.progress.check()?;
            slots.walk.seek(&[part])?;
            let cursor = self.snapshot.cursor();
            for scanned in cursor.scan_before(self.block + 1, ScanScope::Accounts, part..=part)? {
                let (address, account, _) = scanned?;
                match self.leaf(address, account, &mut slots)? {
                    Some(AccountLeaf::EMPTY) => {}
                    Some(leaf) => push(&mut leaves, address, &leaf)?,
                    None => {
                        self.unknown.get_or_init(|| address);
                        self.end();
                        return Ok(());
                    }
                }
                slots.count_record(self.progress)?;
            }
        }
        self.slots.fetch_add(slots.live, Relaxed);
        leaves.flush()
    }

    fn leaf(
        &self,
        address: Address,
        account: Account,
        slots: &mut SlotStream<'_, '_>,
    ) -> Result<Option<AccountLeaf>> {
        let Account {
            balance: Some(balance), nonce: Some(nonce), code_hash: Some(code_hash), ..
        } = account
        else {
            return Ok(None);
        };
        if slots.walk.current.is_some_and(|(owner, ..)| owner < address) {
            slots.walk.seek(address.as_slice())?;
        }
        if self.is_head {
            while let Some((slot, value)) = slots.walk.of(address) {
                slots.add(&slot, &value, self.progress)?;
                slots.walk.advance()?;
            }
        } else if self.has_gaps || slots.walk.of(address).is_some() {
            for slot in self.snapshot.slots_before(address, self.block + 1)? {
                let (slot, found) = slot?;
                let Some(value) = found.value else { return Ok(None) };
                slots.add(&slot, &value, self.progress)?;
            }
        }
        let storage_root = slots.trie.take_root(&|_| self.progress.check())?;
        Ok(Some(AccountLeaf { nonce, balance, storage_root, code_hash }))
    }

    fn add_empty_accounts(&self, mut leaves: SortWriter<'_>) -> Result<()> {
        for address in self.snapshot.empty_accounts(self.block)? {
            self.progress.check()?;
            push(&mut leaves, address?, &AccountLeaf::EMPTY)?;
        }
        leaves.flush()
    }
}
