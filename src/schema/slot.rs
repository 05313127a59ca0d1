//! The key of a slot, which every format uses, and the value of format 1's `storage` table.
//!
//! That value holds the slot at the head and, while it is short, the slot's history. Format 2 keeps
//! both in runs instead: see `slot_run`.

use alloy_primitives::{Address, B256};

use super::encoding::{Decoder, Encoder, Word};
use super::entry::{self, Entry};
use crate::Result;

/// A history of more entries moves to `storage_history`. Most slots change once or twice, and
/// keeping those entries beside the value saves a second 52-byte key and a second page write.
pub(crate) const INLINE_ENTRIES: usize = 100;

/// Address ‖ slot.
pub(crate) type SlotKey = [u8; 52];

#[inline]
pub(crate) fn key(address: Address, slot: B256) -> SlotKey {
    let mut key = [0; 52];
    key[..20].copy_from_slice(address.as_slice());
    key[20..].copy_from_slice(slot.as_slice());
    key
}

pub(crate) fn split_key(key: &[u8]) -> Result<(Address, B256)> {
    let mut key = Decoder(key);
    Ok((key.address()?, key.hash()?))
}

/// The first block that showed a slot, in an index without a base state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FirstSeen {
    pub block: u32,
    /// The slot's value until that block, if the input gave it.
    pub before: Option<Word>,
}

/// A value of the `storage` table.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SlotRecord<'a> {
    /// The value at the head.
    pub value: Word,
    pub first_seen: Option<FirstSeen>,
    /// The whole history, or `None` if that is in `storage_history`.
    pub entries: Option<&'a [Entry]>,
}

const HAS_FIRST_SEEN: u8 = 1;
const LONG_HISTORY: u8 = 2;

impl<'a> SlotRecord<'a> {
    /// A slot that is zero and has never changed.
    pub const EMPTY: Self = Self { value: Word::ZERO, first_seen: None, entries: Some(&[]) };

    /// Whether the record equals [`EMPTY`](Self::EMPTY). With a base state, a missing record means
    /// the same, so it need not be stored.
    pub fn is_empty(&self) -> bool {
        self.value.is_zero() && self.first_seen.is_none() && self.entries == Some(&[])
    }

    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let long = if self.entries.is_none() { LONG_HISTORY } else { 0 };
        out.push(long | if self.first_seen.is_some() { HAS_FIRST_SEEN } else { 0 });
        out.put_word(&self.value);
        if let Some(first) = &self.first_seen {
            out.put_u32(first.block);
            out.put_maybe_word(first.before.as_ref());
        }
        out.extend_from_slice(self.entries.unwrap_or_default().as_flattened());
    }

    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        let (flags, value) = (bytes.u8()?, bytes.word()?);
        let first_seen = match flags & HAS_FIRST_SEEN {
            0 => None,
            _ => Some(FirstSeen { block: bytes.u32()?, before: bytes.maybe_word()? }),
        };
        let entries = entry::many(bytes.0)?;
        Ok(Self { value, first_seen, entries: (flags & LONG_HISTORY == 0).then_some(entries) })
    }
}
