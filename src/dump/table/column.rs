//! The columns that blockseek knows, and a row of their values.
//!
//! Names are matched without regard to case, spaces and punctuation, because files pass through
//! spreadsheets and data frames. The same names serve as the keys of JSON objects. A name is looked
//! up once for a CSV or Parquet file, and after that a cell is found by indexing an array.

use std::ops::{Index, IndexMut};

use crate::dump::cell::{Cell, excerpt};
use crate::dump::{ReadError, ReadResult};

/// A known column or JSON key, from any format. `docs/dumps.md` describes those of the native dump.
///
/// `Blockseek` must stay the last variant, because `COUNT` is derived from it. `Columns` has room
/// for 64 variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::dump) enum Column {
    Block,
    BlockNumber,
    /// Orders several changes of one value within a block.
    Step,
    TransactionIndex,
    /// The native dump's name for the transaction index.
    Transaction,
    Address,
    Slot,
    /// `from_value`, the value before a change in a diff table.
    From,
    /// `to_value`, the value after it.
    To,
    /// cryo writes a 256-bit value in several forms, each in a column with its own suffix. The
    /// `_binary` and `_string` forms are exact.
    FromBinary,
    ToBinary,
    FromString,
    ToString,
    /// Any of cryo's forms of `to_value` that round or wrap, such as `to_value_f64`. It helps to
    /// recognise the table, but its values are never read.
    Lossy,
    ChainId,
    /// Xatu's `meta_network_name`.
    Network,
    /// A column that only Xatu has. It is used only to recognise Xatu's tables.
    InternalIndex,
    Op,
    Balance,
    Nonce,
    Code,
    /// The value of `Slot` in the native dump.
    Value,
    Deleted,
    BeforeBalance,
    BeforeNonce,
    BeforeCode,
    BeforeValue,
    /// States that the account's slots which the dump does not list are zero.
    UnlistedSlots,
    /// The fields of a native line that are to be ignored.
    Uncertain,
    /// A doubt that an export carries over from its index.
    Doubt,
    /// `block_hash`.
    Hash,
    Timestamp,
    StateRoot,
    /// The other header fields of a native line, as a JSON object.
    Header,
    /// In `geth dump`, the state root, or an account's storage root.
    Root,
    CodeHash,
    /// The metadata on the first and the last line of an export.
    Blockseek,
}

const COUNT: usize = Column::Blockseek as usize + 1;

/// Reduces a name to its ASCII letters and digits in lower case, so that `Block Number`,
/// `block_number` and `blockNumber` are equal. The result is cut off at the length of `buffer`,
/// which is longer than any known name.
#[inline]
pub(in crate::dump) fn normalised<'b>(name: &[u8], buffer: &'b mut [u8; 32]) -> &'b [u8] {
    let letters =
        name.iter().filter(|byte| byte.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase);
    let len = buffer.iter_mut().zip(letters).map(|(place, letter)| *place = letter).count();
    &buffer[..len]
}

impl Column {
    /// The column that a name means, in any spelling.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::of_normalised(normalised(name, &mut [0; 32]))
    }

    /// The same for a name that has been through `normalised`.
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

/// A set of columns, with one bit for each.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::dump) struct Columns(u64);

impl Columns {
    #[inline]
    pub fn has(self, column: Column) -> bool {
        self.0 & 1 << column as u8 != 0
    }

    /// Adds a column, which the file spells as `name`. A second column with the same meaning is an
    /// error, since either could be the intended one. Only `Lossy` may repeat.
    #[inline]
    pub fn add(&mut self, column: Column, name: &[u8]) -> ReadResult<()> {
        if self.has(column) && column != Column::Lossy {
            return Err(given_twice(name));
        }
        self.0 |= 1 << column as u8;
        Ok(())
    }
}

/// One input row, indexed by `Column`. The cell of a column that the file lacks is null.
pub(in crate::dump) struct Record<'a>([Cell<'a>; COUNT]);

impl Default for Record<'_> {
    #[inline]
    fn default() -> Self {
        Self([Cell::Null; COUNT])
    }
}

impl<'a> Record<'a> {
    /// The row's block number, from `block_number` or else from `block`.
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
