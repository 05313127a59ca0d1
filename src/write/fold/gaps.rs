//! Records gaps, and finds how far back each one reaches.
//!
//! Say that a balance last changed to 2 in block 3, and a row of block 8 gives 5 as its value
//! before. The input has left out a change, which may lie anywhere in between. So the gap is stored
//! at block 8, and makes blocks 3 to 7 uncertain. Block 3 is included because the missing change
//! may have followed the recorded one in that same block.
//!
//! The work is in finding block 3. The cell knows it if it was among this fold's rows. Otherwise it
//! is looked up in the stored history.

use super::Fold;
use super::cell::{Mismatch, ValueCell};
use crate::schema::encoding::{self, Word};
use crate::schema::gap::{self, GapKey};
use crate::schema::{GAP, HISTORY, entry};
use crate::write::effects::Action;
use crate::{Field, Gap, Result, Seek, Subject};

impl Fold<'_, '_> {
    /// Stores the cell's mismatch, if it has one, as a gap at `block`. The gap reaches back no
    /// further than `known_since`, which matters for a value that has never had an event.
    #[cold]
    pub(super) fn record_gap(
        &mut self,
        subject: Subject,
        field: Field,
        block: u32,
        cell: &ValueCell,
        known_since: u32,
    ) -> Result<()> {
        let Some(mismatch @ Mismatch { known, found, .. }) = cell.mismatch else { return Ok(()) };
        let since = self
            .first_uncertain_block(subject, field, cell, &mismatch, block)?
            .max(known_since)
            .min(block);
        let (known, found) = (encoding::u256_of(&known), encoding::u256_of(&found));
        let gap = Gap {
            address: subject.address,
            field,
            slot: subject.slot,
            block: block.into(),
            since: since.into(),
            known,
            found,
        };
        self.dialect.check_gap(&gap)?;
        let key = GapKey::new(subject, field, block);
        self.effects.push(Action::Put, GAP, key.bytes(), |out| gap::encode(&gap, out));
        self.tally.gaps += 1;
        self.tally.gap_fields.insert(field);
        if self.tally.earliest_gap.is_none_or(|earliest| gap.block < earliest.block) {
            self.tally.earliest_gap = Some(gap);
        }
        Ok(())
    }

    /// Returns the first block that `mismatch`, found in `block`, makes uncertain. That is the
    /// block of the value's previous change or gap, or the start of the index if it has had none.
    pub(super) fn first_uncertain_block(
        &mut self,
        subject: Subject,
        field: Field,
        cell: &ValueCell,
        mismatch: &Mismatch,
        block: u32,
    ) -> Result<u32> {
        Ok(match cell.last_event {
            _ if mismatch.within_block => block,
            Some(event) => event,
            None => {
                let stored = self.last_stored_event(subject, field, &mismatch.known)?;
                stored.unwrap_or(0).max(self.rules.oldest).min(block)
            }
        })
    }

    /// Returns the block of the latest change or gap in one of the account's fields, counting the
    /// current `block` too.
    pub(super) fn last_event(
        &mut self,
        field: Field,
        cell: &ValueCell,
        block: u32,
    ) -> Result<Option<u32>> {
        match cell.value {
            _ if cell.changed() || cell.mismatch.is_some() => Ok(Some(block)),
            Some(value) if cell.last_event.is_none() => {
                self.last_stored_event(self.address.into(), field, &value)
            }
            _ => Ok(cell.last_event),
        }
    }

    /// Returns the block of the field's latest change or gap in the index as it was before these
    /// rows. `value` is the field's value at the head of that index.
    fn last_stored_event(
        &mut self,
        subject: Subject,
        field: Field,
        value: &Word,
    ) -> Result<Option<u32>> {
        if self.old.meta.span.is_none() {
            return Ok(None);
        }
        let bound = GapKey::new(subject, field, u32::MAX);
        let last_gap = match self.old.table(GAP)?.before(bound.bytes())? {
            Some((key, value)) if key.starts_with(bound.prefix()) => {
                Some(gap::decode(key, value)?.block as u32)
            }
            _ => None,
        };
        let mut next = self.old.nearest_entry(Seek::back(subject, u64::MAX))?.map(entry::block);
        // A slot has a history of its own, so its newest entry is its last change.
        if field == Field::Storage {
            return Ok(next.max(last_gap));
        }
        // An account's history does not say which field changed. So walk back through it until a
        // block before which the field had another value. Each walk ends at the previous gap, so
        // all the walks for a field together pass over its history only once.
        let record = self.old.account_record(subject.address)?;
        // If only these rows have shown the field, it has no stored change.
        if record.state.fields[field as usize].is_none() {
            return Ok(None);
        }
        let initial = record.initial_values[field as usize].map(|initial| initial.value);
        while let Some(block) = next.filter(|block| Some(*block) > last_gap) {
            if self.old.recorded_account(block, subject.address)?.state.fields[field as usize]
                .or(initial)
                != Some(*value)
            {
                return Ok(Some(block));
            }
            let Some(earlier) = block.checked_sub(1) else { break };
            next = self
                .old
                .last_entry(HISTORY, subject.address.as_slice(), earlier.into())?
                .map(entry::block);
        }
        Ok(last_gap)
    }
}
