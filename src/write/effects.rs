//! Effects: the writes that the fold has decided on, buffered as bytes.
//!
//! The fold never writes to the index itself. It appends to an `Effects` buffer, and
//! `Writer::perform` carries that out later. So the fold can read the very transaction that is
//! written afterwards, as in `apply.rs`, or run on another thread than the writer, as in a bulk
//! load.
//!
//! Most effects are plain table writes. Events go to a `Recorder` instead, because the file formats
//! store past values differently.

use alloy_primitives::Address;

use super::Writer;
use crate::Result;
use crate::kv::{PutMode, Table};
use crate::schema::changeset::AccountBefore;
use crate::schema::encoding::{Decoder, Encoder, Word, malformed};
use crate::schema::slot::SlotKey;
use crate::schema::{CODE, HISTORY, SLOT_RUNS, TABLES, entry};

/// The kind of one effect.
#[derive(Clone, Copy)]
pub(crate) enum Action {
    Put,
    /// A put whose key follows every key in the table, which LMDB can do faster.
    Append,
    Delete,
    /// Adds history entries after those that the key already has.
    AddEntries,
    /// Adds history entries under a new key that follows every key in the table.
    AppendEntries,
    /// Adds a reference to the code whose hash is the key.
    HoldCode,
    /// Passes one event of an account to the `Recorder`.
    RecordAccount,
    /// Passes some events of a slot to the `Recorder`.
    RecordSlot,
}

impl Action {
    /// Every action in the order of declaration, so that an action's number indexes it.
    const ALL: [Self; 8] = [
        Self::Put,
        Self::Append,
        Self::Delete,
        Self::AddEntries,
        Self::AppendEntries,
        Self::HoldCode,
        Self::RecordAccount,
        Self::RecordSlot,
    ];
}

/// Stores events in the layout of one file format.
///
/// Calls come in address order. For each address, its slots come first and in order, and then the
/// account. The events of each subject come in block order.
pub(crate) trait Recorder {
    /// Records the account's event in `block`.
    fn account(
        &mut self,
        writer: &mut Writer<'_>,
        address: Address,
        block: u32,
        before: &AccountBefore,
    ) -> Result<()>;

    /// Records some of a slot's events, after which the slot holds `value`. `events` are in the
    /// form that `SlotEvent::encode` writes. Further calls may follow for the same slot.
    fn slot(
        &mut self,
        writer: &mut Writer<'_>,
        key: &SlotKey,
        events: Decoder<'_>,
        value: Word,
    ) -> Result<()>;
}

/// A sequence of effects. Each is a byte for the action, the table's id and the key's length; four
/// bytes for the value's length; and then the key and the value.
#[derive(Default)]
pub(crate) struct Effects(pub Vec<u8>);

impl Effects {
    /// Adds an action on `key`. The closure `value` appends the value's bytes, which are returned.
    #[inline]
    pub fn push(
        &mut self,
        action: Action,
        table: Table,
        key: &[u8],
        value: impl FnOnce(&mut Vec<u8>),
    ) -> &[u8] {
        let len_at = self.0.len() + 3;
        self.0.extend_from_slice(&[action as u8, table.id as u8, key.len() as u8, 0, 0, 0, 0]);
        self.0.extend_from_slice(key);
        let start = self.0.len();
        value(&mut self.0);
        let len = (self.0.len() - start) as u32;
        self.0[len_at..len_at + 4].copy_from_slice(&len.to_be_bytes());
        &self.0[start..]
    }

    /// Adds a reference to the code with this hash. Zero means no code, and is ignored.
    pub fn hold_code(&mut self, hash: &Word) {
        if !hash.is_zero() {
            self.push(Action::HoldCode, CODE, hash.as_slice(), |_| {});
        }
    }

    #[inline]
    pub fn record_account(&mut self, address: Address, block: u32, before: &AccountBefore) {
        self.push(Action::RecordAccount, HISTORY, address.as_slice(), |out| {
            out.put_u32(block);
            out.put_maybe_index(before.transaction);
            before.encode(out);
        });
    }

    #[inline]
    pub fn record_slot(&mut self, key: &SlotKey, events: &[u8], value: &Word) {
        self.push(Action::RecordSlot, SLOT_RUNS, key, |out| {
            out.put_word(value);
            out.extend_from_slice(events);
        });
    }
}

impl Writer<'_> {
    /// Carries out `effects` in order, and passes their events to `recorder`.
    pub(crate) fn perform(
        &mut self,
        effects: &Effects,
        recorder: &mut impl Recorder,
    ) -> Result<()> {
        let mut bytes = Decoder(&effects.0);
        while !bytes.0.is_empty() {
            let ([action, table, key_len], len) = (bytes.array()?, bytes.u32()?);
            let (table, key) = (TABLES[usize::from(table)], bytes.bytes(key_len.into())?);
            let mut value = Decoder(bytes.bytes(len as usize)?);
            match Action::ALL[usize::from(action)] {
                Action::Put => self.txn.put(table, key, value.0),
                Action::Append => self.txn.put_at(PutMode::Append, table, key, value.0),
                Action::Delete => self.txn.delete(table, key, None).map(drop),
                Action::AddEntries => {
                    self.txn.append_duplicates(PutMode::Anywhere, table, key, entry::many(value.0)?)
                }
                Action::AppendEntries => {
                    self.txn.append_duplicates(PutMode::Append, table, key, entry::many(value.0)?)
                }
                Action::HoldCode => self.hold_code(key),
                Action::RecordAccount => {
                    let (address, block) = (Decoder(key).address()?, value.u32()?);
                    let transaction = value.maybe_index()?;
                    let before = AccountBefore { transaction, ..AccountBefore::decode(value.0)? };
                    self.touched.add(address);
                    recorder.account(self, address, block, &before)
                }
                Action::RecordSlot => {
                    let (key, word) = (key.try_into().map_err(|_| malformed())?, value.word()?);
                    recorder.slot(self, key, value, word)
                }
            }?;
        }
        Ok(())
    }
}
