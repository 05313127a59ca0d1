//! Where a row came from, and how far its word goes.

use crate::Result;
use crate::schema::encoding::{Decoder, Encoder};

/// What kind of writer made a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Provenance {
    /// It states values, by whatever means it came to them.
    #[default]
    Stated,
    /// It shows what transactions did, and may leave some of that out.
    Traced,
    /// It is another index, which lists its doubts itself.
    Exported,
    /// The same, but that index lacked the older blocks that this one has. So its rows may
    /// contradict those, or settle their doubts.
    Spliced,
}

/// A file's number and a row or line in it, for errors; what kind of file that is; and the
/// transaction that it names.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowOrigin {
    bits: u64,
    pub(super) transaction: Option<u32>,
}

impl RowOrigin {
    const POSITION_BITS: u32 = 36;
    /// In the sorter, the two bits between position and file say how to find the transaction.
    const IS_STEP: u64 = 1 << Self::POSITION_BITS;
    const IS_STEP_BEFORE: u64 = 2 << Self::POSITION_BITS;
    const FOLLOWS: u64 = 3 << Self::POSITION_BITS;
    const FILE_SHIFT: u32 = 38;
    const POSITION_MASK: u64 = (1 << Self::POSITION_BITS) - 1;
    const TRUST_SHIFT: u32 = 61;
    const BASE_STATE: u64 = 1 << 63;

    pub fn new(file: usize, position: u64) -> Self {
        let bits = (file as u64) << Self::FILE_SHIFT | position & Self::POSITION_MASK;
        Self { bits, transaction: None }
    }

    #[inline]
    pub fn in_transaction(self, transaction: Option<u32>) -> Self {
        Self { transaction, ..self }
    }

    /// Eight bytes, unless the row's `step` does not tell its transaction.
    #[inline]
    pub(super) fn encode(self, step: u32, out: &mut Vec<u8>) {
        match self.transaction {
            None => out.put_u64(self.bits),
            Some(index) if index == step => out.put_u64(self.bits | Self::IS_STEP),
            Some(index) if index == step.wrapping_sub(1) => {
                out.put_u64(self.bits | Self::IS_STEP_BEFORE)
            }
            Some(index) => {
                out.put_u64(self.bits | Self::FOLLOWS);
                out.put_varint(index.into());
            }
        }
    }

    #[inline]
    pub(super) fn decode(step: u32, bytes: &mut Decoder<'_>) -> Result<Self> {
        let bits = bytes.u64()?;
        let transaction = match bits & Self::FOLLOWS {
            0 => None,
            Self::IS_STEP => Some(step),
            Self::IS_STEP_BEFORE => Some(step.wrapping_sub(1)),
            _ => Some(bytes.varint()? as u32),
        };
        Ok(Self { bits: bits & !Self::FOLLOWS, transaction })
    }

    /// Sets the row apart from any that a dump has for the block of the base state.
    pub fn of_base_state(self, is_base: bool) -> Self {
        Self { bits: self.bits | if is_base { Self::BASE_STATE } else { 0 }, ..self }
    }

    #[cfg(feature = "dump")]
    pub(super) fn after_base_state(self) -> Self {
        Self { bits: self.bits & !Self::BASE_STATE, ..self }
    }

    pub(super) fn is_base_state(self) -> bool {
        self.bits & Self::BASE_STATE != 0
    }

    #[inline]
    pub fn with_provenance(self, provenance: Provenance) -> Self {
        let others = self.bits & !(3 << Self::TRUST_SHIFT);
        Self { bits: others | (provenance as u64) << Self::TRUST_SHIFT, ..self }
    }

    #[inline]
    pub fn provenance(self) -> Provenance {
        match self.bits >> Self::TRUST_SHIFT & 3 {
            0 => Provenance::Stated,
            1 => Provenance::Traced,
            2 => Provenance::Exported,
            _ => Provenance::Spliced,
        }
    }

    pub fn file(self) -> usize {
        ((self.bits & ((1 << Self::TRUST_SHIFT) - 1)) >> Self::FILE_SHIFT) as usize
    }

    pub fn position(self) -> u64 {
        self.bits & Self::POSITION_MASK
    }
}
