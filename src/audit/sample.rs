//! The accounts and slots that the index has ever seen, or a fair sample of them.

use std::collections::BinaryHeap;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::kv::Pair;
use crate::read::until_error;
use crate::schema::encoding::Decoder;
use crate::schema::{ACCOUNT, HISTORY, slot};
use crate::{Progress, Result, Snapshot, Subject};

/// A sample is held in memory, at 64 bytes a key.
pub(super) const LARGEST_SAMPLE: usize = 1 << 22;

type Subjects<'s> = Box<dyn Iterator<Item = Result<Subject>> + 's>;

fn key_of(pair: Option<Pair<'_>>) -> Option<&[u8]> {
    pair.map(|(key, _)| key)
}

/// An account that is gone has no record, but it has a history, and may be gone wrongly.
fn accounts(snapshot: &Snapshot) -> Result<Subjects<'_>> {
    let mut walks = Vec::new();
    for table in [ACCOUNT, HISTORY] {
        let mut cursor = snapshot.txn.cursor(table)?;
        walks.push((key_of(cursor.next()?), cursor));
    }
    Ok(Box::new(until_error(move || {
        let least = walks.iter().filter_map(|(key, _)| *key).min();
        for (key, cursor) in walks.iter_mut().filter(|(key, _)| least.is_some() && *key == least) {
            *key = key_of(cursor.next_key()?);
        }
        least.map(|key| Decoder(key).address().map(Subject::from)).transpose()
    })))
}

fn slots(snapshot: &Snapshot) -> Result<Subjects<'_>> {
    let mut walk = snapshot.cursor().slot_walk()?;
    walk.seek(&[])?;
    Ok(Box::new(until_error(move || {
        let Some((address, slot, _)) = walk.current else { return Ok(None) };
        walk.advance().map(|()| Some((address, slot).into()))
    })))
}

fn rank(subject: Subject, seed: u64) -> u64 {
    match subject.slot {
        Some(slot) => xxh3_64_with_seed(&slot::key(subject.address, slot), seed),
        None => xxh3_64_with_seed(subject.address.as_slice(), seed),
    }
}

pub(super) struct Sample<'s> {
    pub subjects: Subjects<'s>,
    /// Near enough for a progress bar.
    pub len: u64,
    pub is_complete: bool,
}

impl<'s> Sample<'s> {
    pub fn all(snapshot: &'s Snapshot) -> Result<Self> {
        Ok(Self {
            subjects: Box::new(accounts(snapshot)?.chain(slots(snapshot)?)),
            len: snapshot.txn.entries(ACCOUNT)? + snapshot.cursor().slot_count()?,
            is_complete: true,
        })
    }

    /// The `size` accounts, and the `size` slots, whose keys have the lowest hashes under `seed`.
    pub fn draw(
        snapshot: &'s Snapshot,
        size: usize,
        seed: u64,
        progress: &Progress,
    ) -> Result<Self> {
        let (mut drawn, mut is_complete) = (Vec::new(), true);
        for subjects in [accounts(snapshot)?, slots(snapshot)?] {
            let mut lowest = BinaryHeap::new();
            for subject in subjects {
                progress.check()?;
                let ranked = subject.map(|subject| (rank(subject, seed), subject))?;
                if lowest.len() < size {
                    lowest.push(ranked);
                    continue;
                }
                is_complete = false;
                if let Some(mut highest) = lowest.peek_mut().filter(|highest| ranked < **highest) {
                    *highest = ranked;
                }
            }
            let start = drawn.len();
            drawn.extend(lowest.into_iter().map(|(_, subject)| subject));
            drawn[start..].sort_unstable();
        }
        let len = drawn.len() as u64;
        Ok(Self { subjects: Box::new(drawn.into_iter().map(Ok)), len, is_complete })
    }
}
