//! Reads one value, which is a field of an account or a slot, and finds how long it stays the same.
//!
//! `archive` uses this to follow a value or a call through many blocks without reading it at each
//! one. An answer can differ from the previous block's for two reasons. The history may have a
//! change there. Or the index's knowledge may change: a gap or a doubt begins or ends, an untracked
//! field becomes unknown after the base state, or a destruction makes an unknown slot zero.

use alloy_primitives::{Address, B256, KECCAK256_EMPTY};

use super::Cursor;
use crate::schema::encoding::{Decoder, word_of_u64};
use crate::schema::{CODE, entry};
use crate::{Account, Field, Result, Seek, SlotValue, Subject};

/// Names one value. `subject` has a slot exactly if `field` is storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ValueKey {
    pub subject: Subject,
    pub field: Field,
}

impl ValueKey {
    pub fn field(address: Address, field: Field) -> Self {
        Self { subject: address.into(), field }
    }

    pub fn slot(address: Address, slot: B256) -> Self {
        Self { subject: (address, slot).into(), field: Field::Storage }
    }
}

impl std::fmt::Display for ValueKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.subject.slot {
            // A small slot number is a variable's position, which is easier to recognise in
            // decimal.
            Some(slot) if let Ok(small) = u16::try_from(crate::U256::from_be_bytes(slot.0)) => {
                write!(f, "slot {small} ({slot})")?
            }
            Some(slot) => write!(f, "slot {slot}")?,
            None => write!(f, "the {}", self.field)?,
        }
        write!(f, " of {:#x}", self.subject.address)
    }
}

impl Account {
    /// The balance, nonce or code hash as a word, with whether it is uncertain.
    pub(crate) fn field_value(&self, field: Field) -> SlotValue {
        let value = match field {
            Field::Balance => self.balance.map(B256::from),
            Field::Nonce => self.nonce.map(word_of_u64),
            _ => self.code_hash,
        };
        SlotValue { value, uncertain: self.uncertain.contains(field) }
    }
}

impl Cursor<'_> {
    /// The value after `block`.
    pub(crate) fn value(&mut self, key: ValueKey, block: u64) -> Result<SlotValue> {
        match key.subject {
            Subject { address, slot: Some(slot) } => self.storage(address, slot, block),
            Subject { address, .. } => Ok(self.account(address, block)?.field_value(key.field)),
        }
    }

    /// Returns blocks after `block` at which a gap or a doubt of the value begins or ends. They
    /// include the nearest such block, but not always the later ones. The flag says whether any gap
    /// or doubt ends after `block`, or has no end.
    fn uncertainty_boundaries(&mut self, key: ValueKey, block: u64) -> Result<(Vec<u64>, bool)> {
        let (address, field) = (key.subject.address, key.field);
        let gap = self.next_gap(key.subject, field, block + 1)?;
        let mut spans = Vec::from_iter(gap.map(|gap| (gap.since, Some(gap.block))));
        if self.may_have_doubts(address) {
            // Doubts about storage can overlap, so all of them are read. For another field, the
            // last one raised up to `block` and the first one after it are enough.
            let previous = self.previous_doubt(address, field, block + 1)?;
            let mut from = previous.filter(|_| field != Field::Storage).map_or(0, |it| it.block);
            while let Some(doubt) = self.next_doubt(address, field, from)? {
                spans.push((doubt.since, doubt.until));
                from = doubt.block + 1;
                if field != Field::Storage && doubt.block > block {
                    break;
                }
            }
        }
        let is_open = spans.iter().any(|(_, until)| until.is_none_or(|until| until > block));
        let edges = spans.into_iter().flat_map(|(since, until)| [Some(since), until]).flatten();
        Ok((edges.filter(|edge| *edge > block).collect(), is_open))
    }

    /// Whether the index would have recorded every change of the value after `block`: it tracks the
    /// value, and no gap or doubt lies ahead.
    pub(crate) fn records_all_changes(&mut self, key: ValueKey, block: u64) -> Result<bool> {
        Ok(self.tracks(key)? && !self.uncertainty_boundaries(key, block)?.1)
    }

    /// Whether the account has this code at the head, and that is the only reference to the code.
    ///
    /// An event that replaced the code would hold another reference, so the account has kept it
    /// since it first had it. Knowing that saves reading through the history of a busy contract.
    fn never_replaced_code(&mut self, address: Address, hash: B256) -> Result<bool> {
        let head = self.meta.span()?.head.into();
        Ok(hash != KECCAK256_EMPTY
            && self.meta.unfinished_load.is_none()
            && self.account(address, head)?.code_hash == Some(hash)
            && self.stored(CODE, hash.as_slice())?.map(|it| Decoder(it).u32()).transpose()?
                == Some(1))
    }

    /// Whether the index records changes of the value at all.
    fn tracks(&self, key: ValueKey) -> Result<bool> {
        Ok(self.meta.visible_before(u64::MAX).contains(key.field)
            && self.keeps(key.subject.address)?)
    }

    /// The last block up to which the answer for the value at `block` can be altered only by a
    /// change in its history. It is `u64::MAX` if there is no such limit.
    fn knowledge_unchanged_until(&mut self, key: ValueKey, block: u64) -> Result<u64> {
        if !self.tracks(key)? {
            // An untracked field is known in the base state, and unknown ever after.
            let is_base_state = self.meta.visible_before(block + 1).contains(key.field);
            let is_shown = is_base_state && self.keeps(key.subject.address)?;
            return Ok(if is_shown { block } else { u64::MAX });
        }
        // A slot that was never shown goes from unknown to zero when its account is first
        // destroyed.
        let may_be_zeroed = key.subject.slot.is_some() && !self.meta.has_base;
        let zeroed_storage = if may_be_zeroed {
            self.account_record(key.subject.address)?.zeroed_storage
        } else {
            None
        };
        let wipe = zeroed_storage.map(|it| u64::from(it.block)).filter(|wipe| *wipe > block);
        let edges = self.uncertainty_boundaries(key, block)?.0.into_iter().chain(wipe);
        Ok(edges.min().map_or(u64::MAX, |edge| edge - 1))
    }

    /// Reads the value after `block`, with a shortcut for a balance in a gap. A miner's balance is
    /// in one at nearly every block, and the gap has the value, so the account need not be read.
    #[cfg(feature = "rpc")]
    #[inline]
    fn value_with_gap_shortcut(&mut self, key: ValueKey, block: u64) -> Result<SlotValue> {
        let address = key.subject.address;
        if key.field == Field::Balance
            && self.has_gap_records(address)?
            && !self.may_have_doubts(address)
            && let Some(gap) = self.next_gap(key.subject, key.field, block + 1)?
            && gap.since <= block
        {
            return Ok(SlotValue { value: Some(gap.known.into()), uncertain: true });
        }
        self.value(key, block)
    }

    /// Calls `visit` with the value at the first of `blocks`, and at each later one where it may
    /// differ, until `visit` returns false.
    #[cfg(feature = "rpc")]
    pub(crate) fn for_each_step(
        &mut self,
        key: ValueKey,
        blocks: std::ops::RangeInclusive<u64>,
        mut visit: impl FnMut(u64, SlotValue) -> Result<bool>,
    ) -> Result<()> {
        let (first, last) = blocks.into_inner();
        let entry_location = self.entry_location(key.subject)?;
        let mut changes = self.pages(entry_location, first + 1..=last, None, false)?.changes();
        // Merge two sequences of blocks: the history's changes, and those where knowledge changes.
        let (mut next_change, mut next_edge, mut block) = (first, first, first);
        while block <= last && visit(block, self.value_with_gap_shortcut(key, block)?)? {
            if block == next_change {
                next_change = changes.next().transpose()?.map_or(u64::MAX, |it| it.block);
            }
            if block == next_edge {
                next_edge = self.knowledge_unchanged_until(key, block)?.saturating_add(1);
            }
            block = next_change.min(next_edge);
        }
        Ok(())
    }

    /// A block up to which the answer for the value stays what it is at `block`. It may be earlier
    /// than the last such block: an account's changes are not read beyond `limit`, and the search
    /// stops where any gap or doubt of the value begins or ends.
    pub(crate) fn unchanged_until(&mut self, key: ValueKey, block: u64, limit: u64) -> Result<u64> {
        let (address, field) = (key.subject.address, key.field);
        let boundary = self.knowledge_unchanged_until(key, block)?;
        if !self.tracks(key)? {
            return Ok(boundary);
        }
        if key.subject.slot.is_some() {
            let next = self.nearest_entry(Seek::forward(key.subject, block + 1))?;
            return Ok(
                next.map_or(boundary, |next| boundary.min(u64::from(entry::block(next)) - 1))
            );
        }
        let (now, limit) = (self.value(key, block)?, limit.min(boundary));
        if let (Field::Code, Some(hash)) = (field, now.value)
            && self.never_replaced_code(address, hash)?
        {
            return Ok(boundary);
        }
        // An account's history does not say which field changed, so the value is read at each
        // change.
        let entry_location = self.entry_location(address.into())?;
        for page in self.pages(entry_location, block + 1..=limit, None, false)? {
            for change in page? {
                if self.value(key, change.block)? != now {
                    return Ok(change.block - 1);
                }
            }
        }
        Ok(limit)
    }
}
