//! cryo's `blocks` dataset, with whichever columns it has.

use super::{Column, Record, normalised};
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::header::{HeaderReader, Headers, field_named};
use crate::dump::sampling::Sample;
use crate::dump::sink::Sink;
use crate::types::is_stand_in;
use crate::{Header, HeaderField};

pub(in crate::dump) struct Blocks {
    sample: Option<Sample>,
    headers: Headers,
}

impl Blocks {
    pub fn new(sink: &Sink<'_, '_>) -> Self {
        Self { sample: sink.sample(true), headers: Headers::default() }
    }

    /// Whether [`row`](Self::row) wants this column among its `fields`. Few files have these, so
    /// a [`Record`] is not made longer for them.
    pub fn is_field(name: &[u8]) -> bool {
        Column::named(name).is_none_or(|column| column == Column::Nonce)
            && field_named(normalised(name, &mut [0; 32])).is_some()
    }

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
        // Parquet may hold text without marking it so. Any bytes can be extra data, so the hash tells.
        let is_text = matches!(record[Column::Hash], Cell::Text(_));
        for (name, cell) in fields {
            match cell {
                Cell::Binary(text @ [b'0', b'x', ..]) if is_text => {
                    read.add(name, Cell::Text(text))
                }
                cell => read.add(name, cell),
            }
        }
        // cryo has no columns for what Cancun added, and a row cannot be told from Shanghai's.
        let has = |field| read.header.bytes(field).is_some();
        let may_be_whole = !has(HeaderField::WithdrawalsRoot) || has(HeaderField::BlobGasUsed);
        self.headers.stage(read, brief, may_be_whole, sink)
    }

    pub fn finish(self, sink: &mut Sink<'_, '_>) {
        sink.findings.samples.extend(self.sample);
        sink.findings.has_headers = true;
    }
}

pub(super) fn brief_header(record: &Record<'_>) -> ReadResult<Header> {
    let state_root = record[Column::StateRoot].optional(|cell| cell.word("state root"))?;
    Ok(Header {
        hash: record[Column::Hash].optional(|cell| cell.word("block hash"))?,
        timestamp: record[Column::Timestamp].optional(|cell| cell.number("timestamp"))?,
        state_root: state_root.filter(|root| !is_stand_in(root)),
    })
}
