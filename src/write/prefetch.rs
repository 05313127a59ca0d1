//! Fetches the pages that some blocks will change, ahead of the writer.
//!
//! LMDB waits for one page at a time, where a snapshot's batch has many on their way at once.

use alloy_primitives::{Address, B256};

use crate::{Block, Database, Result, Seek, Snapshot};

/// Fewer statements are not worth a thread, and more would push each other out of the cache.
const WORTHWHILE: std::ops::RangeInclusive<usize> = 64..=100_000;

fn scout(snapshot: &Snapshot, mut subjects: Vec<(Address, Option<B256>)>) -> Result<()> {
    let head = snapshot.meta.span()?.head.into();
    subjects.sort_unstable();
    subjects.dedup();
    let mut accounts = Vec::from_iter(subjects.iter().map(|(address, _)| (*address, head)));
    accounts.dedup();
    let slots = subjects.iter().filter_map(|(address, slot)| Some((*address, (*slot)?, head)));
    // The histories come last, since the fold does not read them.
    snapshot.storage_many(&Vec::from_iter(slots))?;
    snapshot.account_many(&accounts)?;
    let seeks = accounts.iter().map(|(address, _)| Seek::forward(*address, head));
    snapshot.seek_many(&Vec::from_iter(seeks)).map(drop)
}

impl Database {
    pub(crate) fn with_prefetch<T>(&self, blocks: &[&Block], write: impl FnOnce() -> T) -> T {
        let subjects = || blocks.iter().flat_map(|block| block.subjects());
        if !WORTHWHILE.contains(&subjects().count()) {
            return write();
        }
        std::thread::scope(|scope| {
            // The writer meets whatever fails here, and can do without the help.
            let work = || self.snapshot().and_then(|it| scout(&it, subjects().collect()));
            let _ = std::thread::Builder::new().spawn_scoped(scope, work);
            write()
        })
    }
}
