//! An account's fields, and the record that the `account` table has for it at the head.
//!
//! With a base state every field is known, and the record is just the fields. Without one, the
//! index learns about an account as blocks mention it. The record then also keeps what was learned
//! about the past, so that reads of earlier blocks can use it.

use super::encoding::{self, Decoder, Encoder, Word};
use crate::{Account, Field, Fields, Result};

/// An account's fields at one moment, as far as they were known then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AccountState {
    /// Balance, nonce and code, in the order of [`Field::SCALAR`]. `None` is unknown.
    pub fields: [Option<Word>; 3],
    /// How many slots are known not to be zero.
    pub live_slots: u64,
}

impl AccountState {
    /// An account that the index has never seen: all zero if there is a base state, and else
    /// unknown.
    pub fn unseen(has_base: bool) -> Self {
        Self { fields: [has_base.then_some(Word::ZERO); 3], live_slots: 0 }
    }

    /// Whether the account has any balance, nonce, code or storage, or `None` if that is unknown.
    ///
    /// If balance, nonce and code are all known to be zero, storage that the input never showed is
    /// taken to be empty, because only code can write it.
    #[inline]
    pub fn exists(&self) -> Option<bool> {
        if self.live_slots > 0 || self.fields.iter().flatten().any(|word| !word.is_zero()) {
            Some(true)
        } else {
            self.fields.iter().all(Option::is_some).then_some(false)
        }
    }

    pub fn may_exist(&self) -> bool {
        self.exists() != Some(false)
    }

    /// Makes the fields outside `visible` unknown.
    #[inline]
    pub fn masked(mut self, visible: Fields) -> Self {
        for field in Field::SCALAR {
            if !visible.contains(field) {
                self.fields[field as usize] = None;
            }
        }
        if !visible.contains(Field::Storage) {
            self.live_slots = 0;
        }
        self
    }

    #[inline]
    pub fn to_account(self, uncertain: Fields) -> Account {
        let [balance, nonce, code] = &self.fields;
        Account {
            exists: self.exists(),
            balance: balance.as_ref().map(encoding::u256_of),
            nonce: nonce.as_ref().map(encoding::u64_of),
            code_hash: code.as_ref().map(encoding::code_hash_of),
            uncertain,
        }
    }

    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.fields.iter().for_each(|field| out.put_maybe_word(field.as_ref()));
        out.put_varint(self.live_slots);
    }

    #[inline]
    pub fn decode(bytes: &mut Decoder<'_>) -> Result<Self> {
        let fields = [bytes.maybe_word()?, bytes.maybe_word()?, bytes.maybe_word()?];
        Ok(Self { fields, live_slots: bytes.varint()? })
    }
}

/// The value that a field had from the start of the index, in an index without a base state.
///
/// The first time the input gives the old value of an unknown field, that value is taken to have
/// held at all earlier blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InitialValue {
    /// The block that revealed the value. Unwinding it makes the value unknown again.
    pub block: u32,
    pub value: Word,
}

/// Evidence that the slots which the input never showed are zero, in an index without a base state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ZeroedStorage {
    /// The block that created or destroyed the account. The slots are zero after it.
    pub block: u32,
    /// Whether they were zero before `block` too. A creation shows that, and a destruction does
    /// not.
    pub always: bool,
}

/// A value of the `account` table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AccountRecord {
    /// The account at the head.
    pub state: AccountState,
    /// In the order of [`Field::SCALAR`].
    pub initial_values: [Option<InitialValue>; 3],
    /// While this is `None` and there is no base state, slots that were never shown are unknown.
    pub zeroed_storage: Option<ZeroedStorage>,
}

// The flags byte follows the state. Its bits 0 to 2 say which initial values are stored.
const HAS_ZEROED_STORAGE: u8 = 1 << 3;
const ALWAYS_ZEROED: u8 = 1 << 4;

impl AccountRecord {
    /// What a missing record means.
    pub fn unseen(has_base: bool) -> Self {
        Self {
            state: AccountState::unseen(has_base),
            initial_values: [None; 3],
            zeroed_storage: None,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.state.encode(out);
        let flags_at = out.len();
        out.push(0);
        for (bit, initial) in self.initial_values.iter().enumerate() {
            if let Some(initial) = initial {
                out[flags_at] |= 1 << bit;
                out.put_u32(initial.block);
                out.put_word(&initial.value);
            }
        }
        if let Some(zeroed_storage) = self.zeroed_storage {
            out[flags_at] |= if zeroed_storage.always {
                HAS_ZEROED_STORAGE | ALWAYS_ZEROED
            } else {
                HAS_ZEROED_STORAGE
            };
            out.put_u32(zeroed_storage.block);
        }
    }

    #[inline]
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        let mut record = Self {
            state: AccountState::decode(&mut bytes)?,
            initial_values: [None; 3],
            zeroed_storage: None,
        };
        let flags = bytes.u8()?;
        for (bit, initial) in record.initial_values.iter_mut().enumerate() {
            if flags & (1 << bit) != 0 {
                *initial = Some(InitialValue { block: bytes.u32()?, value: bytes.word()? });
            }
        }
        if flags & HAS_ZEROED_STORAGE != 0 {
            record.zeroed_storage =
                Some(ZeroedStorage { block: bytes.u32()?, always: flags & ALWAYS_ZEROED != 0 });
        }
        Ok(record)
    }
}
