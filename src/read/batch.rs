//! Many reads at once: sorted, spread over threads, and answered in the caller's order.

use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256};
use byteorder::{BigEndian, ByteOrder};
use rayon::prelude::*;

use super::{Cursor, Snapshot};
use crate::kv::{self, BatchLookup, Table};
use crate::schema::meta::Format;
use crate::schema::pack::PackKey;
use crate::schema::{ACCOUNT, ACCOUNT_RUNS, GAP, HISTORY, SLOT_RUNS, STORAGE, entry, slot};
use crate::{Account, Change, Result, Seek, SlotValue, Subject};

/// Queries that one task answers with one cursor.
const TASK_SIZE: usize = 4096;
/// A batch with a seek for every so many history entries has about a dozen for each page.
const ENTRIES_PER_DENSE_SEEK: u64 = 64;
/// Seeks in a dense batch that take longer than this together have waited for the disk.
const SLOW_SEEKS: Duration = Duration::from_micros(100);

/// Orders queries well enough for locality: by the start of the address, then by `minor`.
#[inline]
fn locality(address: &Address, minor: u64) -> u64 {
    // Addresses are uniform in their last bytes even where vanity has zeroed the first.
    let major = BigEndian::read_u24(address.as_slice()) << 8 | u32::from(address[19]);
    u64::from(major) << 32 | minor.min(u32::MAX.into())
}

fn slot_order(slot: &B256) -> u64 {
    BigEndian::read_u32(slot.as_slice()).into()
}

/// Answers queries a few at a time, whose lookups overlap.
struct Task<'t> {
    cursor: Cursor<'t>,
    batch_lookup: Option<BatchLookup<'t>>,
    /// In the whole batch.
    queries: usize,
    /// Its seeks mostly find their pages where the one before left them, so overlapping their
    /// descents costs more than it saves, as long as the pages are in memory.
    is_dense: bool,
}

impl Task<'_> {
    fn prefetch<'k>(&mut self, table: Table, keys: impl Iterator<Item = &'k [u8]>) -> Result<()> {
        match &mut self.batch_lookup {
            Some(batch_lookup) if self.cursor.meta.span.is_some() => {
                self.cursor.txn.prefetch(batch_lookup, table, keys, self.queries)
            }
            _ => Ok(()),
        }
    }

    /// Warms the run that has each subject's first event from its block on.
    fn prefetch_runs<const S: usize>(
        &mut self,
        table: Table,
        starts: impl Iterator<Item = ([u8; S], u64)>,
    ) -> Result<()> {
        let bytes = |(subject, block): ([u8; S], u64)| {
            let mut bytes = [0; 56];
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

    /// The first change of each address from its block on, if seeks can overlap.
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
            // For any other kind of seek, that has only brought its pages close.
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
    /// Answers every seek, in the order given. The first that fails fails the batch.
    pub fn seek_many(&self, seeks: &[Seek]) -> Result<Vec<Option<Change>>> {
        let order = |seek: &Seek| {
            locality(
                &seek.subject.address,
                seek.subject.slot.as_ref().map_or(seek.block, slot_order),
            )
        };
        self.batch(seeks, order, Task::seeks)
    }

    /// Each account after its block, in the order given.
    pub fn account_many(&self, reads: &[(Address, u64)]) -> Result<Vec<Account>> {
        self.batch(reads, |(address, block)| locality(address, *block), Task::accounts)
    }

    /// Each slot after its block, in the order given.
    pub fn storage_many(&self, reads: &[(Address, B256, u64)]) -> Result<Vec<SlotValue>> {
        self.batch(reads, |(address, slot, _)| locality(address, slot_order(slot)), Task::slots)
    }

    fn batch<'s, Q: Copy + Sync, A: Copy + Default + Send + Sync>(
        &'s self,
        queries: &[Q],
        order: impl Fn(&Q) -> u64 + Sync,
        answer: impl Fn(&mut Task<'s>, &[Q], &mut Vec<A>) -> Result<()> + Sync,
    ) -> Result<Vec<A>> {
        let count = queries.len();
        // One task is not worth waking another thread for.
        let is_one_task = count <= TASK_SIZE;
        let is_dense =
            !is_one_task && count as u64 > self.txn.entries(HISTORY)? / ENTRIES_PER_DENSE_SEEK;
        let answer_task = |(some, out): (&[(u64, usize)], &mut [A])| -> Result<()> {
            self.watcher.check()?;
            // Gathering first lets the cache misses overlap.
            let gathered: Vec<Q> = some.iter().map(|(_, at)| queries[*at]).collect();
            let (cursor, batch_lookup) = (self.cursor(), self.txn.batch_lookup());
            let mut task = Task { cursor, batch_lookup, queries: count, is_dense };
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
        // Scattering small places and then gathering the answers lets the larger part be shared out.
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

/// A batch's buffers are read and written in no order, which huge pages make much cheaper.
fn large_buffer<T>(capacity: usize) -> Vec<T> {
    let buffer = Vec::with_capacity(capacity);
    kv::prefer_huge_pages(&buffer);
    buffer
}
