//! Computes the state root from the index's tables.
//!
//! The index is ordered by address and the trie by hashed address, so the accounts go through an
//! external sort. Threads take ranges of addresses in turn, and compute each account's storage root
//! as they reach it. Only the account leaves, and the slots of very large contracts, therefore need
//! that sort. The `trie` module then hashes the sorted leaves into the root.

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

/// The number of address ranges that the threads share: one for each value of the first byte.
const ADDRESS_RANGES: usize = 256;

/// The leaves of the state trie after one block, sorted by hashed address.
pub(super) struct Leaves {
    sorted: Sorted,
    /// The number of accounts that are not empty.
    pub accounts: u64,
    /// The number of non-zero slots in those accounts.
    pub slots: u64,
    /// The number of accounts that hold nothing, but are still in the trie.
    pub empty_accounts: u64,
}

impl Leaves {
    /// Reads the whole state after `block`, in about `memory` bytes. The inner error is the address
    /// of an account with an unknown value, which means that no root can be computed.
    pub fn gather(
        snapshot: &Snapshot,
        block: u64,
        memory: usize,
        progress: &Progress,
    ) -> Result<Result<Self, Address>> {
        // A genesis account with a constructor has an unknown nonce, code and storage.
        for doubt in snapshot.doubts()? {
            let doubt = doubt?;
            if doubt.cause == Cause::Constructor && doubt.covers_before(block + 1) {
                return Ok(Err(doubt.address));
            }
        }
        let txn = &snapshot.txn;
        progress.begin(Phase::Hashing, txn.entries(ACCOUNT)? + snapshot.cursor().slot_count()?);
        let spill_dir = spill_dir(&txn.env.dir);
        // Half of the memory sorts the accounts. The threads share the rest for their storage
        // tries.
        let (sorter, threads) = (Sorter::new(&spill_dir, memory / 2), rayon::current_num_threads());
        let walk = StateScan {
            snapshot,
            block,
            is_head: snapshot.head() == Some(block),
            has_gaps: snapshot.status()?.gaps > 0,
            progress,
            next_range: 0.into(),
            slots: 0.into(),
            unknown: OnceLock::new(),
        };
        (0..threads).into_par_iter().with_max_len(1).try_for_each(|_| {
            walk.scan_ranges(sorter.writer(threads), Trie::new(&spill_dir, memory / 2 / threads))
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

    /// Hashes the leaves into the state root, with or without the empty accounts.
    pub fn root(&self, with_empty_accounts: bool, progress: &Progress) -> Result<B256> {
        progress.begin(Phase::Rooting, self.accounts + self.empty_accounts);
        let mut empty = Vec::new();
        AccountLeaf::EMPTY.encode(&mut empty);
        let except = (!with_empty_accounts).then_some(empty.as_slice());
        trie::root_of(&self.sorted, except, &|done| progress.reach(done))
    }
}

/// The directory for temporary files. The index's own is preferred, because its disk is sized for
/// this much data, but a reader may not be allowed to write there.
fn spill_dir(index_dir: &Path) -> PathBuf {
    tempfile::tempfile_in(index_dir).map_or_else(|_| std::env::temp_dir(), |_| index_dir.into())
}

/// Adds an account's leaf to the sort, keyed by its hashed address.
fn push(leaves: &mut SortWriter<'_>, address: Address, leaf: &AccountLeaf) -> Result<()> {
    leaves.push(|out| out.extend(keccak256(address).0), |out| leaf.encode(out))
}

/// What the threads share while they scan the state.
struct StateScan<'s> {
    snapshot: &'s Snapshot,
    block: u64,
    /// Whether `block` is the head, whose slots can be streamed without looking up earlier values.
    is_head: bool,
    has_gaps: bool,
    progress: &'s Progress,
    /// The first byte of the next range of addresses that no thread has taken.
    next_range: AtomicUsize,
    /// The number of non-zero slots, to which each thread adds its count when it finishes.
    slots: AtomicU64,
    /// The first account found to have an unknown value.
    unknown: OnceLock<Address>,
}

/// One thread's cursor over the slots, and the storage trie of the account that it is reading.
struct SlotStream<'s, 'd> {
    walk: SlotWalk<'s>,
    trie: Trie<'d>,
    /// The number of accounts and slots read, for reporting progress.
    records: u64,
    /// The number of non-zero slots read.
    live: u64,
}

impl SlotStream<'_, '_> {
    /// Counts one record, and periodically reports progress and checks for cancellation.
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

impl StateScan<'_> {
    /// Makes every thread stop once it has finished its current range.
    fn end(&self) {
        self.next_range.store(ADDRESS_RANGES, Relaxed);
    }

    /// The work of one thread: takes ranges of addresses until none is left, and adds their
    /// accounts' leaves to the sort.
    fn scan_ranges(&self, mut leaves: SortWriter<'_>, trie: Trie<'_>) -> Result<()> {
        let walk = self.snapshot.cursor().slot_walk()?;
        let mut slots = SlotStream { walk, trie, records: 0, live: 0 };
        while let Ok(part) = u8::try_from(self.next_range.fetch_add(1, Relaxed)) {
            self.progress.check()?;
            slots.walk.seek(&[part])?;
            let cursor = self.snapshot.cursor();
            for scanned in cursor.scan_before(self.block + 1, ScanScope::Accounts, part..=part)? {
                let (address, account, _) = scanned?;
                match self.leaf(address, account, &mut slots)? {
                    // Empty accounts that are in the trie are added afterwards, from their own
                    // records.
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

    /// Builds an account's leaf, including its storage root. Returns `None` if one of its values is
    /// unknown. An uncertain value is used as it was last known.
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
        // Skip the slots of earlier addresses that were not consumed.
        if slots.walk.current.is_some_and(|(owner, ..)| owner < address) {
            slots.walk.seek(address.as_slice())?;
        }
        // At the head, the cursor yields the values directly. At an earlier block each has to be
        // looked up, which is skipped if the account has no slot records and the index has no gaps.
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

    /// Adds the accounts that hold nothing but are in the trie. Other reads call them absent.
    fn add_empty_accounts(&self, mut leaves: SortWriter<'_>) -> Result<()> {
        for address in self.snapshot.empty_accounts(self.block)? {
            self.progress.check()?;
            push(&mut leaves, address?, &AccountLeaf::EMPTY)?;
        }
        leaves.flush()
    }
}
