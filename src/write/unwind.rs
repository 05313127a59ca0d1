//! Undoing the newest blocks.

use super::Writer;
use crate::Result;
use crate::schema::execution;
use crate::schema::finality::Finality;
use crate::schema::meta::{Format, Meta, Span};
use crate::schema::traced::TracedBlocks;

impl Writer<'_> {
    /// Undoes whole blocks down to `target`, or until `budget` entries are gone.
    /// Says whether `target` is the head now.
    pub(crate) fn unwind(&mut self, target: u64, budget: usize) -> Result<bool> {
        let span = self.meta.span()?;
        let target = span.check(target)?;
        let head = match self.meta.format {
            Format::One => self.unwind_changesets(target, budget)?,
            Format::Two => self.unwind_runs(target, budget)?,
        };
        while let Some(block) = self.newest_header()?.filter(|block| *block > head) {
            self.erase_header(block)?;
        }
        self.unwind_bodies(head)?;
        execution::unwind(&mut self.txn, head)?;
        TracedBlocks::unwind(&mut self.txn, head)?;
        Finality::unwind(&mut self.txn, head)?;
        self.meta.span = Some(Span { head, ..span });
        if head < span.first {
            let Meta { format, is_selective, .. } = self.meta;
            self.meta = Meta { format, is_selective, ..Meta::default() };
        } else if self.meta.has_base && head == span.first {
            self.meta.tracked = None;
        }
        Ok(head == target)
    }
}
