//! Cuts events from the newest or the oldest end of runs, for an unwind or a prune.
//!
//! The work has three parts. First, the change lists of the blocks to be removed give the subjects
//! that are affected. Second, each subject's runs are read from that end, and `write/erase.rs`
//! erases what came with each event that goes. Third, the runs are replaced in one pass over the
//! table. The last two are separate because nothing may read a table while an `PackEditor` rewrites
//! it.

use std::collections::BTreeMap;

use alloy_primitives::Address;

use super::editor::PackEditor;
use crate::kv::Table;
use crate::read::{ChangeListCursor, ListedEvent, PackCursor};
use crate::schema::account_run::{AccountEvents, AccountRunBuilder};
use crate::schema::encoding::Decoder;
use crate::schema::key_prefix::KeyPrefix;
use crate::schema::pack::{OPEN, PackKey};
use crate::schema::slot::{self, SlotKey};
use crate::schema::slot_run::{SlotRun, SlotRunBuilder};
use crate::schema::{ACCOUNT_RUNS, CHANGED, SLOT_LIFECYCLE, SLOT_RUNS, entry};
use crate::write::Writer;
use crate::write::erase::End;
use crate::{Error, Result};

/// Which events of a subject to remove: those after `block` at the newest end, or those up to and
/// including `block` at the oldest.
#[derive(Clone, Copy)]
pub(super) struct Cut {
    pub end: End,
    pub block: u32,
}

impl Cut {
    /// Whether the cut removes an event in `block`.
    fn takes(self, block: u32) -> bool {
        (block > self.block) == (self.end == End::Newest)
    }
}

/// A change to one subject's runs: those from `first` to `last` are removed.
struct Edit<const S: usize> {
    first: PackKey<S>,
    last: PackKey<S>,
    /// The run that replaces them, if any. It is stored under `last`, which in an unwind is the key
    /// of the open run.
    remainder: Option<Vec<u8>>,
}

impl Writer<'_> {
    /// Undoes whole blocks down to `target`, or until about `budget` events are gone. Returns the
    /// new head.
    pub(in crate::write) fn unwind_runs(&mut self, target: u32, budget: usize) -> Result<u32> {
        let head = self.head_after_unwind(target, budget)?;
        let Some(first) = head.checked_add(1) else { return Ok(head) };
        let cut = Cut { end: End::Newest, block: head };
        let (mut accounts, mut slots) = (BTreeMap::new(), BTreeMap::new());
        let mut lists = ChangeListCursor::new(&self.txn, first..=u32::MAX, true)?;
        while let Some((_, address, listed)) = lists.next()? {
            match listed {
                ListedEvent::Account(_) => accounts.insert(address, cut),
                ListedEvent::Slot(before) => slots.insert(slot::key(address, before.slot), cut),
            };
        }
        drop(lists);
        self.cut_slots(slots)?;
        self.cut_accounts(accounts)?;
        self.remove_lists(&PackKey::first(&first.to_be_bytes()), &PackKey::GREATEST).map(|()| head)
    }

    /// Returns the block down to which one call unwinds. It counts the events in the change lists
    /// from the head backwards, and stops at `target` or at the first block boundary past `budget`.
    fn head_after_unwind(&self, target: u32, budget: usize) -> Result<u32> {
        let (mut pieces, mut events) = (PackCursor::<4>::new(&self.txn, CHANGED)?, 0);
        let mut later = PackKey::GREATEST;
        while let Some(piece) = pieces.before(later)? {
            let block = u32::from_be_bytes(pieces.key.subject);
            if block <= target || events >= budget && pieces.key.subject != later.subject {
                return Ok(block.max(target));
            }
            let mut prefixes = Decoder(piece);
            while !prefixes.0.is_empty() {
                events += KeyPrefix::take(&mut prefixes).map(|_| 1)?;
            }
            later = pieces.key;
        }
        Ok(target)
    }

    /// Erases about `budget` of the events before `oldest`. Returns whether all of them are gone.
    pub(in crate::write) fn prune_runs(&mut self, oldest: u32, budget: usize) -> Result<bool> {
        let Some(last) = oldest.checked_sub(1) else { return Ok(true) };
        let (mut accounts, mut slots) = (BTreeMap::new(), BTreeMap::new());
        let mut lists = ChangeListCursor::new(&self.txn, 0..=last, true)?;
        // A prune may stop within a block, but only at the end of a piece of its list. Each subject
        // is cut up to the last block in which it was listed by then.
        let (mut events, mut stop) = (0, None);
        while stop.is_none()
            && let Some((block, address, listed)) = lists.next()?
        {
            let cut = Cut { end: End::Oldest, block };
            match listed {
                ListedEvent::Account(_) => accounts.insert(address, cut),
                ListedEvent::Slot(before) => slots.insert(slot::key(address, before.slot), cut),
            };
            events += 1;
            stop = lists.finished_piece().filter(|_| events >= budget);
        }
        let is_idle = lists.finished_piece().is_none();
        drop(lists);
        if !is_idle {
            self.cut_slots(slots)?;
            self.cut_accounts(accounts)?;
            self.remove_lists(&PackKey::LEAST, &stop.unwrap_or(PackKey::open(last.to_be_bytes())))?;
        }
        Ok(stop.is_none())
    }

    /// Removes the pieces of change lists from `first` to `last` inclusive.
    pub(super) fn remove_lists(&mut self, first: &PackKey<4>, last: &PackKey<4>) -> Result<()> {
        let mut editor = PackEditor::new(CHANGED);
        editor.remove(&mut self.txn, first, last)?;
        editor.flush(&mut self.txn)
    }

    /// Applies each cut to its account. The addresses must come in order.
    pub(super) fn cut_accounts(
        &mut self,
        cuts: impl IntoIterator<Item = (Address, Cut)>,
    ) -> Result<()> {
        let mut edits = Vec::new();
        for (address, cut) in cuts {
            edits.push(self.walk_runs(ACCOUNT_RUNS, address.0.0, cut.end, |writer, _, run| {
                let (mut events, mut kept) =
                    (AccountEvents::all(run)?, AccountRunBuilder::default());
                for (block, before) in events.iter().filter(|(block, _)| !cut.takes(*block)) {
                    kept.push(*block, before);
                }
                // Events must be erased from the end inwards, since each undo restores the state
                // before its block.
                if cut.end == End::Newest {
                    events.reverse();
                }
                for (block, before) in events.into_iter().filter(|(block, _)| cut.takes(*block)) {
                    writer.erase_account(address, block, before, cut.end)?;
                }
                Ok(Some(kept.bytes).filter(|run| !run.is_empty()))
            })?);
        }
        self.make_edits(ACCOUNT_RUNS, edits)
    }

    /// Applies each cut to its slot. The slots must come in order.
    pub(super) fn cut_slots(
        &mut self,
        cuts: impl IntoIterator<Item = (SlotKey, Cut)>,
    ) -> Result<()> {
        let edits = cuts.into_iter().map(|(key, cut)| self.cut_slot(&key, cut));
        let edits = edits.collect::<Result<_>>()?;
        self.make_edits(SLOT_RUNS, edits)
    }

    /// Erases what came with the slot's events that `cut` removes, and returns the edit to its
    /// runs.
    fn cut_slot(&mut self, key: &SlotKey, cut: Cut) -> Result<Edit<52>> {
        let (address, slot) = slot::split_key(key)?;
        let (is_undoing, mut kept) = (cut.end == End::Newest, SlotRunBuilder::default());
        // The value that the slot has at the head after the cut. It is `None` until the walk meets
        // the open run, and again if the event that first showed the slot is undone.
        let mut value = None;
        let mut edit = self.walk_runs(SLOT_RUNS, *key, cut.end, |writer, is_open, run| {
            let (run, mut has_erased) = (SlotRun::parse(run, is_open)?, false);
            if is_open {
                value = Some(run.value()?);
            }
            for event in run {
                let event = event?;
                let is_taken = cut.takes(event.block());
                // `slot_lifecycle` lists only the entries of closed runs. An unwind reopens the run
                // in which it ends, so even the entries that stay must leave that table.
                if !is_open && (is_taken || is_undoing) && entry::is_lifecycle(event.entry) {
                    writer.txn.delete(SLOT_LIFECYCLE, key, Some(event.entry))?;
                }
                if !is_taken {
                    kept.push(&event);
                    continue;
                }
                let before = event.before(slot)?;
                writer.erase_slot_event((address, slot).into(), event.block(), &before)?;
                // The oldest event that is undone has the value to restore. That is the first one
                // removed from this run, unless the walk goes on to an older run.
                if is_undoing && !std::mem::replace(&mut has_erased, true) {
                    value = Some(before.value).filter(|_| !event.is_first());
                }
            }
            let mut remainder = (!kept.entries.is_empty()).then(Vec::new);
            remainder.iter_mut().for_each(|out| kept.finish(value.as_ref(), out));
            Ok(remainder)
        })?;
        // No event is left. The slot keeps an open run with just its value, unless that is unknown,
        // or is the zero that a base state implies anyway.
        if edit.remainder.is_none() {
            match value.filter(|value| !self.meta.has_base || !value.is_zero()) {
                Some(value) => kept.finish(Some(&value), edit.remainder.insert(Vec::new())),
                None => self.meta.totals.slots = self.meta.totals.slots.saturating_sub(1),
            }
        }
        Ok(edit)
    }

    /// Calls `visit` on a subject's runs, starting from `end`, with whether each is the open run.
    /// `visit` returns what remains of the run, and the walk stops at the first that has a
    /// remainder. Returns the edit that replaces all the visited runs.
    fn walk_runs<const S: usize>(
        &mut self,
        table: Table,
        subject: [u8; S],
        end: End,
        mut visit: impl FnMut(&mut Self, bool, &[u8]) -> Result<Option<Vec<u8>>>,
    ) -> Result<Edit<S>> {
        let mut edit: Option<Edit<S>> = None;
        while edit.as_ref().is_none_or(|edit| edit.remainder.is_none()) {
            let mut runs = PackCursor::new(&self.txn, table)?;
            let found = match (end, &edit) {
                (End::Newest, None) => runs.run(&subject, OPEN)?,
                (End::Newest, Some(edit)) => runs.before(edit.first)?,
                (End::Oldest, None) => runs.run(&subject, 0)?,
                (End::Oldest, Some(edit)) if edit.last.last == OPEN => None,
                (End::Oldest, Some(edit)) => runs.run(&subject, edit.last.last + 1)?,
            };
            let key = runs.key;
            let Some(run) = found.filter(|_| key.subject == subject).map(<[u8]>::to_vec) else {
                break;
            };
            drop(runs);
            let (first, last) = edit.map_or((key, key), |it| (it.first.min(key), it.last.max(key)));
            edit = Some(Edit { first, last, remainder: visit(self, key.last == OPEN, &run)? });
        }
        edit.ok_or_else(|| Error::corrupt(format!("0x{} has no open run", hex::encode(subject))))
    }

    /// Applies `edits`, which must be in key order, in one pass over `table`.
    fn make_edits<const S: usize>(&mut self, table: Table, edits: Vec<Edit<S>>) -> Result<()> {
        let mut editor = PackEditor::new(table);
        for Edit { first, last, remainder } in edits {
            editor.remove(&mut self.txn, &first, &last)?;
            remainder.map_or(Ok(()), |run| editor.push(&mut self.txn, &last, &run))?;
        }
        editor.flush(&mut self.txn)
    }
}
