//! Forgetting the oldest blocks.

use super::Writer;
use crate::Result;
use crate::schema::meta::{Format, Span};

impl Writer<'_> {
    /// Makes `oldest` the oldest readable block at once, and erases up to about `budget` of the
    /// entries before it. Says whether none is left.
    ///
    /// Entries go oldest first, so those that an interrupted prune leaves are still true.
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
