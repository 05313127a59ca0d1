//! Chooses the accounts and slots that `compare.rs` checks against a node.
//!
//! The candidates are all those that the index has a record of, including deleted accounts. A
//! sample takes those whose keys have the lowest seeded hashes. That is a uniform choice which
//! needs only one pass, and which is the same each time for the same seed.

use std::collections::BinaryHeap;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::kv::Pair;
use crate::read::until_error;
use crate::schema::encoding::Decoder;
use crate::schema::{ACCOUNT, HISTORY, slot};
use crate::{Progress, Result, Snapshot, Subject};

/// A sample is held in memory, at 64 bytes a key. If a larger one is asked for, every key is
/// streamed instead.
pub(super) const MAX_SAMPLE: usize = 1 << 22;

type Subjects<'s> = Box<dyn Iterator<Item = Result<Subject>> + 's>;

fn key_of(pair: Option<Pair<'_>>) -> Option<&[u8]> {
    pair.map(|(key, _)| key)
}

/// Every address in the `account` or `history` table, once and in order. A deleted account has no
/// record in `account`, but it has a history, and its deletion may be the mistake.
fn accounts(snapshot: &Snapshot) -> Result<Subjects<'_>> {
    let mut walks = Vec::new();
    for table in [ACCOUNT, HISTORY] {
        let mut cursor = snapshot.txn.cursor(table)?;
        walks.push((key_of(cursor.next()?), cursor));
    }
    Ok(Box::new(until_error(move || {
        // Merge the two tables: yield the lower key, and advance each cursor that is at that key.
        let least = walks.iter().filter_map(|(key, _)| *key).min();
        for (key, cursor) in walks.iter_mut().filter(|(key, _)| least.is_some() && *key == least) {
            *key = key_of(cursor.next_key()?);
        }
        least.map(|key| Decoder(key).address().map(Subject::from)).transpose()
    })))
}

/// Every slot that the index has a record of, in order.
fn slots(snapshot: &Snapshot) -> Result<Subjects<'_>> {
    let mut walk = snapshot.cursor().slot_walk()?;
    walk.seek(&[])?;
    Ok(Box::new(until_error(move || {
        let Some((address, slot, _)) = walk.current else { return Ok(None) };
        walk.advance().map(|()| Some((address, slot).into()))
    })))
}

/// The pseudo-random number by which a subject is chosen for a sample.
fn rank(subject: Subject, seed: u64) -> u64 {
    match subject.slot {
        Some(slot) => xxh3_64_with_seed(&slot::key(subject.address, slot), seed),
        None => xxh3_64_with_seed(subject.address.as_slice(), seed),
    }
}

/// The accounts to compare, followed by the slots.
pub(super) struct Sample<'s> {
    pub subjects: Subjects<'s>,
    /// The number of subjects. It may be approximate, and serves only to report progress.
    pub len: u64,
    /// Whether no account or slot was left out.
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

    /// Chooses the `size` accounts and the `size` slots whose keys have the lowest hashes under
    /// `seed`.
    pub fn draw(
        snapshot: &'s Snapshot,
        size: usize,
        seed: u64,
        progress: &Progress,
    ) -> Result<Self> {
        let (mut drawn, mut is_complete) = (Vec::new(), true);
        for subjects in [accounts(snapshot)?, slots(snapshot)?] {
            // A max-heap of the lowest ranks so far, so that the one to evict is on top.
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
            // Put them in key order, which is the order of the tables that they are read from.
            let start = drawn.len();
            drawn.extend(lowest.into_iter().map(|(_, subject)| subject));
            drawn[start..].sort_unstable();
        }
        let len = drawn.len() as u64;
        Ok(Self { subjects: Box::new(drawn.into_iter().map(Ok)), len, is_complete })
    }
}
