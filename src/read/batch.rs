//! Answers many seeks or reads at once, faster than one by one.
//!
//! A lone read spends much of its time waiting for memory or the disk, once for each level of the
//! tree. A batch reduces that in three ways:
//!
//! 1. The queries are sorted, so that neighbours use the same pages.
//! 2. They are cut into tasks, which run on rayon's threads with a cursor each.
//! 3. A task takes a few queries at a time, and descends the tree for all of them together with a
//!    `BatchLookup`, so that their waits overlap.
//!
//! For a plain forward seek, that descent gives the answer. For other queries it only prefetches
//! pages, and the ordinary `Cursor` method then answers. The results are put back in the caller's
//! order.

use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256};
use byteorder::{BigEndian, ByteOrder};
use rayon::prelude::*;

use super::{Cursor, Snapshot};
use crate::kv::{self, BatchLookup, Table};
use crate::schema::meta::Format;
use crate::schema::pack::{MAX_KEY_LEN, PackKey};
use crate::schema::{ACCOUNT, ACCOUNT_RUNS, GAP, HISTORY, SLOT_RUNS, STORAGE, entry, slot};
use crate::{Account, Change, Result, Seek, SlotValue, Subject};

/// How many queries one task answers with one cursor. Larger tasks get more out of the cursor's
/// caches, and smaller ones spread more evenly over threads.
const TASK_SIZE: usize = 4096;
/// A batch is dense if it has a query for every this many history entries. That is about a dozen
/// queries for each page of entries.
const ENTRIES_PER_DENSE_SEEK: u64 = 64;
/// If one group of seeks in a dense batch takes longer than this, it is taken to have waited for
/// the disk.
const SLOW_SEEKS: Duration = Duration::from_micros(100);

/// A sort key that brings queries for the same pages together: by the start of the address, and
/// then by `minor`, which is a block or the start of a slot. The order affects only speed.
#[inline]
fn locality(address: &Address, minor: u64) -> u64 {
    // Vanity addresses may share leading zeros, so the last byte is added to keep them apart.
    let major = BigEndian::read_u24(address.as_slice()) << 8 | u32::from(address[19]);
    u64::from(major) << 32 | minor.min(u32::MAX.into())
}

fn slot_order(slot: &B256) -> u64 {
    BigEndian::read_u32(slot.as_slice()).into()
}

/// Answers one thread's share of a batch, in groups of up to `BatchLookup::WIDTH` queries.
struct BatchTask<'t> {
    cursor: Cursor<'t>,
    /// `None` if the transaction's pages can only be read through LMDB. Nothing is prefetched then.
    batch_lookup: Option<BatchLookup<'t>>,
    /// The number of queries in the whole batch.
    queries: usize,
    /// The batch is so dense that a seek mostly needs the pages that the previous one used. A
    /// batched lookup then costs more than it saves, as long as the pages are in memory.
    is_dense: bool,
}

impl BatchTask<'_> {
    fn prefetch<'k>(&mut self, table: Table, keys: impl Iterator<Item = &'k [u8]>) -> Result<()> {
        match &mut self.batch_lookup {
            Some(batch_lookup) if self.cursor.meta.span.is_some() => {
                self.cursor.txn.prefetch(batch_lookup, table, keys, self.queries)
            }
            _ => Ok(()),
        }
    }

    /// Prefetches, for each subject and block, the run that has its first event from that block on.
    fn prefetch_runs<const S: usize>(
        &mut self,
        table: Table,
        starts: impl Iterator<Item = ([u8; S], u64)>,
    ) -> Result<()> {
        let bytes = |(subject, block): ([u8; S], u64)| {
            let mut bytes = [0; MAX_KEY_LEN];
            PackKey { subject, last: u32::try_from(block).unwrap_or(u32::MAX) }.bytes(&mut bytes);
            bytes
        };
        let keys: Vec<_> = starts.map(bytes).collect();
        self.prefetch(table, keys.iter().map(|key| &key[..S + 4]))
    }

    fn prefetch_slots(&mut self, starts: impl Iterator<Item = (Address, B256, u64)>) -> Result<()> {
        let starts = starts.map(|(address, slot, block)| (slot::key(address, slot), block));
        if self.cursor.meta.format == Format::Two {
            return self.prefetch_runs(SLOT_RUNS, starts);
        }
        let keys: Vec<_> = starts.map(|(key, _)| key).collect();
        self.prefetch(STORAGE, keys.iter().map(|key| &key[..]))
    }

    /// Finds the first change of each address from its block on, in one batched lookup. The results
    /// are in the order of `starts`, and may lie beyond the last visible block. It returns `None`
    /// if there is no batched lookup, or the index has no blocks.
    fn first_changes<'a>(
        &mut self,
        starts: impl Iterator<Item = (&'a Address, u64)> + Clone,
    ) -> Result<Option<[Option<Change>; BatchLookup::WIDTH]>> {
        let Some(batch_lookup) =
            self.batch_lookup.as_mut().filter(|_| self.cursor.meta.span.is_some())
        else {
            return Ok(None);
        };
        let probe = |(_, block)| entry::probe(u32::try_from(block).unwrap_or(u32::MAX));
        let probes: Vec<_> = starts.clone().map(probe).collect();
        let pairs: Vec<_> = starts
            .zip(&probes)
            .map(|((address, _), probe)| (address.as_slice(), &probe[..]))
            .collect();
        let (mut changes, mut outcome) = ([None; BatchLookup::WIDTH], Ok(()));
        self.cursor.txn.seek_duplicates(batch_lookup, HISTORY, &pairs, |place, found| {
            match entry::one(found) {
                Ok(found) => changes[place] = Some(entry::decode(found)),
                Err(malformed) => outcome = Err(malformed),
            }
        })?;
        outcome.map(|()| Some(changes))
    }

    fn seeks(&mut self, seeks: &[Seek], answers: &mut Vec<Option<Change>>) -> Result<()> {
        if self.is_dense && seeks.iter().all(|seek| seek.subject.slot.is_none()) {
            let started = Instant::now();
            for seek in seeks {
                answers.push(self.cursor.seek(*seek)?);
            }
            // Once the disk is involved, the rest of this task uses batched lookups.
            self.is_dense = started.elapsed() < SLOW_SEEKS;
            return Ok(());
        }
        let of_accounts = seeks.iter().filter(|seek| seek.subject.slot.is_none());
        let firsts =
            self.first_changes(of_accounts.map(|seek| (&seek.subject.address, seek.block)))?;
        let of_slot = |seek: &Seek| Some((seek.subject.address, seek.subject.slot?, seek.block));
        if seeks.iter().any(|seek| seek.subject.slot.is_some()) {
            self.prefetch_slots(seeks.iter().filter_map(of_slot))?;
        }
        let (cursor, mut firsts) = (&mut self.cursor, firsts.iter().flatten());
        let pruned = cursor.meta.span.filter(|span| span.is_pruned());
        let plain =
            pruned.map_or(0, |span| span.oldest.into())..=u64::from(cursor.last_visible_block);
        for seek in seeks {
            let Subject { address, slot } = seek.subject;
            // The lookup answered a forward seek for any op that starts in a readable block. For
            // any other seek it has only prefetched the pages.
            let is_plain = seek.op.is_none() && !seek.back && plain.contains(&seek.block);
            answers.push(match slot.is_none().then(|| firsts.next()).flatten() {
                Some(first) if is_plain && cursor.keeps(address)? => {
                    first.filter(|change| change.block <= *plain.end())
                }
                _ => cursor.seek(*seek)?,
            });
        }
        Ok(())
    }

    fn accounts(&mut self, reads: &[(Address, u64)], answers: &mut Vec<Account>) -> Result<()> {
        let starts = reads.iter().map(|(address, block)| (address, block.saturating_add(1)));
        match self.cursor.meta.format {
            Format::One => self.first_changes(starts).map(drop)?,
            Format::Two => {
                self.prefetch_runs(ACCOUNT_RUNS, starts.map(|(it, block)| (it.0.0, block)))?
            }
        }
        for table in [ACCOUNT, GAP] {
            self.prefetch(table, reads.iter().map(|(address, _)| address.as_slice()))?;
        }
        for (address, block) in reads {
            answers.push(self.cursor.account(*address, *block)?);
        }
        Ok(())
    }

    fn slots(
        &mut self,
        reads: &[(Address, B256, u64)],
        answers: &mut Vec<SlotValue>,
    ) -> Result<()> {
        self.prefetch_slots(
            reads.iter().map(|&(it, slot, block)| (it, slot, block.saturating_add(1))),
        )?;
        self.prefetch(GAP, reads.iter().map(|(address, ..)| address.as_slice()))?;
        for (address, slot, block) in reads {
            answers.push(self.cursor.storage(*address, *slot, *block)?);
        }
        Ok(())
    }
}

impl Snapshot {
    /// Answers many seeks, in the order given. A large batch is spread over rayon's threads.
    ///
    /// # Errors
    /// If any seek fails, as described at [`Cursor::seek`], the whole batch does. It fails with
    /// [`Error::Interrupted`](crate::Error::Interrupted) if the progress given to
    /// [`Database::watched_by`](crate::Database::watched_by) is cancelled.
    pub fn seek_many(&self, seeks: &[Seek]) -> Result<Vec<Option<Change>>> {
        let order = |seek: &Seek| {
            locality(
                &seek.subject.address,
                seek.subject.slot.as_ref().map_or(seek.block, slot_order),
            )
        };
        self.batch(seeks, order, BatchTask::seeks)
    }

    /// Reads many accounts, each after its block, in the order given. A large batch is spread over
    /// rayon's threads.
    ///
    /// # Errors
    /// If any read fails, as described at [`account`](Self::account), the whole batch does. It
    /// fails with [`Error::Interrupted`](crate::Error::Interrupted) if the progress given to
    /// [`Database::watched_by`](crate::Database::watched_by) is cancelled.
    pub fn account_many(&self, reads: &[(Address, u64)]) -> Result<Vec<Account>> {
        self.batch(reads, |(address, block)| locality(address, *block), BatchTask::accounts)
    }

    /// Reads many slots, each after its block, in the order given. A large batch is spread over
    /// rayon's threads.
    ///
    /// # Errors
    /// If any read fails, as described at [`storage`](Self::storage), the whole batch does. It
    /// fails with [`Error::Interrupted`](crate::Error::Interrupted) if the progress given to
    /// [`Database::watched_by`](crate::Database::watched_by) is cancelled.
    pub fn storage_many(&self, reads: &[(Address, B256, u64)]) -> Result<Vec<SlotValue>> {
        self.batch(
            reads,
            |(address, slot, _)| locality(address, slot_order(slot)),
            BatchTask::slots,
        )
    }

    /// Sorts `queries` by `order`, has `answer` answer them a group at a time, and returns the
    /// answers in the order of `queries`. `answer` must push exactly one answer for each query.
    fn batch<'s, Q: Copy + Sync, A: Copy + Default + Send + Sync>(
        &'s self,
        queries: &[Q],
        order: impl Fn(&Q) -> u64 + Sync,
        answer: impl Fn(&mut BatchTask<'s>, &[Q], &mut Vec<A>) -> Result<()> + Sync,
    ) -> Result<Vec<A>> {
        let count = queries.len();
        // One task is not worth waking another thread for.
        let is_one_task = count <= TASK_SIZE;
        let is_dense =
            !is_one_task && count as u64 > self.txn.entries(HISTORY)? / ENTRIES_PER_DENSE_SEEK;
        let answer_task = |(some, out): (&[(u64, usize)], &mut [A])| -> Result<()> {
            self.watcher.check()?;
            // Copying the queries in a loop of their own lets the cache misses overlap.
            let gathered: Vec<Q> = some.iter().map(|(_, at)| queries[*at]).collect();
            let (cursor, batch_lookup) = (self.cursor(), self.txn.batch_lookup());
            let mut task = BatchTask { cursor, batch_lookup, queries: count, is_dense };
            let mut answers = Vec::with_capacity(BatchLookup::WIDTH);
            for (few, out) in
                gathered.chunks(BatchLookup::WIDTH).zip(out.chunks_mut(BatchLookup::WIDTH))
            {
                answers.clear();
                answer(&mut task, few, &mut answers)?;
                out.copy_from_slice(&answers);
            }
            Ok(())
        };
        let ranked = |(at, query)| (order(query), at);
        let (mut sorted, mut answers) = (large_buffer(count), large_buffer(count));
        if is_one_task {
            sorted.extend(queries.iter().enumerate().map(ranked));
            sorted.sort_unstable_by_key(|(order, _)| *order);
            answers.resize(count, A::default());
            answer_task((&sorted, &mut answers))?;
        } else {
            sorted.par_extend(queries.par_iter().enumerate().map(ranked));
            sorted.par_sort_unstable_by_key(|(order, _)| *order);
            answers.par_extend(rayon::iter::repeat_n(A::default(), count));
            let tasks = sorted.par_chunks(TASK_SIZE).zip(answers.par_chunks_mut(TASK_SIZE));
            tasks.try_for_each(answer_task)?;
        }
        // Restore the caller's order. Only the small positions are scattered, on one thread. The
        // larger answers are then gathered, which threads can do in parallel.
        let (mut places, mut in_order) = (large_buffer(count), large_buffer(count));
        places.resize(count, 0);
        sorted.iter().enumerate().for_each(|(place, (_, at))| places[*at] = place);
        match is_one_task {
            true => in_order.extend(places.iter().map(|place| answers[*place])),
            false => in_order.par_extend(places.par_iter().map(|place| answers[*place])),
        }
        Ok(in_order)
    }
}

/// An empty vector that asks for huge pages. A batch's buffers are accessed in random order, which
/// huge pages make much cheaper.
fn large_buffer<T>(capacity: usize) -> Vec<T> {
    let buffer = Vec::with_capacity(capacity);
    kv::prefer_huge_pages(&buffer);
    buffer
}
