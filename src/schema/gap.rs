//! The key and value of a gap in the `gap` table.
//!
//! A gap is stored under the block in which the mismatch showed, which is where its uncertain range
//! ends. The ranges of one field or slot do not overlap, so the first gap after a block is the only
//! one that can cover it. The value has the range's first block, the last known value, and the
//! value that the input gave instead. `doubt` describes the table's other records.

use alloy_primitives::B256;

use super::encoding::{self, Decoder, Encoder};
use crate::{Field, Gap, Result, Subject};

/// The length of an address and a field's byte.
const FIELD_END: usize = 21;
/// The length of those and a slot.
const SLOT_END: usize = FIELD_END + 32;
/// The length of the longest key, which ends with a block.
const MAX_KEY_LEN: usize = SLOT_END + 4;

/// Address ‖ field ‖ slot ‖ block. Only a gap in storage has the slot.
pub(crate) struct GapKey {
    bytes: [u8; MAX_KEY_LEN],
    /// Where the block starts in `bytes`.
    prefix_len: usize,
}

impl GapKey {
    pub fn new(subject: Subject, field: Field, block: u32) -> Self {
        let mut bytes = [0; MAX_KEY_LEN];
        bytes[..20].copy_from_slice(subject.address.as_slice());
        bytes[20] = field as u8;
        bytes[FIELD_END..SLOT_END].copy_from_slice(subject.slot.unwrap_or_default().as_slice());
        let prefix_len = if subject.slot.is_some() { SLOT_END } else { FIELD_END };
        bytes[prefix_len..][..4].copy_from_slice(&block.to_be_bytes());
        Self { bytes, prefix_len }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.prefix_len + 4]
    }

    /// The key without its block, which all gaps of this field or slot share.
    pub fn prefix(&self) -> &[u8] {
        &self.bytes[..self.prefix_len]
    }
}

pub(crate) fn encode(gap: &Gap, out: &mut Vec<u8>) {
    out.put_u32(gap.since as u32);
    out.put_word(&B256::from(gap.known));
    out.put_word(&B256::from(gap.found));
}

pub(crate) fn decode(key: &[u8], value: &[u8]) -> Result<Gap> {
    let (mut key, mut value) = (Decoder(key), Decoder(value));
    let address = key.address()?;
    let field = *Field::ALL.get(key.u8()? as usize).ok_or_else(encoding::malformed)?;
    Ok(Gap {
        address,
        field,
        slot: (field == Field::Storage).then(|| key.hash()).transpose()?,
        block: key.u32()?.into(),
        since: value.u32()?.into(),
        known: encoding::u256_of(&value.word()?),
        found: encoding::u256_of(&value.word()?),
    })
}
