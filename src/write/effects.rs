//! Writes that the fold has decided on, kept as bytes until a transaction takes them.
//!
//! The fold can so read a transaction that is written afterwards, or run on another thread.

use super::Writer;
use crate::Result;
use crate::kv::{Order, Table};
use crate::schema::changeset::ChunkBuilder;
use crate::schema::wire::{self, Put, Take};
use crate::schema::{ACCOUNT_CHANGES, CODE, STORAGE_CHANGES, TABLES, entry};
use crate::sort::{Merge, SortWriter};

#[derive(Clone, Copy)]
pub(crate) enum Action {
    Put(Order),
    Delete,
    /// History entries that follow those stored.
    AddEntries(Order),
    HoldCode,
    /// A changeset entry; the key is its block.
    Record,
}

const ACTIONS: [Action; 7] = [
    Action::Put(Order::Anywhere),
    Action::Put(Order::Append),
    Action::AddEntries(Order::Anywhere),
    Action::AddEntries(Order::Append),
    Action::Delete,
    Action::HoldCode,
    Action::Record,
];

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
        let action = match action {
            Action::Put(order) => order as u8,
            Action::AddEntries(order) => 2 + order as u8,
            Action::Delete => 4,
            Action::HoldCode => 5,
            Action::Record => 6,
        };
        let len_at = self.0.len() + 3;
        self.0.extend_from_slice(&[action, table.id as u8, key.len() as u8, 0, 0, 0, 0]);
        self.0.extend_from_slice(key);
        let start = self.0.len();
        value(&mut self.0);
        let len = (self.0.len() - start) as u32;
        self.0[len_at..len_at + 4].copy_from_slice(&len.to_be_bytes());
        &self.0[start..]
    }

    #[inline]
    fn for_each(
        &self,
        mut perform: impl FnMut(Action, Table, &[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut bytes = Take(&self.0);
        while !bytes.0.is_empty() {
            let ([action, table, key_len], len) = (bytes.array()?, bytes.u32()?);
            perform(
                ACTIONS[action as usize],
                TABLES[table as usize],
                bytes.bytes(key_len.into())?,
                bytes.bytes(len as usize)?,
            )?;
        }
        Ok(())
    }

    pub fn hold_code(&mut self, hash: &wire::Word) {
        if !hash.is_zero() {
            self.push(Action::HoldCode, CODE, hash.as_slice(), |_| {});
        }
    }
}

impl Writer<'_> {
    /// Changeset entries come in address order, so they go to `changes` to be sorted by block.
    pub(crate) fn perform(
        &mut self,
        effects: &Effects,
        changes: &mut SortWriter<'_>,
    ) -> Result<()> {
        effects.for_each(|action, table, key, value| match action {
            Action::Put(order) => self.txn.put_at(order, table, key, value),
            Action::Delete => self.txn.delete(table, key, None).map(drop),
            Action::AddEntries(order) => {
                self.txn.append_duplicates(order, table, key, entry::many(value)?)
            }
            Action::HoldCode => self.hold_code(key),
            Action::Record => {
                if table.id == ACCOUNT_CHANGES.id {
                    self.touched.add(Take(value).address()?);
                }
                let block = Take(key).u32()?;
                let key = |out: &mut Vec<u8>| {
                    out.put_u32(block);
                    out.push(table.id as u8);
                };
                changes.push(key, |out| out.extend_from_slice(value))
            }
        })
    }

    /// Writes what a [`Packer`] made.
    pub(crate) fn write_chunks(&mut self, chunks: &Effects) -> Result<()> {
        chunks.for_each(|_, table, key, value| self.txn.put_at(Order::Append, table, key, value))
    }
}

/// Packs changeset entries, sorted by block and table, into chunks.
pub(crate) struct Packer<'a> {
    entries: Merge<'a>,
    chunk: ChunkBuilder,
    key: Vec<u8>,
    value: Vec<u8>,
    pub packed: u64,
}

impl<'a> Packer<'a> {
    pub fn new(entries: Merge<'a>) -> Self {
        Self {
            entries,
            chunk: ChunkBuilder::default(),
            key: Vec::new(),
            value: Vec::new(),
            packed: 0,
        }
    }

    /// Adds the next chunk to `effects`, or says that none is left.
    pub fn pack_chunk(&mut self, effects: &mut Effects) -> Result<bool> {
        let Some((key, _)) = self.entries.peek() else { return Ok(false) };
        let group: [u8; 5] = Take(key).array()?;
        while self.entries.peek().is_some_and(|(key, entry)| {
            key.first_chunk() == Some(&group) && self.chunk.try_push(entry)
        }) {
            self.entries.advance()?;
            self.packed += 1;
        }
        let table = TABLES[group[4] as usize];
        self.chunk.finish(
            Take(&group).u32()?,
            table.id == STORAGE_CHANGES.id,
            &mut self.key,
            &mut self.value,
        )?;
        effects.push(Action::Put(Order::Append), table, &self.key, |out| {
            out.extend_from_slice(&self.value)
        });
        Ok(true)
    }
}
