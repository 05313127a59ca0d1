//! Undoing the newest blocks.

use super::Writer;
use super::erase::End;
use crate::Result;
use crate::schema::meta::{Meta, Span};
use crate::schema::{ACCOUNT_CHANGES, STORAGE_CHANGES};

impl Writer<'_> {
    /// Undoes whole blocks down to `target`, or until `budget` entries are gone.
    /// Says whether `target` is the head now.
    pub(crate) fn unwind(&mut self, target: u64, budget: usize) -> Result<bool> {
        let span = self.meta.span()?;
        let target = span.check(target)?;
        let tables = [STORAGE_CHANGES, ACCOUNT_CHANGES];
        let mut erased = 0;
        let head = loop {
            let mut newest = self.newest_header()?;
            for table in tables {
                newest = newest.max(self.end_block(table, End::Newest)?);
            }
            match newest.filter(|block| *block > target) {
                None => break target,
                Some(block) if erased >= budget => break block,
                Some(block) => self.erase_header(block)?,
            }
            erased += 1;
            for table in tables {
                while self.end_block(table, End::Newest)? == newest {
                    erased += self.erase_end(table, End::Newest)?;
                }
            }
        };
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
