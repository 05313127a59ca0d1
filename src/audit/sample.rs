//! The accounts and slots that the index has ever seen, or a fair sample of them.

use std::collections::BinaryHeap;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::kv::{Pair, Table};
use crate::read::until_error;
use crate::schema::wire::Take;
use crate::schema::{ACCOUNT, HISTORY, STORAGE, slot};
use crate::{Progress, Result, Snapshot, Subject};

/// A sample is held in memory, at 24 bytes a key.
pub(super) const LARGEST_SAMPLE: usize = 1 << 22;

fn key_of(pair: Option<Pair<'_>>) -> Option<&[u8]> {
    pair.map(|(key, _)| key)
}

/// The keys that any of `tables` has, in order, each once.
fn keys<'s>(
    snapshot: &'s Snapshot,
    tables: &[Table],
) -> Result<impl Iterator<Item = Result<&'s [u8]>> + use<'s>> {
    let mut walks = Vec::new();
    for table in tables {
        let mut cursor = snapshot.txn.cursor(*table)?;
        walks.push((key_of(cursor.next()?), cursor));
    }
    Ok(until_error(move || {
        let least = walks.iter().filter_map(|(key, _)| *key).min();
        for (key, cursor) in walks.iter_mut().filter(|(key, _)| least.is_some() && *key == least) {
            *key = key_of(cursor.next_key()?);
        }
        Ok(least)
    }))
}

/// An account that is gone has no record, but it has a history, and may be gone wrongly.
const ACCOUNTS: &[Table] = &[ACCOUNT, HISTORY];
const SLOTS: &[Table] = &[STORAGE];

fn subject(key: &[u8]) -> Result<Subject> {
    match key.len() {
        20 => Take(key).address().map(Subject::from),
        _ => slot::split_key(key).map(Subject::from),
    }
}

pub(super) struct Sample<'s> {
    pub subjects: Box<dyn Iterator<Item = Result<Subject>> + 's>,
    /// Near enough for a progress bar.
    pub len: u64,
    pub is_complete: bool,
}

impl<'s> Sample<'s> {
    pub fn all(snapshot: &'s Snapshot) -> Result<Self> {
        let keys = keys(snapshot, ACCOUNTS)?.chain(keys(snapshot, SLOTS)?);
        Ok(Self {
            subjects: Box::new(keys.map(|key| subject(key?))),
            len: snapshot.txn.entries(ACCOUNT)? + snapshot.txn.entries(STORAGE)?,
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
        for tables in [ACCOUNTS, SLOTS] {
            let mut lowest = BinaryHeap::new();
            for key in keys(snapshot, tables)? {
                progress.check()?;
                let ranked = key.map(|key| (xxh3_64_with_seed(key, seed), key))?;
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
            drawn.extend(lowest.into_iter().map(|(_, key)| key));
            drawn[start..].sort_unstable();
        }
        let len = drawn.len() as u64;
        Ok(Self { subjects: Box::new(drawn.into_iter().map(subject)), len, is_complete })
    }
}
