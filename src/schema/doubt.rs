//! The records that share the `gap` table with gaps: doubts, and the empty accounts of a base
//! state.
//!
//! All keys of that table begin with an address, so one seek shows whether anything can make an
//! address's values uncertain. The byte after the address gives the kind of record: 0 to 3 is a gap
//! in that field, 4 to 7 is a doubt about a field, and 8 is an empty account.

use alloy_primitives::Address;

use super::encoding::{self, Decoder, Encoder};
use crate::types::Cause;
use crate::{Doubt, Field, Result};

const FIRST_DOUBT_TAG: u8 = 4;
const EMPTY_TAG: u8 = 8;
/// The offset of the byte that gives the kind of record, just after the address.
const TAG_OFFSET: usize = 20;

/// The kind of a record in the `gap` table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum GapRecord {
    Gap,
    Doubt,
    /// An account that is in the base state's trie although it holds nothing. It has no value.
    EmptyAccount,
}

impl GapRecord {
    pub fn of(key: &[u8]) -> Self {
        match key.get(TAG_OFFSET) {
            Some(&EMPTY_TAG) => Self::EmptyAccount,
            Some(FIRST_DOUBT_TAG..) => Self::Doubt,
            _ => Self::Gap,
        }
    }
}

/// The key in `gap` that marks an empty account of the base state.
pub(crate) fn empty_account_key(address: Address) -> [u8; 21] {
    let mut key = [EMPTY_TAG; 21];
    key[..TAG_OFFSET].copy_from_slice(address.as_slice());
    key
}

/// The key of a doubt: address ‖ 4 + field ‖ the block that raised it.
pub(crate) struct DoubtKey(pub [u8; 25]);

impl DoubtKey {
    pub fn new(address: Address, field: Field, block: u32) -> Self {
        let mut key = [FIRST_DOUBT_TAG + field as u8; 25];
        key[..TAG_OFFSET].copy_from_slice(address.as_slice());
        key[TAG_OFFSET + 1..].copy_from_slice(&block.to_be_bytes());
        Self(key)
    }

    pub fn of(doubt: &Doubt) -> Self {
        Self::new(doubt.address, doubt.field, doubt.block as u32)
    }

    /// The start of the key, which all doubts about this field of this account share.
    pub fn prefix(&self) -> &[u8] {
        &self.0[..=TAG_OFFSET]
    }
}

/// Appends the value: the cause, the first block in doubt, and the block that settled it, if any.
pub(crate) fn encode(doubt: &Doubt, out: &mut Vec<u8>) {
    out.push(doubt.cause as u8);
    out.put_u32(doubt.since as u32);
    doubt.until.into_iter().for_each(|until| out.put_u32(until as u32));
}

pub(crate) fn decode(key: &[u8], value: &[u8]) -> Result<Doubt> {
    let (mut key, mut value) = (Decoder(key), Decoder(value));
    let (address, place) = (key.address()?, key.u8()?.wrapping_sub(FIRST_DOUBT_TAG));
    Ok(Doubt {
        address,
        field: *Field::ALL.get(usize::from(place)).ok_or_else(encoding::malformed)?,
        block: key.u32()?.into(),
        cause: Cause::ALL.get(usize::from(value.u8()?)).ok_or_else(encoding::malformed)?.0,
        since: value.u32()?.into(),
        until: (!value.0.is_empty()).then(|| value.u32().map(u64::from)).transpose()?,
    })
}
