//! Reads the variable at a [`Location`], and decodes it by its type.
//!
//! Most variables are a range of bytes in one slot. A string or a byte array can take several: its
//! first slot gives the length, and the length gives the further slots. Slots are read through a
//! callback, so that the caller chooses the block and the source.

use alloy_primitives::{Address, B256, I256, U256, hex, keccak256};

use super::location::{Language, Location, ScalarKind};
use crate::{Error, Result, SlotValue, Snapshot};

/// The longest string or byte array that is read, in bytes. With the wrong layout any word may be
/// taken for a length, so there has to be a limit.
pub(super) const MAX_TEXT_BYTES: usize = 64 << 10;

/// What a [`Location`] holds after some block.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Variable {
    /// The whole of its first slot. This is marked uncertain if any slot that was read is.
    pub slot: SlotValue,
    /// The value as text: a number in decimal, a boolean or a string as it is, and anything else in
    /// hex. `None` if the value is unknown, or if `is_past_end` is set.
    pub decoded: Option<String>,
    /// An index in the path is past the end of its dynamic array at this block.
    pub is_past_end: bool,
}

impl Location {
    /// The length of the string whose first slot holds `word`, and whether the string is *short*,
    /// which means that it lies within that slot.
    ///
    /// Solidity stores a string of up to 31 bytes in the slot, with twice its length in the last
    /// byte. For a longer one it stores twice the length plus one. Vyper always stores the plain
    /// length.
    fn length(&self, word: B256) -> Result<(usize, bool)> {
        let (length, is_short) = match self.language {
            Language::Vyper => (word.into(), false),
            Language::Solidity if word[31].is_multiple_of(2) => (U256::from(word[31] / 2), true),
            Language::Solidity => (U256::from_be_bytes(word.0) >> 1usize, false),
        };
        match usize::try_from(length) {
            Ok(length) if length <= if is_short { 31 } else { MAX_TEXT_BYTES } => {
                Ok((length, is_short))
            }
            _ => Err(Error::invalid(format!(
                "slot {} holds no string of up to {MAX_TEXT_BYTES} bytes; is this the contract's layout?",
                self.slot()
            ))),
        }
    }

    /// Whether every bit that is set in `word` lies within the variable's own part of its slot.
    #[cfg(feature = "archive")]
    pub(crate) fn covers(&self, mut word: B256) -> bool {
        word[32 - self.offset - self.size..][..self.size].fill(0);
        word.is_zero()
    }

    /// The slot in which a long string's bytes begin.
    pub(super) fn data_slot(&self) -> U256 {
        match self.language {
            Language::Solidity => keccak256(self.slot()).into(),
            Language::Vyper => U256::from_be_bytes(self.slot().0).wrapping_add(U256::ONE),
        }
    }

    /// The slots that hold a long string's bytes, given the `word` in its first slot. There are
    /// none for a short string, or for any other type.
    pub(crate) fn further_slots(&self, word: B256) -> Result<impl Iterator<Item = B256> + use<>> {
        let (length, is_short) = if self.is_text() { self.length(word)? } else { (0, true) };
        let count = if is_short { 0 } else { length.div_ceil(32) };
        let first = if is_short { U256::ZERO } else { self.data_slot() };
        Ok((0..count).map(move |place| first.wrapping_add(U256::from(place)).into()))
    }

    /// Reads the variable's own bytes through `read`. Returns `None` if a slot's value is unknown.
    pub(super) fn bytes(
        &self,
        mut read: impl FnMut(B256) -> Result<Option<B256>>,
    ) -> Result<Option<Vec<u8>>> {
        let Some(word) = read(self.slot())? else { return Ok(None) };
        if !self.is_text() {
            return Ok(Some(word[32 - self.offset - self.size..][..self.size].into()));
        }
        let (length, is_short) = self.length(word)?;
        let mut bytes = if is_short { word.to_vec() } else { Vec::new() };
        for slot in self.further_slots(word)? {
            let Some(word) = read(slot)? else { return Ok(None) };
            bytes.extend(word);
        }
        bytes.truncate(length);
        Ok(Some(bytes))
    }

    fn decode(&self, bytes: Vec<u8>) -> String {
        let (number, unused) = (|| U256::from_be_slice(&bytes), 256 - 8 * self.size);
        match self.kind {
            ScalarKind::Unsigned => number().to_string(),
            // Shifting up and then arithmetically down extends the sign.
            ScalarKind::Signed => I256::from_raw(number() << unused).asr(unused).to_string(),
            ScalarKind::Bool => (!number().is_zero()).to_string(),
            ScalarKind::Text if let Ok(text) = str::from_utf8(&bytes) => text.into(),
            _ => hex::encode_prefixed(bytes),
        }
    }

    /// Reads and decodes the variable, and checks the indexes in its path against their arrays'
    /// lengths. `slot` reads one slot of the contract.
    pub(crate) fn read(&self, mut slot: impl FnMut(B256) -> Result<SlotValue>) -> Result<Variable> {
        let mut variable = Variable::default();
        let mut read = |key| {
            let found = slot(key)?;
            variable.slot.uncertain |= found.uncertain;
            variable.slot.value =
                variable.slot.value.or(found.value.filter(|_| key == self.slot()));
            Ok(found.value)
        };
        let bytes = self.bytes(&mut read)?;
        let mut is_past_end = false;
        for (length, index) in &self.indexes {
            is_past_end |=
                read(*length)?.is_some_and(|length| *index >= U256::from_be_bytes(length.0));
        }
        let decoded = bytes.filter(|_| !is_past_end).map(|bytes| self.decode(bytes));
        Ok(Variable { decoded, is_past_end, ..variable })
    }
}

impl Snapshot {
    /// Reads a contract's variable as it was after `block`.
    ///
    /// # Errors
    /// - [`Error::AboveHead`], [`Error::BelowOldest`] or [`Error::Empty`] if the index has no state
    ///   for `block`.
    /// - [`Error::Invalid`] if the location is a string whose slot has no valid length of up to 64
    ///   KiB. That usually means that the layout is another contract's.
    pub fn variable(&self, address: Address, location: &Location, block: u64) -> Result<Variable> {
        let mut cursor = self.cursor();
        location.read(|slot| cursor.storage(address, slot, block))
    }
}
