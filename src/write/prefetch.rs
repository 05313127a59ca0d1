//! Reads the pages that a write will need, on a second thread and ahead of the writer.
//!
//! On a cold cache the writer waits for one page fault at a time, whereas a snapshot's batched
//! lookups have many reads in flight at once. So while blocks are applied, another thread looks up
//! their accounts and slots and discards the answers. This affects only the speed of the write.

use alloy_primitives::{Address, B256};

use crate::{Block, Database, Result, Seek, Snapshot};

/// The numbers of statements for which a write is prefetched. Fewer are not worth a thread, and
/// with more the pages would push each other out of the cache.
const WORTHWHILE: std::ops::RangeInclusive<usize> = 64..=100_000;

/// Looks up each subject at the head, only to bring its pages into the cache.
fn prefetch_subjects(
    snapshot: &Snapshot,
    mut subjects: Vec<(Address, Option<B256>)>,
) -> Result<()> {
    let head = snapshot.meta.span()?.head.into();
    subjects.sort_unstable();
    subjects.dedup();
    let mut accounts = Vec::from_iter(subjects.iter().map(|(address, _)| (*address, head)));
    accounts.dedup();
    let slots = subjects.iter().filter_map(|(address, slot)| Some((*address, (*slot)?, head)));
    // The order is that in which the writer needs the pages. The histories come last, since the
    // fold normally does not read them.
    snapshot.storage_many(&Vec::from_iter(slots))?;
    snapshot.account_many(&accounts)?;
    let seeks = accounts.iter().map(|(address, _)| Seek::forward(*address, head));
    snapshot.seek_many(&Vec::from_iter(seeks)).map(drop)
}

impl Database {
    /// Runs `write`, which applies `blocks`, while another thread prefetches for it.
    pub(crate) fn with_prefetch<T>(&self, blocks: &[&Block], write: impl FnOnce() -> T) -> T {
        let subjects = || blocks.iter().flat_map(|block| block.subjects());
        if !WORTHWHILE.contains(&subjects().count()) {
            return write();
        }
        std::thread::scope(|scope| {
            // Errors are ignored. The writer works without the prefetch, and runs into any real
            // problem itself.
            let work =
                || self.snapshot().and_then(|it| prefetch_subjects(&it, subjects().collect()));
            let _ = std::thread::Builder::new().spawn_scoped(scope, work);
            write()
        })
    }
}
