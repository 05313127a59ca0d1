//! Keeps the members of a JSON object that may be fields of a block header.
//!
//! A header can come from a node's reply, from a row of cryo's `blocks` dataset, or from the top
//! level of a genesis. The fields are stored with their names, and `dump::header` parses them if
//! the object turns out to be one of those.

use super::Object;
use crate::HeaderField;
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::header::field_named;
use crate::dump::table::{Column, normalised};

/// The most fields that are kept for one object. There are fewer distinct names than this, so any
/// further member would be a repeat.
const MAX_HEADER_FIELDS: usize = 64;

impl Object {
    pub fn keep_header_field(&mut self, name: &[u8], value: &[u8]) -> ReadResult<()> {
        if self.header_fields.len() < MAX_HEADER_FIELDS {
            let places = [self.keep(name)?, self.keep(value)?];
            self.header_fields.push(places);
        }
        Ok(())
    }

    /// The name and value of every header field, including those that were stored as columns.
    pub fn header_fields(&self) -> impl Iterator<Item = (&[u8], Cell<'_>)> {
        let columns = self.cells.iter().filter_map(|(column, value)| {
            let name: &[u8] = match column {
                Column::Hash => b"hash",
                Column::Timestamp => b"timestamp",
                Column::StateRoot => b"stateRoot",
                Column::Nonce => b"nonce",
                _ => return None,
            };
            Some((name, value))
        });
        let others =
            self.header_fields.iter().map(|[name, value]| (&self.text[name.clone()], value));
        columns.chain(others).map(|(name, value)| (name, Cell::of_json(&self.text[value.clone()])))
    }

    pub fn has_header_field(&self, field: HeaderField) -> bool {
        self.header_fields()
            .any(|(name, _)| field_named(normalised(name, &mut [0; 32])) == Some(field))
    }
}
