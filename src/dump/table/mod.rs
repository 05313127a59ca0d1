//! Reads dumps that are rows of named columns, whether they are stored as Parquet, CSV or JSON.
//!
//! The storage format and the kind of table are independent. Each input row is first put into a
//! `Record`, which has one cell for each known `Column`. A `TableReader` then turns records into
//! the index's rows, and at the end reports which blocks and fields the file covered.
//!
//! - `files` drives the reading of CSV and Parquet. `dump::document` does the same for JSON.
//! - `column` maps the many spellings of column names to `Column`s.
//! - `diffs` reads the diff tables of cryo and Xatu.
//! - `blocks` reads cryo's table of block headers.
//! - `native` reads blockseek's own format, which exports also use.
//! - `unknown_names` reports unknown columns in that format.

mod blocks;
mod column;
mod diffs;
mod files;
mod native;
pub(super) mod unknown_names;

pub(super) use column::{Column, Columns, Record, given_twice, normalised};
pub(super) use diffs::ValueType;
pub(super) use files::{read_csv, read_parquet};

use self::blocks::Blocks;
use self::diffs::Diffs;
use self::native::Native;
use super::sink::{Role, Sink};
use super::{ReadError, ReadResult};

/// The reader of one file's rows, by the kind of table.
pub(super) enum TableReader {
    Diffs(Diffs),
    Native(Box<Native>),
    Blocks(Blocks),
}

impl TableReader {
    /// Picks the reader from the columns that a file has. For JSON, those are the first row's.
    ///
    /// Returns `ReadError::Unrecognised` if no kind of table fits.
    pub fn recognise(
        columns: Columns,
        value_type: ValueType,
        sink: &Sink<'_, '_>,
    ) -> ReadResult<Self> {
        let has = |column| columns.has(column);
        if Diffs::fits(columns) {
            return Diffs::new(columns, value_type, sink).map(Self::Diffs);
        }
        // A table of headers has a hash or a time for each block, and nothing that identifies an
        // account or a transaction.
        if has(Column::BlockNumber)
            && !has(Column::Address)
            && !has(Column::Step)
            && !has(Column::TransactionIndex)
            && (has(Column::Hash) || has(Column::Timestamp))
        {
            return Ok(Self::Blocks(Blocks::new(sink)));
        }
        // A file that was given as the base state needs no block column.
        let has_block = has(Column::Block) || has(Column::BlockNumber) || sink.role != Role::Any;
        if has(Column::Blockseek) || has(Column::Block) || has_block && has(Column::Address) {
            return Native::new(sink).map(|native| Self::Native(Box::new(native)));
        }
        Err(ReadError::Unrecognised(
            "it is not in a format that blockseek reads: it is neither a trace nor a table with `block` and `address`"
                .into(),
        ))
    }

    /// Whether this is a diff table whose values are known to be code.
    pub fn has_code_diffs(&self) -> bool {
        matches!(self, Self::Diffs(diffs) if diffs.field == Some(crate::Field::Code))
    }

    /// Whether the reader needs this column. Parquet leaves the other columns undecoded.
    pub fn uses(&self, column: Column) -> bool {
        match self {
            Self::Diffs(diffs) => diffs.uses(column),
            Self::Native(_) => true,
            Self::Blocks(_) => {
                use Column::*;
                [BlockNumber, Hash, Timestamp, StateRoot, ChainId].contains(&column)
            }
        }
    }

    #[inline]
    pub fn row(&mut self, record: &Record<'_>, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        if let Some(chain_id) = record[Column::ChainId].optional(|cell| cell.number("chain id"))? {
            sink.chain(chain_id);
        }
        match self {
            Self::Diffs(diffs) => diffs.row(record, sink),
            Self::Native(native) => native.row(record, sink).map(drop),
            Self::Blocks(blocks) => blocks.row(record, std::iter::empty(), sink),
        }
    }

    /// Makes the checks that need the whole file, and reports to the sink what the file covered.
    pub fn finish(self, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        match self {
            Self::Diffs(diffs) => diffs.finish(sink),
            Self::Native(native) => native.finish(sink),
            Self::Blocks(blocks) => {
                blocks.finish(sink);
                Ok(())
            }
        }
    }
}
