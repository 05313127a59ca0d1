//! Format 2's own checks: packs, runs, and the blocks' lists.

use alloy_primitives::Address;

use super::Verifier;
use super::events::name;
use crate::Result;
use crate::kv::Table;
use crate::read::{Lists, Packs};
use crate::schema::account_run::AccountEvents;
use crate::schema::pack::{Key, OPEN, Pack};
use crate::schema::slot_run::SlotRun;
use crate::schema::{ACCOUNT_RUNS, BODY, CHANGED, SLOT_LIFECYCLE, SLOT_RUNS, entry, slot};

/// Checking a pack takes about as long as checking this many records.
pub(super) const PACK_WORK: u64 = 16;

impl Verifier<'_> {
    pub(super) fn check_packs(&mut self) -> Result<()> {
        self.check_packs_of::<20>(ACCOUNT_RUNS)?;
        self.check_packs_of::<52>(SLOT_RUNS)?;
        self.check_packs_of::<4>(CHANGED)?;
        if self.snapshot.txn.has(BODY) { self.check_packs_of::<4>(BODY) } else { Ok(()) }
    }

    fn check_packs_of<const S: usize>(&mut self, table: Table) -> Result<()> {
        let (mut packs, mut previous) = (self.snapshot.txn.cursor(table)?, None);
        while let Some((stored_key, bytes)) = packs.next()? {
            self.snapshot.watcher.step(PACK_WORK)?;
            let (mut is_sound, mut key) = (Pack::is_intact(bytes), Key::<S>::LEAST);
            let pack = if is_sound { Pack::parse(bytes)? } else { Pack::default() };
            for index in 0..pack.len() {
                pack.record(index, &mut key)?;
                is_sound &= previous.replace(key) < Some(key);
            }
            self.expect(is_sound && stored_key == key.bytes(&mut [0; 56]), || {
                let (table, key) = (table.label(), hex::encode(stored_key));
                format!("{table}: the pack at 0x{key} fails its checksum, or is out of place")
            });
        }
        Ok(())
    }

    /// A run ends with the block in its key, unless it is open; and an open one ends each subject.
    fn check_run_end<const S: usize>(
        &mut self,
        key: Key<S>,
        last: Option<u32>,
        next: Option<Key<S>>,
    ) {
        let goes_on = next.is_some_and(|next| next.subject == key.subject);
        self.expect(key.last == OPEN || last == Some(key.last) && goes_on, || {
            format!("the runs of 0x{} break off at block {}", hex::encode(key.subject), key.last)
        });
    }

    fn count_event(&mut self, block: u32) {
        self.listable += u64::from(self.snapshot.meta.span.is_some_and(|span| block <= span.head));
    }

    pub(super) fn check_account_runs(&mut self) -> Result<()> {
        let mut runs = Packs::new(&self.snapshot.txn, ACCOUNT_RUNS)?;
        let mut found = runs.seek(Key::LEAST)?;
        while let Some(run) = found {
            let (key, events) = (runs.key, AccountEvents::all(run)?);
            for (block, before) in &events {
                self.check_account_event(*block, Address::new(key.subject), before)?;
                self.count_event(*block);
            }
            found = runs.next()?;
            self.check_run_end(
                key,
                events.last().map(|(block, _)| *block),
                found.map(|_| runs.key),
            );
        }
        Ok(())
    }

    pub(super) fn check_slot_runs(&mut self) -> Result<()> {
        let mut runs = Packs::<52>::new(&self.snapshot.txn, SLOT_RUNS)?;
        let (mut found, mut counts) = (runs.seek(Key::LEAST)?, [0; 3]);
        while let Some(run) = found {
            let (key, is_open) = (runs.key, runs.is_open());
            let (run, (address, slot)) =
                (SlotRun::parse(run, is_open)?, slot::split_key(&key.subject)?);
            for event in run {
                let event = event?;
                let before = event.before(slot)?;
                self.check_slot_event(event.block(), address, &before)?;
                self.count_event(event.block());
                counts[1] += u64::from(before.op.is_some());
                if !is_open && entry::is_lifecycle(event.entry) {
                    let is_there = self.is_stored(SLOT_LIFECYCLE, &key.subject, event.entry)?;
                    self.expect(is_there, || {
                        format!(
                            "{} at block {}: `slot_lifecycle` lacks it",
                            name((address, slot).into()),
                            event.block()
                        )
                    });
                    counts[2] += 1;
                }
            }
            counts[0] += u64::from(is_open);
            found = runs.next()?;
            self.check_run_end(key, run.entries.last().map(entry::block), found.map(|_| runs.key));
        }
        let totals = self.cursor.meta.totals;
        let written =
            [totals.slots, totals.storage_changes, self.snapshot.txn.entries(SLOT_LIFECYCLE)?];
        self.expect(counts == written, || {
            format!("the runs have {counts:?} slots, changes, and `C` or `D` to list, but {written:?} were written")
        });
        Ok(())
    }

    /// Every name in a list leads to an event of its own, so equal counts show that none is missing.
    pub(super) fn check_lists(&mut self) -> Result<()> {
        let meta = &self.snapshot.meta;
        let last = if meta.frozen.is_some() { meta.span()?.head } else { u32::MAX };
        let (mut lists, mut listed) = (Lists::new(&self.snapshot.txn, 0..=last, true)?, 0);
        while lists.next()?.is_some() {
            self.snapshot.watcher.step(1)?;
            listed += 1;
        }
        let events = self.listable;
        self.expect(listed == events, || {
            format!("the blocks' lists name {listed} changes, but the runs have {events}")
        });
        Ok(())
    }
}
