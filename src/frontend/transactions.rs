//! Finds the transaction that made a change, and its hash.
//!
//! For each block, the index keeps the last transaction that changed an account or a slot. A
//! variable or a call's result is not stored by itself, so its transaction is worked out from those
//! of the slots and accounts that it depends on.

use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::archive::{Archive, Call};
use crate::storage::Location;
use crate::{Address, B256, Cursor, Result, Snapshot, Subject};

/// The last transaction of a block that made a change. Each part is `None` where it is unknown.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct TransactionRef {
    pub index: Option<u32>,
    pub hash: Option<B256>,
    /// Stands in for `index` where a block changed several variables of one slot. It is the last
    /// transaction that changed any of them, so the variable's own may be an earlier one.
    pub of_slot: Option<u32>,
}

impl TransactionRef {
    /// The index as people are shown it. `≤` marks an upper bound.
    pub fn label(&self) -> Option<String> {
        self.index.map(|index| index.to_string()).or(self.of_slot.map(|last| format!("≤{last}")))
    }
}

impl Serialize for TransactionRef {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("transaction", &self.index)?;
        map.serialize_entry("transaction_hash", &self.hash.map(|hash| hash.to_string()))?;
        if let Some(last) = self.of_slot {
            map.serialize_entry("slot_transaction", &last)?;
        }
        map.end()
    }
}

/// Looks up many changes' transactions. It is fastest when those of one block come together.
pub struct Transactions<'s> {
    snapshot: &'s Snapshot,
    cursor: Cursor<'s>,
    /// The block that was last asked about, and its hashes.
    hashes: Option<(u64, Vec<B256>)>,
}

impl<'s> Transactions<'s> {
    pub fn new(snapshot: &'s Snapshot) -> Self {
        Self { snapshot, cursor: snapshot.cursor(), hashes: None }
    }

    /// Adds the hash to a transaction's index.
    pub fn at(&mut self, block: u64, index: Option<u32>) -> Result<TransactionRef> {
        let Some(place) = index else { return Ok(TransactionRef::default()) };
        if self.hashes.as_ref().is_none_or(|(known, _)| *known != block) {
            self.hashes =
                Some((block, self.snapshot.transaction_hashes(block)?.unwrap_or_default()));
        }
        let hash = self.hashes.as_ref().and_then(|(_, hashes)| hashes.get(place as usize));
        Ok(TransactionRef { index, hash: hash.copied(), of_slot: None })
    }

    /// The last transaction of `block` that changed an account or a slot.
    pub fn of(&mut self, subject: impl Into<Subject>, block: u64) -> Result<TransactionRef> {
        let index = self.cursor.transaction(subject, block)?;
        self.at(block, index)
    }

    /// The last transaction that changed any of `subjects`.
    fn last_of(
        &mut self,
        subjects: impl Iterator<Item = Subject>,
        block: u64,
    ) -> Result<TransactionRef> {
        let mut last = None;
        for subject in subjects {
            last = last.max(self.cursor.transaction(subject, block)?);
        }
        self.at(block, last)
    }

    /// The last transaction of `block` that changed a variable, which may share its slot with
    /// others or take several slots.
    pub fn of_variable(
        &mut self,
        address: Address,
        variable: &Location,
        block: u64,
    ) -> Result<TransactionRef> {
        let slot = variable.slot();
        if variable.is_whole_slot() {
            return self.of((address, slot), block);
        }
        let before = self.cursor.slot_before(address, slot, block)?.value;
        let after = self.cursor.slot_before(address, slot, block + 1)?.value;
        let mut slots = vec![slot];
        for word in [before, after].into_iter().flatten() {
            slots.extend(variable.further_slots(word)?);
        }
        let last = self.last_of(slots.into_iter().map(|slot| (address, slot).into()), block)?;
        // The slot's transaction is the variable's own only if no other bits of the slot changed.
        let is_alone = before.zip(after).is_some_and(|(old, new)| variable.covers(old ^ new));
        // If the last transaction is the block's first, it is the only one.
        Ok(match is_alone || last.index == Some(0) {
            true => last,
            false => TransactionRef { of_slot: last.index, ..TransactionRef::default() },
        })
    }

    /// For a block in which the result of `call` changed: the last transaction that changed a value
    /// which the call reads.
    pub fn of_call(
        &mut self,
        archive: Archive<'_>,
        call: &Call,
        block: u64,
    ) -> Result<TransactionRef> {
        let changed = archive.changed_inputs(call, block)?;
        self.last_of(changed.into_iter(), block)
    }
}
