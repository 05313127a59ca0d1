//! Unwinding: undoing the newest blocks, as after a reorganisation.
//!
//! `Database::unwind` calls this in a loop, with a commit after each call. Every call ends on a
//! whole block, so the index is consistent between them.

use super::Writer;
use crate::Result;
use crate::schema::execution;
use crate::schema::finality::Finality;
use crate::schema::meta::{Format, Meta, Span};
use crate::schema::traced::TracedBlocks;

impl Writer<'_> {
    /// Undoes whole blocks down to `target`, or until about `budget` events are gone. Returns
    /// whether `target` has become the head.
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
            // Every block is gone, so the index is empty again.
            let Meta { format, has_address_filter, .. } = self.meta;
            self.meta = Meta { format, has_address_filter, ..Meta::default() };
        } else if self.meta.has_base && head == span.first {
            // Only the base state is left, so the next blocks choose the tracked fields anew.
            self.meta.tracked = None;
        }
        Ok(head == target)
    }
}
