//! Finds the change of an account or a slot that is nearest to a block.
//!
//! The basic question is "when did this account next change, from block N on?". It takes one seek
//! in the `history` table, whose entries sort by block and hold the whole answer: see
//! `schema/entry.rs`. Its cost grows only with the logarithm of the history's length, and does not
//! depend on how far away the change is. A backward seek does the same for N + 1, and then steps
//! back one entry.
//!
//! A seek for one op, or in a slot's runs, needs more than that. It opens the history's pages at
//! the block, as `history.rs` does for a longer read, and takes the first entry.

use super::Cursor;
use crate::kv::Table;
use crate::schema::entry::{self, Entry};
use crate::schema::meta::Format;
use crate::schema::pack::OPEN;
use crate::schema::slot::{self, SlotKey};
use crate::schema::{HISTORY, LIFECYCLE, STORAGE_HISTORY};
use crate::{Change, Op, Result, Seek, Subject};

/// The key of a history: an address, or an address and a slot.
#[derive(Clone, Copy)]
pub(super) struct HistoryKey {
    /// For an account, only the first `len` bytes count.
    pub bytes: SlotKey,
    len: usize,
}

impl HistoryKey {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Where the history entries of an account or a slot are stored.
pub(super) enum EntryLocation<'t> {
    /// In this one slice: a slot's only run, or its record in format 1. The slice is empty if there
    /// is no history. Entries from a run may have no op.
    Inline(&'t [Entry]),
    /// As the duplicates of a key in `history`, or in format 1's `storage_history`.
    Duplicates(Table, HistoryKey),
    /// In several runs of a slot. The slice has the entries of the newest.
    Runs(HistoryKey, &'t [Entry]),
}

impl<'t> Cursor<'t> {
    /// The change nearest to a block, as `seek` describes it, or `None` if there is no such change.
    ///
    /// The block may be above the head, and the index may be empty.
    ///
    /// # Errors
    /// [`Error::BelowOldest`](crate::Error::BelowOldest) if the seek starts in pruned blocks, or if
    /// it goes backward in a pruned index and finds nothing, since the answer may have been pruned.
    ///
    /// [`Error::Unknown`](crate::Error::Unknown) if the index keeps only some addresses and this is
    /// not one of them.
    #[inline]
    pub fn seek(&mut self, seek: Seek) -> Result<Option<Change>> {
        let Some(span) = self.meta.span else { return Ok(None) };
        self.require_kept(seek.subject.address)?;
        if span.is_pruned() && seek.block < span.oldest.into() {
            return Err(span.below(seek.block));
        }
        let found = match seek {
            Seek { subject: Subject { address, slot: None }, block, op: None, back: false } => {
                self.first_entry(HISTORY, address.as_slice(), block)?
            }
            _ => self.nearest_entry(seek)?,
        };
        if found.is_none() && seek.back && span.is_pruned() {
            return Err(span.below(u64::from(span.oldest) - 1));
        }
        Ok(found.map(entry::decode))
    }

    /// As [`seek`](Self::seek), without its checks for pruned blocks and for addresses that are not
    /// kept.
    pub(crate) fn nearest_entry(&mut self, seek: Seek) -> Result<Option<&'t Entry>> {
        let Seek { subject, block, op, back } = seek;
        match self.entry_location(subject)? {
            EntryLocation::Duplicates(table, key) if op.is_none() && back => {
                self.last_entry(table, key.bytes(), block)
            }
            EntryLocation::Duplicates(table, key) if op.is_none() => {
                self.first_entry(table, key.bytes(), block)
            }
            entry_location => {
                let blocks = if back { 0..=block } else { block..=u64::MAX };
                let page = self.pages(entry_location, blocks, op, back)?.next().transpose()?;
                Ok(page
                    .and_then(|page| if back { page.entries.last() } else { page.entries.first() }))
            }
        }
    }

    pub(super) fn entry_location(&mut self, subject: Subject) -> Result<EntryLocation<'t>> {
        let bytes = slot::key(subject.address, subject.slot.unwrap_or_default());
        if self.meta.span.is_none() {
            return Ok(EntryLocation::Inline(&[]));
        }
        if subject.slot.is_none() {
            return Ok(EntryLocation::Duplicates(
                HISTORY,
                HistoryKey { bytes, len: subject.address.len() },
            ));
        }
        if self.meta.format == Format::Two {
            let runs = self.slot_runs()?;
            // If the slot's oldest run is the open one, it is the only one.
            let mut found = runs.run(&bytes, 0)?;
            let has_several = found.is_some() && !runs.is_open();
            if has_several {
                found = runs.run(&bytes, OPEN)?;
            }
            let newest = runs.parsed(found)?.map_or(&[][..], |run| run.entries);
            let key = HistoryKey { bytes, len: bytes.len() };
            return Ok(if has_several {
                EntryLocation::Runs(key, newest)
            } else {
                EntryLocation::Inline(newest)
            });
        }
        Ok(match self.slot_record(&bytes)?.map_or(Some(&[][..]), |record| record.entries) {
            Some(entries) => EntryLocation::Inline(entries),
            None => {
                EntryLocation::Duplicates(STORAGE_HISTORY, HistoryKey { bytes, len: bytes.len() })
            }
        })
    }

    /// The first visible entry of `key` at or after `block`, in exactly one `GET_BOTH_RANGE`.
    pub(crate) fn first_entry(
        &mut self,
        table: Table,
        key: &[u8],
        block: u64,
    ) -> Result<Option<&'t Entry>> {
        let Ok(block) = u32::try_from(block) else { return Ok(None) };
        let found = self.table(table)?.find_duplicate(key, &entry::probe(block))?;
        let found = found.map(entry::one).transpose()?;
        Ok(found.filter(|found| entry::block(found) <= self.last_visible_block))
    }

    /// The last visible entry of `key` at or before `block`.
    pub(crate) fn last_entry(
        &mut self,
        table: Table,
        key: &[u8],
        block: u64,
    ) -> Result<Option<&'t Entry>> {
        // LMDB only seeks forward. So find the first entry after `block` and step back, or take the
        // last entry if none comes after.
        let after =
            (block.min(self.last_visible_block.into()) as u32).checked_add(1).map(entry::probe);
        let entries = self.table(table)?;
        let found = match after.map_or(Ok(None), |it| entries.duplicate_at_or_after(key, &it))? {
            Some(_) => entries.previous_duplicate()?,
            None => entries.last_duplicate(key)?,
        };
        found.map(entry::one).transpose()
    }

    /// The first entry of a history, if it has this `op` and is not in `lifecycle`. That table
    /// leaves out the entry that began a history, so a search for `C` or `D` has to look here as
    /// well.
    pub(super) fn unlisted_first(
        &mut self,
        table: Table,
        key: &[u8],
        op: Op,
    ) -> Result<Option<&'t Entry>> {
        let Some(first) = self.first_entry(table, key, 0)?.filter(|first| entry::op(first) == op)
        else {
            return Ok(None);
        };
        // After pruning, the first entry may be one that `lifecycle` has. It must not be given
        // twice.
        Ok((self.first_entry(LIFECYCLE, key, 0)? != Some(first)).then_some(first))
    }
}
