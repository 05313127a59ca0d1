//! Where a row came from, and what kind of source made it.
//!
//! Every row carries a `RowOrigin` through the sorter, so that an error found during the fold can
//! still name a file and a line. It also holds the row's `Provenance`, which decides how the rules
//! for doubts treat the row.

use crate::Result;
use crate::schema::encoding::{Decoder, Encoder};

/// What kind of source made a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Provenance {
    /// The source states values outright, and they are taken as given.
    #[default]
    Stated,
    /// A tracer, which shows what transactions did and may leave some of that out.
    Traced,
    /// An export of another index. It lists its own doubts, so none are derived from its values.
    Exported,
    /// An export of an index that lacked the older blocks which this one has. Its rows may
    /// therefore contradict those blocks, or settle their doubts.
    Spliced,
}

/// A row's place in the input, its provenance, and the transaction that made it.
///
/// Every row has one, so all but the transaction is packed into 64 bits:
///
/// | bits | meaning |
/// |---|---|
/// | 0 to 35 | the position: a row or line of the file, or the number of a `Block` |
/// | 36 and 37 | how the transaction is encoded; zero outside the sorter |
/// | 38 to 60 | the file's number |
/// | 61 and 62 | the `Provenance` |
/// | 63 | whether the row belongs to a base state |
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowOrigin {
    bits: u64,
    pub(super) transaction: Option<u32>,
}

impl RowOrigin {
    const POSITION_BITS: u32 = 36;
    /// The transaction's index equals the row's step.
    const IS_STEP: u64 = 1 << Self::POSITION_BITS;
    /// The transaction's index is the row's step minus one.
    const IS_STEP_BEFORE: u64 = 2 << Self::POSITION_BITS;
    /// The transaction's index follows as a varint. This is also the mask of the two bits.
    const FOLLOWS: u64 = 3 << Self::POSITION_BITS;
    const FILE_SHIFT: u32 = 38;
    const POSITION_MASK: u64 = (1 << Self::POSITION_BITS) - 1;
    const PROVENANCE_SHIFT: u32 = 61;
    const BASE_STATE: u64 = 1 << 63;

    pub fn new(file: usize, position: u64) -> Self {
        let bits = (file as u64) << Self::FILE_SHIFT | position & Self::POSITION_MASK;
        Self { bits, transaction: None }
    }

    #[inline]
    pub fn in_transaction(self, transaction: Option<u32>) -> Self {
        Self { transaction, ..self }
    }

    /// Appends eight bytes, and the transaction's index only if it cannot be derived from `step`.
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

    /// Flags the row as part of a base state, if `is_base`. That distinguishes it from rows that a
    /// dump has for the changes of the same block.
    pub fn of_base_state(self, is_base: bool) -> Self {
        Self { bits: self.bits | if is_base { Self::BASE_STATE } else { 0 }, ..self }
    }

    /// Clears the base state flag.
    #[cfg(feature = "dump")]
    pub(super) fn after_base_state(self) -> Self {
        Self { bits: self.bits & !Self::BASE_STATE, ..self }
    }

    pub(super) fn is_base_state(self) -> bool {
        self.bits & Self::BASE_STATE != 0
    }

    #[inline]
    pub fn with_provenance(self, provenance: Provenance) -> Self {
        let others = self.bits & !(3 << Self::PROVENANCE_SHIFT);
        Self { bits: others | (provenance as u64) << Self::PROVENANCE_SHIFT, ..self }
    }

    #[inline]
    pub fn provenance(self) -> Provenance {
        match self.bits >> Self::PROVENANCE_SHIFT & 3 {
            0 => Provenance::Stated,
            1 => Provenance::Traced,
            2 => Provenance::Exported,
            _ => Provenance::Spliced,
        }
    }

    pub fn file(self) -> usize {
        ((self.bits & ((1 << Self::PROVENANCE_SHIFT) - 1)) >> Self::FILE_SHIFT) as usize
    }

    pub fn position(self) -> u64 {
        self.bits & Self::POSITION_MASK
    }
}
