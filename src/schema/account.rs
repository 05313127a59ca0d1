//! The value of the `account` table.

use super::encoding::{self, Decoder, Encoder, Word};
use crate::{Account, Field, Fields, Result};

/// An account's fields at one moment, as far as they were known then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct State {
    /// In the order of [`Field::SCALAR`].
    pub fields: [Option<Word>; 3],
    /// Slots known not to be zero.
    pub live_slots: u64,
}

impl State {
    /// An account never seen: zeros after a base state, else unknown.
    pub fn unseen(has_base: bool) -> Self {
        Self { fields: [has_base.then_some(Word::ZERO); 3], live_slots: 0 }
    }

    /// Storage that nobody has shown is taken for empty once all else is known to be:
    /// only code can write it.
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

    /// Forgets the fields outside `visible`.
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

/// A field's value from the start of the index, first shown by a value before in `block`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InitialValue {
    pub block: u32,
    pub value: Word,
}

/// The block that showed an account's unlisted slots to be zero, where no base state does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ZeroedStorage {
    pub block: u32,
    /// True for a creation, which shows them zero before as well; false for a destruction.
    pub always: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AccountRecord {
    pub state: State,
    pub initial_values: [Option<InitialValue>; 3],
    pub blank: Option<ZeroedStorage>,
}

const HAS_BLANK: u8 = 1 << 3;
const ALWAYS_BLANK: u8 = 1 << 4;

impl AccountRecord {
    pub fn unseen(has_base: bool) -> Self {
        Self { state: State::unseen(has_base), initial_values: [None; 3], blank: None }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.state.encode(out);
        let flags_at = out.len();
        out.push(0);
        for (bit, origin) in self.initial_values.iter().enumerate() {
            if let Some(origin) = origin {
                out[flags_at] |= 1 << bit;
                out.put_u32(origin.block);
                out.put_word(&origin.value);
            }
        }
        if let Some(blank) = self.blank {
            out[flags_at] |= if blank.always { HAS_BLANK | ALWAYS_BLANK } else { HAS_BLANK };
            out.put_u32(blank.block);
        }
    }

    #[inline]
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        let mut record =
            Self { state: State::decode(&mut bytes)?, initial_values: [None; 3], blank: None };
        let flags = bytes.u8()?;
        for (bit, origin) in record.initial_values.iter_mut().enumerate() {
            if flags & (1 << bit) != 0 {
                *origin = Some(InitialValue { block: bytes.u32()?, value: bytes.word()? });
            }
        }
        if flags & HAS_BLANK != 0 {
            record.blank =
                Some(ZeroedStorage { block: bytes.u32()?, always: flags & ALWAYS_BLANK != 0 });
        }
        Ok(record)
    }
}
