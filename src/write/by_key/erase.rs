//! Takes events off either end of runs.

use std::collections::BTreeMap;

use alloy_primitives::Address;

use super::editor::Editor;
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

/// Which events of a subject go: those after `block`, or those up to it.
#[derive(Clone, Copy)]
pub(super) struct Cut {
    pub end: End,
    pub block: u32,
}

impl Cut {
    fn takes(self, block: u32) -> bool {
        (block > self.block) == (self.end == End::Newest)
    }
}

/// The runs of a subject that a cut reaches, and the one that takes their place, if any.
struct Edit<const S: usize> {
    first: PackKey<S>,
    last: PackKey<S>,
    remainder: Option<Vec<u8>>,
}

impl Writer<'_> {
    /// Undoes whole blocks down to `target`, or until about `budget` events are gone.
    /// Gives the block that is the head then.
    pub(in crate::write) fn unwind_runs(&mut self, target: u32, budget: usize) -> Result<u32> {
        let head = self.reach_of_unwind(target, budget)?;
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

    fn reach_of_unwind(&self, target: u32, budget: usize) -> Result<u32> {
        let (mut pieces, mut events) = (PackCursor::<4>::new(&self.txn, CHANGED)?, 0);
        let mut later = PackKey::GREATEST;
        while let Some(piece) = pieces.before(later)? {
            let block = u32::from_be_bytes(pieces.key.subject);
            if block <= target || events >= budget && pieces.key.subject != later.subject {
                return Ok(block.max(target));
            }
            let mut hints = Decoder(piece);
            while !hints.0.is_empty() {
                events += KeyPrefix::take(&mut hints).map(|_| 1)?;
            }
            later = pieces.key;
        }
        Ok(target)
    }

    /// Erases about `budget` of the events before `oldest`. Says whether none is left.
    pub(in crate::write) fn prune_runs(&mut self, oldest: u32, budget: usize) -> Result<bool> {
        let Some(last) = oldest.checked_sub(1) else { return Ok(true) };
        let (mut accounts, mut slots) = (BTreeMap::new(), BTreeMap::new());
        let mut lists = ChangeListCursor::new(&self.txn, 0..=last, true)?;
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

    pub(super) fn remove_lists(&mut self, first: &PackKey<4>, last: &PackKey<4>) -> Result<()> {
        let mut editor = Editor::new(CHANGED);
        editor.remove(&mut self.txn, first, last)?;
        editor.flush(&mut self.txn)
    }

    /// The addresses must come in order.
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

    /// The slots must come in order.
    pub(super) fn cut_slots(
        &mut self,
        cuts: impl IntoIterator<Item = (SlotKey, Cut)>,
    ) -> Result<()> {
        let edits = cuts.into_iter().map(|(key, cut)| self.cut_slot(&key, cut));
        let edits = edits.collect::<Result<_>>()?;
        self.make_edits(SLOT_RUNS, edits)
    }

    fn cut_slot(&mut self, key: &SlotKey, cut: Cut) -> Result<Edit<52>> {
        let (address, slot) = slot::split_key(key)?;
        let (is_undoing, mut kept) = (cut.end == End::Newest, SlotRunBuilder::default());
        // The value at the head, once the walk has met it, while the slot is known at all.
        let mut value = None;
        let mut edit = self.walk_runs(SLOT_RUNS, *key, cut.end, |writer, is_open, run| {
            let (run, mut has_erased) = (SlotRun::parse(run, is_open)?, false);
            if is_open {
                value = Some(run.value()?);
            }
            for event in run {
                let event = event?;
                let is_taken = cut.takes(event.block());
                // Undoing opens the run that it ends in, and an open run's entries are not listed.
                if !is_open && (is_taken || is_undoing) && entry::is_lifecycle(event.entry) {
                    writer.txn.delete(SLOT_LIFECYCLE, key, Some(event.entry))?;
                }
                if !is_taken {
                    kept.push(&event);
                    continue;
                }
                let before = event.before(slot)?;
                writer.erase_slot_event((address, slot).into(), event.block(), &before)?;
                if is_undoing && !std::mem::replace(&mut has_erased, true) {
                    value = Some(before.value).filter(|_| !event.is_first());
                }
            }
            let mut remainder = (!kept.entries.is_empty()).then(Vec::new);
            remainder.iter_mut().for_each(|out| kept.finish(value.as_ref(), out));
            Ok(remainder)
        })?;
        if edit.remainder.is_none() {
            match value.filter(|value| !self.meta.has_base || !value.is_zero()) {
                Some(value) => kept.finish(Some(&value), edit.remainder.insert(Vec::new())),
                None => self.meta.totals.slots = self.meta.totals.slots.saturating_sub(1),
            }
        }
        Ok(edit)
    }

    /// Shows `visit` a subject's runs from one end, and whether each is open, until it gives
    /// what remains of one.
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

    fn make_edits<const S: usize>(&mut self, table: Table, edits: Vec<Edit<S>>) -> Result<()> {
        let mut editor = Editor::new(table);
        for Edit { first, last, remainder } in edits {
            editor.remove(&mut self.txn, &first, &last)?;
            remainder.map_or(Ok(()), |run| editor.push(&mut self.txn, &last, &run))?;
        }
        editor.flush(&mut self.txn)
    }
}
