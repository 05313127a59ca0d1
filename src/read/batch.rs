//! Many reads at once: sorted, spread over threads, and answered in the caller's order.

use alloy_primitives::{Address, B256};
use byteorder::{BigEndian, ByteOrder};
use rayon::prelude::*;

use super::{Cursor, Snapshot};
use crate::schema::HISTORY;
use crate::schema::entry::{self, Entry};
use crate::{Account, Change, Result, Seek, SlotValue, Subject};

/// Queries that one task answers with one cursor.
const TASK_SIZE: usize = 4096;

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

/// The page of history that answered the last seek, which sorted seeks mostly need again.
#[derive(Default)]
struct LastPage<'t> {
    address: Address,
    entries: &'t [Entry],
    /// The page answers seeks from this block on.
    from: u64,
}

impl<'t> LastPage<'t> {
    #[inline]
    fn seek(&mut self, cursor: &mut Cursor<'t>, seek: Seek) -> Result<Option<Change>> {
        let Seek { subject: Subject { address, slot: None }, block, op: None, back: false } = seek
        else {
            return cursor.seek(seek);
        };
        if address == self.address
            && block >= self.from
            && let Some(entry) = self.entries.get(entry::count_before(self.entries, block))
        {
            return Ok(Some(entry::decode(entry)));
        }
        if !cursor.meta.span.is_some_and(|span| block >= span.oldest.into() || !span.is_pruned()) {
            return cursor.seek(seek);
        }
        cursor.require_kept(address)?;
        let Some(found) = cursor.first_entry(HISTORY, address.as_slice(), block)? else {
            return Ok(None);
        };
        let mut entries = entry::many(cursor.table(HISTORY)?.page(found)?)?;
        if let Some(beyond) = cursor.horizon.checked_add(1) {
            entries = &entries[..entry::count_before(entries, beyond.into())];
        }
        *self = Self { address, entries, from: block };
        Ok(Some(entry::decode(found)))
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
        self.batch(seeks, order, |cursor, page: &mut LastPage<'_>, seek| page.seek(cursor, seek))
    }

    /// Each account after its block, in the order given.
    pub fn account_many(&self, reads: &[(Address, u64)]) -> Result<Vec<Account>> {
        let order = |(address, block): &(Address, u64)| locality(address, *block);
        self.batch(reads, order, |cursor, (), (address, block)| cursor.account(address, block))
    }

    /// Each slot after its block, in the order given.
    pub fn storage_many(&self, reads: &[(Address, B256, u64)]) -> Result<Vec<SlotValue>> {
        let order = |(address, slot, _): &(Address, B256, u64)| locality(address, slot_order(slot));
        self.batch(reads, order, |cursor, (), (address, slot, block)| {
            cursor.storage(address, slot, block)
        })
    }

    fn batch<'s, Q, A, Memo>(
        &'s self,
        queries: &[Q],
        order: impl Fn(&Q) -> u64 + Sync,
        answer: impl Fn(&mut Cursor<'s>, &mut Memo, Q) -> Result<A> + Sync,
    ) -> Result<Vec<A>>
    where
        Q: Copy + Sync,
        A: Copy + Default + Send,
        Memo: Default,
    {
        let mut sorted: Vec<(u64, usize)> =
            queries.par_iter().enumerate().map(|(at, query)| (order(query), at)).collect();
        sorted.par_sort_unstable_by_key(|(order, _)| *order);
        let answer_task = |task: &[(u64, usize)]| {
            // Gathering first lets the cache misses overlap.
            let gathered: Vec<Q> = task.iter().map(|(_, at)| queries[*at]).collect();
            let (mut cursor, mut memo) = (self.cursor(), Memo::default());
            let mut answers = Vec::with_capacity(task.len());
            for query in gathered {
                answers.push(answer(&mut cursor, &mut memo, query)?);
            }
            Ok(answers)
        };
        let tasks: Vec<Vec<A>> =
            sorted.par_chunks(TASK_SIZE).map(answer_task).collect::<Result<_>>()?;
        let mut answers = vec![A::default(); queries.len()];
        for ((_, at), answer) in sorted.iter().zip(tasks.into_iter().flatten()) {
            answers[*at] = answer;
        }
        Ok(answers)
    }
}
