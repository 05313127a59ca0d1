//! Pruning: forgetting the oldest blocks, to free their space.
//!
//! `Database::prune` calls this in a loop, with a commit after each call. The first call already
//! hides the pruned blocks from readers, and the rest only free space. The state at the head is not
//! affected.

use super::Writer;
use crate::Result;
use crate::schema::meta::{Format, Span};

impl Writer<'_> {
    /// Makes `oldest` the oldest readable block at once, and erases up to about `budget` each of
    /// the events, bodies and headers before it. Returns whether all of them are gone.
    ///
    /// The oldest events go first, so those that an interrupted prune leaves are still correct.
    pub(crate) fn prune(&mut self, oldest: u64, budget: usize) -> Result<bool> {
        let span = self.meta.span()?;
        let oldest = span.check(oldest.max(span.oldest.into()))?;
        self.meta.span = Some(Span { oldest, ..span });
        let is_done = match self.meta.format {
            Format::One => self.prune_changesets(oldest, budget)?,
            Format::Two => self.prune_runs(oldest, budget)?,
        };
        let is_done = self.prune_bodies(oldest, budget)? && is_done;
        let mut erased = 0;
        while let Some(block) = self.oldest_header()?.filter(|block| *block < oldest) {
            if erased >= budget {
                return Ok(false);
            }
            self.erase_header(block)?;
            erased += 1;
        }
        Ok(is_done)
    }
}
