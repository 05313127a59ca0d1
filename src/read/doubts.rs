//! Finds the doubts that cover a value, and applies them to it.
//!
//! A doubt is stored under the block that raised it. It covers the states from `since`, which may
//! be earlier than that block, up to but not including `until`, or up to the head if nothing has
//! settled it. Unlike a gap it has no value of its own. It marks the stored value uncertain, or
//! makes it unknown if a genesis constructor, which the index never ran, may have set it.
//!
//! The doubts about one balance, nonce or code do not overlap, so only the nearest one on either
//! side of a block can cover it. A doubt about storage concerns all the account's slots, each until
//! it is next changed, and several can overlap. `value` calls this after it has applied the gaps.

use alloy_primitives::{Address, B256};

use super::{Cursor, Snapshot, until_error};
use crate::kv::Pair;
use crate::schema::account::AccountState;
use crate::schema::doubt::{self, DoubtKey, GapRecord};
use crate::schema::encoding;
use crate::schema::{GAP, entry};
use crate::types::{Cause, is_contract};
use crate::{Doubt, Field, Fields, Result, Seek, SlotValue};

/// The doubt as it stood at `last_visible_block`: `None` if an unfinished load raised it, and still
/// open if such a load settled it.
fn as_of(last_visible_block: u32, doubt: Doubt) -> Option<Doubt> {
    let until = doubt.until.filter(|until| *until <= last_visible_block.into());
    (doubt.block <= last_visible_block.into()).then_some(Doubt { until, ..doubt })
}

/// Decodes the record that a seek `found`, if it is a visible doubt about the same account and
/// field as `wanted`.
fn matching_doubt(
    found: Option<Pair<'_>>,
    wanted: &DoubtKey,
    last_visible_block: u32,
) -> Result<Option<Doubt>> {
    let found = found.filter(|(key, _)| key.starts_with(wanted.prefix()));
    found.map_or(Ok(None), |(key, value)| Ok(as_of(last_visible_block, doubt::decode(key, value)?)))
}

impl Cursor<'_> {
    /// Whether the index has any doubt at all.
    #[inline]
    pub(crate) fn has_doubts(&self) -> bool {
        self.meta.totals.doubts > 0 && self.meta.span.is_some()
    }

    /// The field's first doubt raised at or after `block`.
    pub(crate) fn next_doubt(
        &mut self,
        address: Address,
        field: Field,
        block: u64,
    ) -> Result<Option<Doubt>> {
        let Ok(block) = u32::try_from(block) else { return Ok(None) };
        let wanted = DoubtKey::new(address, field, block);
        matching_doubt(self.table(GAP)?.at_or_after(&wanted.0)?, &wanted, self.last_visible_block)
    }

    /// The doubts about the account that `block` raised.
    #[cfg(feature = "dump")]
    pub(crate) fn doubts_raised(&mut self, address: Address, block: u32) -> Result<Vec<Doubt>> {
        let mut raised = Vec::new();
        for field in Field::ALL {
            let next = self.next_doubt(address, field, block.into())?;
            raised.extend(next.filter(|doubt| doubt.block == u64::from(block)));
        }
        Ok(raised)
    }

    /// The field's last doubt raised before `block`.
    pub(crate) fn previous_doubt(
        &mut self,
        address: Address,
        field: Field,
        block: u64,
    ) -> Result<Option<Doubt>> {
        let Some(last) = block.checked_sub(1) else { return Ok(None) };
        let wanted = DoubtKey::new(address, field, last.min(self.last_visible_block.into()) as u32);
        // The longer key sorts just after `wanted`, so the search includes a doubt with that very
        // key.
        let just_after = [&wanted.0[..], &[0]].concat();
        matching_doubt(self.table(GAP)?.before(&just_after)?, &wanted, self.last_visible_block)
    }

    /// The doubts about the account's storage that cover the state just before `block`. They can
    /// overlap, so all of the account's are read, but they are rare.
    pub(crate) fn storage_doubts(&mut self, address: Address, block: u64) -> Result<Vec<Doubt>> {
        let (mut covering, mut from) = (Vec::new(), 0);
        while self.has_doubts()
            && let Some(doubt) = self.next_doubt(address, Field::Storage, from)?
        {
            covering.extend(doubt.covers_before(block).then_some(doubt));
            from = doubt.block + 1;
        }
        Ok(covering)
    }

    /// Applies doubts to `state`, an account just before `block`. A field in doubt is added to
    /// `uncertain`, or made unknown.
    pub(super) fn apply_field_doubts(
        &mut self,
        address: Address,
        block: u64,
        state: &mut AccountState,
        uncertain: &mut Fields,
    ) -> Result<()> {
        for field in Field::SCALAR {
            let Some(value) = state.fields[field as usize] else { continue };
            let near = [
                self.previous_doubt(address, field, block)?,
                self.next_doubt(address, field, block)?,
            ];
            let covering = near.into_iter().flatten().find(|doubt| doubt.covers_before(block));
            match covering.map(|doubt| doubt.cause) {
                None => {}
                Some(Cause::Constructor) => {
                    state.fields[field as usize] = None;
                    *uncertain = uncertain.without(Fields::from_iter([field]));
                }
                // The nonce rose while the code was unknown, which suggested a hidden EIP-7702
                // delegation. The code has since turned out to be a contract's, whose nonce rises
                // when it creates others.
                Some(Cause::NonceStep)
                    if is_contract(self.known_code(encoding::code_hash_of(&value))?) => {}
                Some(_) => uncertain.insert(field),
            }
        }
        Ok(())
    }

    /// Applies the doubts about the account's storage to `shown`, a slot just before `block`.
    pub(super) fn apply_storage_doubts(
        &mut self,
        address: Address,
        slot: B256,
        block: u64,
        mut shown: SlotValue,
    ) -> Result<SlotValue> {
        let Some(value) = shown.value else { return Ok(shown) };
        for doubt in self.storage_doubts(address, block)? {
            // With most causes the index held no slot when the doubt began, so a value that is not
            // zero has been shown since.
            if !value.is_zero() && doubt.cause.exempts_nonzero_slots() {
                continue;
            }
            // A change after the block that raised the doubt settles it for this slot.
            let written = self.nearest_entry(Seek::forward((address, slot), doubt.block + 1))?;
            if written.is_some_and(|written| u64::from(entry::block(written)) < block) {
                continue;
            }
            if doubt.cause == Cause::Constructor {
                return Ok(SlotValue::default());
            }
            shown.uncertain = true;
        }
        Ok(shown)
    }
}

impl Snapshot {
    /// Scans the `gap` table for the records of one kind. Those for which `decode` returns `None`
    /// are left out.
    pub(super) fn gap_records<T>(
        &self,
        wanted: GapRecord,
        decode: impl Fn(&[u8], &[u8]) -> Result<Option<T>>,
    ) -> Result<impl Iterator<Item = Result<T>>> {
        let (mut records, totals) = (self.txn.cursor(GAP)?, self.meta.totals);
        let has_any = self.meta.span.is_some()
            && match wanted {
                GapRecord::Gap => true,
                GapRecord::Doubt => totals.doubts > 0,
                GapRecord::EmptyAccount => totals.empty_accounts > 0,
            };
        Ok(until_error(move || {
            while has_any && let Some((key, value)) = records.next()? {
                if GapRecord::of(key) == wanted
                    && let Some(record) = decode(key, value)?
                {
                    return Ok(Some(record));
                }
            }
            Ok(None)
        }))
    }

    /// Every recorded doubt, by address, field and block.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn doubts(&self) -> Result<impl Iterator<Item = Result<Doubt>> + '_> {
        self.gap_records(GapRecord::Doubt, |key, value| {
            Ok(as_of(self.meta.last_visible_block(), doubt::decode(key, value)?))
        })
    }
}
