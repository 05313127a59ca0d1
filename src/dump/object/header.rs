//! The members of an object that may be a header's fields.

use super::Object;
use crate::HeaderField;
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::header::field_named;
use crate::dump::table::{Column, normalised};

/// Any more are repeats.
const MOST_KEPT: usize = 64;

impl Object {
    pub fn keep_header_field(&mut self, name: &[u8], value: &[u8]) -> ReadResult<()> {
        if self.header_fields.len() < MOST_KEPT {
            let places = [self.keep(name)?, self.keep(value)?];
            self.header_fields.push(places);
        }
        Ok(())
    }

    /// Each with its name, those that are columns too.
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
