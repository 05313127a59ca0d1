//! Checks the packs, and the runs of events in them. Format 1 has neither.
//!
//! A range's packs are checked first, for their checksums and their order. Its runs are then
//! decoded, and each event is passed to `events.rs` and added to the sums of `lists.rs`.

use alloy_primitives::Address;

use super::Verifier;
use super::events::name;
use crate::Result;
use crate::kv::{KeyRange, Table};
use crate::read::PackCursor;
use crate::schema::account_run::AccountEvents;
use crate::schema::pack::{OPEN, Pack, PackKey};
use crate::schema::slot_run::SlotRun;
use crate::schema::{ACCOUNT_RUNS, SLOT_LIFECYCLE, SLOT_RUNS, entry, slot};

/// Checking a pack takes about as long as checking this many records.
pub(super) const PACK_WORK: u64 = 16;

/// Checks the order of runs, which it is given in key order. `S` is the length of a subject.
///
/// A subject's events must be in ascending order of block. Its last run must be *open*, which means
/// that its key ends with [`OPEN`]. The key of each earlier run must end with that run's last
/// block.
struct RunOrder<const S: usize> {
    /// The latest run, unless it was open. Another run of the same subject must follow it.
    unfinished: Option<PackKey<S>>,
    /// The block of the current subject's latest event.
    last_block: Option<u32>,
    /// The first run at which a rule was broken.
    broken: Option<PackKey<S>>,
}

impl<const S: usize> RunOrder<S> {
    const NEW: Self = Self { unfinished: None, last_block: None, broken: None };

    #[inline]
    fn add_event(&mut self, key: &PackKey<S>, block: u32) {
        if self.last_block.replace(block) >= Some(block) {
            self.broken.get_or_insert(*key);
        }
    }

    #[inline]
    fn end_run(&mut self, key: &PackKey<S>) {
        if let Some(earlier) = self.unfinished.take().filter(|it| it.subject != key.subject) {
            self.broken.get_or_insert(earlier);
        }
        match key.last {
            OPEN => self.last_block = None,
            last if self.last_block == Some(last) => self.unfinished = Some(*key),
            _ => drop(self.broken.get_or_insert(*key)),
        }
    }

    fn finish(self, verifier: &mut Verifier<'_>) {
        if let Some(PackKey { subject, last }) = self.broken.or(self.unfinished) {
            let subject = hex::encode(subject);
            verifier.verdict.report(format!(
                "the runs of 0x{subject} are incomplete or out of order at block {last}"
            ));
        }
    }
}

impl Verifier<'_> {
    /// Checks each pack's checksum and key, and the order of the records within `range`. The order
    /// between two ranges is left to [`PackCursor::for_each_in`], which reads one record past its
    /// range.
    pub(super) fn check_packs<const S: usize>(
        &mut self,
        table: Table,
        range: &KeyRange,
    ) -> Result<()> {
        let mut previous = None;
        self.snapshot.txn.cursor(table)?.for_each_in(range, |stored_key, bytes| {
            let (mut is_sound, mut key) = (Pack::is_intact(bytes), PackKey::<S>::LEAST);
            let pack = if is_sound { Pack::parse(bytes)? } else { Pack::default() };
            for index in 0..pack.len() {
                pack.record(index, &mut key)?;
                is_sound &= previous.replace(key) < Some(key);
            }
            self.expect(is_sound && stored_key == key.bytes(&mut [0; 56]), || {
                let (table, key) = (table.label(), hex::encode(stored_key));
                format!("{table}: the pack at 0x{key} fails its checksum, or is out of place")
            });
            self.progress.step(PACK_WORK)
        })
    }

    /// Checks the accounts' runs in `range`. Adds to `matched` the number of entries in `history`
    /// that belong to their events.
    pub(super) fn check_account_runs(&mut self, range: &KeyRange, matched: &mut u64) -> Result<()> {
        let mut order = RunOrder::NEW;
        PackCursor::<20>::new(&self.snapshot.txn, ACCOUNT_RUNS)?.for_each_in(
            range,
            |key, run| {
                let (address, mut events) = (Address::new(key.subject), AccountEvents::new(run));
                while events.advance()? {
                    let (block, before) = (events.block, events.before()?);
                    *matched += u64::from(self.check_account_event(block, address, &before)?);
                    order.add_event(key, block);
                    self.counts.events.add_event(block, &key.subject);
                }
                order.end_run(key);
                Ok(())
            },
        )?;
        order.finish(self);
        Ok(())
    }

    /// Checks the slots' runs in `range`, and counts the slots, their changes and their non-zero
    /// values.
    pub(super) fn check_slot_runs(&mut self, range: &KeyRange) -> Result<()> {
        let (mut order, mut owner, mut live_slots) = (RunOrder::NEW, Address::ZERO, 0);
        PackCursor::<52>::new(&self.snapshot.txn, SLOT_RUNS)?.for_each_in(range, |key, run| {
            let is_open = key.last == OPEN;
            let run = SlotRun::parse(run, is_open)?;
            let (address, slot) = slot::split_key(&key.subject)?;
            for event in run {
                let event = event?;
                let (block, before) = (event.block(), event.before(slot)?);
                self.check_slot_event(block, address, &before)?;
                order.add_event(key, block);
                self.counts.events.add_event(block, &key.subject);
                self.counts.totals.storage_changes += u64::from(before.op.is_some());
                self.expect(*event.entry == entry::of_event(before.op, block), || {
                    format!("{} at block {block} has an unknown op", name((address, slot).into()))
                });
                // `slot_lifecycle` has the `C` and `D` entries of all runs but the open one.
                if !is_open && entry::is_lifecycle(event.entry) {
                    let is_there = self.is_stored(SLOT_LIFECYCLE, &key.subject, event.entry)?;
                    self.expect(is_there, || {
                        let subject = name((address, slot).into());
                        format!("{subject} at block {block}: `slot_lifecycle` lacks its `C` or `D`")
                    });
                    self.counts.slot_lifecycle += 1;
                }
            }
            order.end_run(key);
            if address != owner {
                self.counts.find_live_slots(owner, live_slots);
                (owner, live_slots) = (address, 0);
            }
            self.counts.totals.slots += u64::from(is_open);
            live_slots += u64::from(is_open && !run.value()?.is_zero());
            Ok(())
        })?;
        self.counts.find_live_slots(owner, live_slots);
        order.finish(self);
        Ok(())
    }

    pub(super) fn check_slot_totals(&mut self) -> Result<()> {
        let (found, totals) = (self.counts.totals, self.cursor.meta.totals);
        let counts = [found.slots, found.storage_changes, self.counts.slot_lifecycle];
        let written =
            [totals.slots, totals.storage_changes, self.snapshot.txn.entries(SLOT_LIFECYCLE)?];
        self.expect(counts == written, || {
            format!("the counts of slots, slot changes and `slot_lifecycle` entries are {counts:?} in the runs, but {written:?} were written")
        });
        Ok(())
    }
}
