//! Reads a saved reply of `eth_getBlockByNumber` or `eth_getBlockByHash`.
//!
//! The reply is an object with `number`, `hash`, `parentHash` and the other header fields, and it
//! may list the block's `transactions` and `withdrawals`. It shows no state changes, so it adds no
//! block to the index. It only supplies the header of a block that another file or an earlier
//! ingest adds.

use super::Document;
use crate::HeaderField::{Hash, ParentHash, StateRoot, Timestamp};
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::header::HeaderReader;
use crate::dump::object::{Nested, Object};
use crate::dump::table::Column;

impl Document<'_, '_, '_, '_> {
    /// Whether the object is a node's block. A row of cryo's `blocks` dataset can have the same
    /// fields, but it has a block column and is not inside a wrapper.
    pub(super) fn is_header(&self, object: &Object) -> bool {
        let is_row = object.columns.has(Column::Block) || object.columns.has(Column::BlockNumber);
        object.nested(Nested::Number).is_some()
            && (object.is_wrapped || !is_row)
            && !self.has_transactions
            && object.has_header_field(ParentHash)
    }

    /// Parses the header and stages it.
    pub(super) fn header(&mut self, object: &Object) -> ReadResult<()> {
        let block = object.nested(Nested::Number).map(Cell::of_json).unwrap_or_default().block()?;
        if let Some(asked) = object.stated_block()?.filter(|asked| *asked != block) {
            return Err(format!(
                "the reply is block {block}, but the request is for block {asked}"
            )
            .into());
        }
        let mut read = HeaderReader::new(block.into());
        object.header_fields().for_each(|(name, cell)| read.add(name, cell));
        read.body.transactions = object.transaction_hashes.clone();
        // An unreadable field is normally left out with a warning. These four identify the block
        // and its state, so they must be readable.
        let is_essential =
            |(field, _): &mut _| [Hash, ParentHash, StateRoot, Timestamp].contains(field);
        if let Some((_, fault)) = read.unreadable.take_if(is_essential) {
            return Err(fault);
        }
        if read.header.bytes(Hash).is_none() {
            return Err(format!("block {block} has no hash: it was still pending").into());
        }
        self.sink.findings.has_headers = true;
        let brief = read.header.trusted_brief();
        self.headers.stage(read, brief, true, self.sink)
    }
}
