//! Recording gaps, and finding how far back each reaches.

use super::Fold;
use super::cell::{Cell, Mismatch};
use crate::schema::encoding::{self, Word};
use crate::schema::gap::{self, GapKey};
use crate::schema::{GAP, HISTORY, entry};
use crate::write::effects::Action;
use crate::{Field, Gap, Result, Seek, Subject};

impl Fold<'_, '_> {
    /// `known_since` bounds the doubt where the cell has had no event at all.
    #[cold]
    pub(super) fn record_gap(
        &mut self,
        subject: Subject,
        field: Field,
        block: u32,
        cell: &Cell,
        known_since: u32,
    ) -> Result<()> {
        let Some(mismatch @ Mismatch { known, found, .. }) = cell.mismatch else { return Ok(()) };
        let since = self.reach(subject, field, cell, &mismatch, block)?.max(known_since).min(block);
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

    /// The first block that `mismatch` puts in doubt.
    pub(super) fn reach(
        &mut self,
        subject: Subject,
        field: Field,
        cell: &Cell,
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

    /// The block of the latest change or gap in one of the account's fields, up to `block`.
    pub(super) fn last_event(
        &mut self,
        field: Field,
        cell: &Cell,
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

    /// The block of the field's latest change or gap before these rows.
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
        if field == Field::Storage {
            return Ok(next.max(last_gap));
        }
        // Each walk ends at the previous gap, so all of them together pass a history once.
        let record = self.old.account_record(subject.address)?;
        // A value that only these rows have shown has not changed before them.
        if record.state.fields[field as usize].is_none() {
            return Ok(None);
        }
        let origin = record.initial_values[field as usize].map(|origin| origin.value);
        while let Some(block) = next.filter(|block| Some(*block) > last_gap) {
            if self.old.recorded_account(block, subject.address)?.state.fields[field as usize]
                .or(origin)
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
