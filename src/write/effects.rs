//! Writes that the fold has decided on, kept as bytes until a transaction takes them.
//!
//! The fold can so read a transaction that is written afterwards, or run on another thread.

use alloy_primitives::Address;

use super::Writer;
use crate::Result;
use crate::kv::{PutMode, Table};
use crate::schema::changeset::AccountBefore;
use crate::schema::encoding::{Decoder, Encoder, Word, malformed};
use crate::schema::slot::SlotKey;
use crate::schema::{CODE, HISTORY, SLOT_RUNS, TABLES, entry};

#[derive(Clone, Copy)]
pub(crate) enum Action {
    Put,
    /// A put after every key of the table.
    Append,
    Delete,
    /// History entries that follow those stored.
    AddEntries,
    /// The same, under a key that follows all others.
    AppendEntries,
    HoldCode,
    RecordAccount,
    RecordSlot,
}

impl Action {
    /// In the order of their declaration.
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

/// Keeps past values as one format does. An address's slots come in order, and then its account;
/// the events of each come by block.
pub(crate) trait Recorder {
    fn account(
        &mut self,
        writer: &mut Writer<'_>,
        address: Address,
        block: u32,
        before: &AccountBefore,
    ) -> Result<()>;

    /// `events` are [encoded](crate::schema::slot_run::SlotEvent::encode), and leave the slot at `value`.
    fn slot(
        &mut self,
        writer: &mut Writer<'_>,
        key: &SlotKey,
        events: Decoder<'_>,
        value: Word,
    ) -> Result<()>;
}

#[derive(Default)]
pub(crate) struct Effects(pub Vec<u8>);

impl Effects {
    /// Adds an action on `key`, with the value that `value` appends, and gives that value.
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
