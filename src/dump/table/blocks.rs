//! Reads cryo's `blocks` dataset, which has one row of header fields for each block.
//!
//! A row has `block_number` and whichever other columns the user asked cryo for, such as
//! `block_hash`, `timestamp` and `state_root`. It shows no state changes, so it only supplies
//! headers for blocks that other files add. cryo 0.3.2 has no columns for the fields that were
//! added since Cancun, so the headers of newer blocks are incomplete.

use super::{Column, Record, normalised};
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::header::{HeaderReader, HeaderStager, field_named};
use crate::dump::sampling::Sample;
use crate::dump::sink::Sink;
use crate::types::is_placeholder_root;
use crate::{Header, HeaderField};

/// The reader of one file of the `blocks` dataset.
pub(in crate::dump) struct Blocks {
    /// The blocks that the file has rows for, if its name states a range. They show whether cryo
    /// was told to skip blocks in that range.
    sample: Option<Sample>,
    headers: HeaderStager,
}

impl Blocks {
    pub fn new(sink: &Sink<'_, '_>) -> Self {
        Self { sample: sink.sample(true), headers: HeaderStager::default() }
    }

    /// Whether the column called `name` should be passed to [`row`](Self::row) in `fields`.
    ///
    /// Most header fields have no `Column`, because few files have them and they would make every
    /// [`Record`] larger. `nonce` has one, but here it means the header's nonce.
    pub fn is_field(name: &[u8]) -> bool {
        Column::named(name).is_none_or(|column| column == Column::Nonce)
            && field_named(normalised(name, &mut [0; 32])).is_some()
    }

    /// Stages one block's header. `fields` gives the name and the value of each other header
    /// column.
    pub fn row<'c>(
        &mut self,
        record: &Record<'_>,
        fields: impl Iterator<Item = (&'c [u8], Cell<'c>)>,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<()> {
        if let Some(chain_id) = record[Column::ChainId].optional(|cell| cell.number("chain id"))? {
            sink.chain(chain_id);
        }
        let (block, brief) = (record.block().block()?, brief_header(record)?);
        self.sample.iter_mut().for_each(|sample| sample.add(block));
        let mut read = HeaderReader::new(block.into());
        read.add(b"stateRoot", record[Column::StateRoot]);
        // Parquet may hold hex text in a column of raw bytes. A cell cannot show that by itself,
        // because `extra_data` may be any bytes. So it counts as text only if the block hash is
        // text.
        let is_text = matches!(record[Column::Hash], Cell::Text(_));
        for (name, cell) in fields {
            match cell {
                Cell::Binary(text @ [b'0', b'x', ..]) if is_text => {
                    read.add(name, Cell::Text(text))
                }
                cell => read.add(name, cell),
            }
        }
        // A row from Cancun or later lacks fields, and then looks like a row from Shanghai. So a
        // row with a withdrawals root is checked against its hash only if it has Cancun's fields
        // too.
        let has = |field| read.header.bytes(field).is_some();
        let may_be_whole = !has(HeaderField::WithdrawalsRoot) || has(HeaderField::BlobGasUsed);
        self.headers.stage(read, brief, may_be_whole, sink)
    }

    pub fn finish(self, sink: &mut Sink<'_, '_>) {
        sink.findings.samples.extend(self.sample);
        sink.findings.has_headers = true;
    }
}

/// Reads the three header fields that have columns of their own. A placeholder for the state root
/// counts as missing.
pub(super) fn brief_header(record: &Record<'_>) -> ReadResult<Header> {
    let state_root = record[Column::StateRoot].optional(|cell| cell.word("state root"))?;
    Ok(Header {
        hash: record[Column::Hash].optional(|cell| cell.word("block hash"))?,
        timestamp: record[Column::Timestamp].optional(|cell| cell.number("timestamp"))?,
        state_root: state_root.filter(|root| !is_placeholder_root(root)),
    })
}
