//! Forgetting the oldest blocks.

use super::Writer;
use super::erase::End;
use crate::Result;
use crate::schema::meta::Span;
use crate::schema::{ACCOUNT_CHANGES, STORAGE_CHANGES};

impl Writer<'_> {
    /// Makes `oldest` the oldest readable block at once, and erases up to about `budget` of the
    /// entries before it. Says whether none is left.
    ///
    /// Entries go oldest first, so those that an interrupted prune leaves are still true.
    pub(crate) fn prune(&mut self, oldest: u64, budget: usize) -> Result<bool> {
        let span = self.meta.span()?;
        let oldest = span.check(oldest.max(span.oldest.into()))?;
        self.meta.span = Some(Span { oldest, ..span });
        let mut erased = 0;
        for table in [STORAGE_CHANGES, ACCOUNT_CHANGES] {
            while self.end_block(table, End::Oldest)?.is_some_and(|block| block < oldest) {
                if erased >= budget {
                    return Ok(false);
                }
                erased += self.erase_end(table, End::Oldest)?;
            }
        }
        while let Some(block) = self.oldest_header()?.filter(|block| *block < oldest) {
            if erased >= budget {
                return Ok(false);
            }
            self.erase_header(block)?;
            erased += 1;
        }
        Ok(true)
    }
}
