//! The columns that mean something, under whatever spelling.

use std::ops::{Index, IndexMut};

use crate::dump::cell::{Cell, excerpt};
use crate::dump::{ReadError, ReadResult};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::dump) enum Column {
    Block,
    BlockNumber,
    Step,
    TransactionIndex,
    Transaction,
    Address,
    Slot,
    From,
    To,
    FromBinary,
    ToBinary,
    FromString,
    ToString,
    /// Any of cryo's forms that round or wrap.
    Lossy,
    ChainId,
    Network,
    InternalIndex,
    Op,
    Balance,
    Nonce,
    Code,
    Value,
    Deleted,
    BeforeBalance,
    BeforeNonce,
    BeforeCode,
    BeforeValue,
    UnlistedSlots,
    Uncertain,
    Doubt,
    Hash,
    Timestamp,
    StateRoot,
    Header,
    Root,
    CodeHash,
    Blockseek,
}

const COUNT: usize = Column::Blockseek as usize + 1;

/// Lower-case letters and digits only, so that `Block Number` is `block_number`.
#[inline]
pub(in crate::dump) fn normalised<'b>(name: &[u8], buffer: &'b mut [u8; 32]) -> &'b [u8] {
    let letters =
        name.iter().filter(|byte| byte.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase);
    let len = buffer.iter_mut().zip(letters).map(|(place, letter)| *place = letter).count();
    &buffer[..len]
}

impl Column {
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::of_normalised(normalised(name, &mut [0; 32]))
    }

    #[inline]
    pub fn of_normalised(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"block" => Self::Block,
            b"blocknumber" => Self::BlockNumber,
            b"step" => Self::Step,
            b"transactionindex" => Self::TransactionIndex,
            b"transaction" => Self::Transaction,
            b"address" => Self::Address,
            b"slot" => Self::Slot,
            b"fromvalue" => Self::From,
            b"tovalue" => Self::To,
            b"fromvaluebinary" => Self::FromBinary,
            b"tovaluebinary" => Self::ToBinary,
            b"fromvaluestring" => Self::FromString,
            b"tovaluestring" => Self::ToString,
            b"tovaluef64" | b"tovaluef32" | b"tovalueu64" | b"tovalueu32" | b"tovalued128" => {
                Self::Lossy
            }
            b"chainid" | b"metanetworkid" => Self::ChainId,
            b"metanetworkname" => Self::Network,
            b"internalindex" => Self::InternalIndex,
            b"op" => Self::Op,
            b"balance" => Self::Balance,
            b"nonce" => Self::Nonce,
            b"code" => Self::Code,
            b"value" => Self::Value,
            b"deleted" => Self::Deleted,
            b"beforebalance" => Self::BeforeBalance,
            b"beforenonce" => Self::BeforeNonce,
            b"beforecode" => Self::BeforeCode,
            b"beforevalue" => Self::BeforeValue,
            b"unlistedslots" => Self::UnlistedSlots,
            b"uncertain" => Self::Uncertain,
            b"doubt" => Self::Doubt,
            b"blockhash" => Self::Hash,
            b"timestamp" => Self::Timestamp,
            b"stateroot" => Self::StateRoot,
            b"header" => Self::Header,
            b"root" => Self::Root,
            b"codehash" => Self::CodeHash,
            b"blockseek" => Self::Blockseek,
            _ => return None,
        })
    }
}

#[cold]
pub(in crate::dump) fn given_twice(name: &[u8]) -> ReadError {
    format!("`{}` is given twice", excerpt(name, 40)).into()
}

/// A set of columns.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::dump) struct Columns(u64);

impl Columns {
    #[inline]
    pub fn has(self, column: Column) -> bool {
        self.0 & 1 << column as u8 != 0
    }

    /// Refuses a second column of the same meaning, since either could be the one meant.
    #[inline]
    pub fn add(&mut self, column: Column, name: &[u8]) -> ReadResult<()> {
        if self.has(column) && column != Column::Lossy {
            return Err(given_twice(name));
        }
        self.0 |= 1 << column as u8;
        Ok(())
    }
}

/// One row's cells; those of absent columns are null.
pub(in crate::dump) struct Record<'a>([Cell<'a>; COUNT]);

impl Default for Record<'_> {
    #[inline]
    fn default() -> Self {
        Self([Cell::Null; COUNT])
    }
}

impl<'a> Record<'a> {
    #[inline]
    pub fn block(&self) -> Cell<'a> {
        if self[Column::BlockNumber].is_null() {
            self[Column::Block]
        } else {
            self[Column::BlockNumber]
        }
    }
}

impl<'a> Index<Column> for Record<'a> {
    type Output = Cell<'a>;

    #[inline]
    fn index(&self, column: Column) -> &Cell<'a> {
        &self.0[column as usize]
    }
}

impl IndexMut<Column> for Record<'_> {
    #[inline]
    fn index_mut(&mut self, column: Column) -> &mut Self::Output {
        &mut self.0[column as usize]
    }
}
