//! Dumps that are rows of named columns, whether stored as Parquet, CSV or JSON.

mod blocks;
mod column;
mod diffs;
mod files;
mod native;
pub(super) mod unread;

pub(super) use column::{Column, Columns, Record, given_twice, normalised};
pub(super) use diffs::ValueType;
pub(super) use files::{read_csv, read_parquet};

use self::blocks::Blocks;
use self::diffs::Diffs;
use self::native::Native;
use super::sink::{Role, Sink};
use super::{ReadError, ReadResult};

/// Reads the rows of one file.
pub(super) enum Table {
    Diffs(Diffs),
    Native(Box<Native>),
    Blocks(Blocks),
}

impl Table {
    pub fn recognise(
        columns: Columns,
        value_type: ValueType,
        sink: &Sink<'_, '_>,
    ) -> ReadResult<Self> {
        let has = |column| columns.has(column);
        if Diffs::fits(columns) {
            return Diffs::new(columns, value_type, sink).map(Self::Diffs);
        }
        if has(Column::BlockNumber)
            && !has(Column::Address)
            && !has(Column::Step)
            && !has(Column::TransactionIndex)
            && (has(Column::Hash) || has(Column::Timestamp))
        {
            return Ok(Self::Blocks(Blocks::new(sink)));
        }
        let has_block = has(Column::Block) || has(Column::BlockNumber) || sink.role != Role::Any;
        if has(Column::Blockseek) || has(Column::Block) || has_block && has(Column::Address) {
            return Native::new(sink).map(|native| Self::Native(Box::new(native)));
        }
        Err(ReadError::Unrecognised(
            "it is no dump that blockseek knows: it has neither `block` and `address`, nor a trace"
                .into(),
        ))
    }

    pub fn has_code_diffs(&self) -> bool {
        matches!(self, Self::Diffs(diffs) if diffs.field == Some(crate::Field::Code))
    }

    /// Whether rows need this column, so that Parquet can leave the others undecoded.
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
