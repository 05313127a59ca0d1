//! Columns and keys that mean nothing here. A mistyped one would leave a value unchanged.

use super::column::{Column, normalised};
use crate::dump::ReadResult;
use crate::dump::cell::excerpt;
use crate::dump::sink::Sink;

/// Further names are not told apart.
pub(in crate::dump) const MOST_NAMED: usize = 10;

/// Whether the native dump reads this column.
#[inline]
pub(in crate::dump) fn is_native(column: Column) -> bool {
    use Column::*;
    matches!(column, Block | BlockNumber | Step | Address | Op | Deleted | ChainId | Blockseek)
        || matches!(column, Balance | Nonce | Code | Slot | Value | UnlistedSlots | Uncertain)
        || matches!(column, BeforeBalance | BeforeNonce | BeforeCode | BeforeValue)
        || matches!(
            column,
            Hash | Timestamp | StateRoot | Header | Doubt | Transaction | TransactionIndex
        )
}

/// The names that one file had.
#[derive(Default)]
pub(in crate::dump) struct Unread(Vec<Vec<u8>>);

impl Unread {
    fn add(&mut self, name: &[u8]) {
        if self.0.len() <= MOST_NAMED && !self.0.iter().any(|known| known == name) {
            self.0.push(name.into());
        }
    }

    /// Takes a name in a native dump. A strict load ends with the first that means nothing.
    pub fn note(&mut self, name: &[u8], sink: &Sink<'_, '_>) -> ReadResult<()> {
        match normalised(name, &mut [0; 32]) {
            // Exports write labels, and pandas its row numbers.
            b"label" | b"unnamed0" | b"indexlevel0" => {}
            _ if name.trim_ascii().is_empty() => {}
            known if Column::of_normalised(known).is_some_and(is_native) => {}
            _ => self.add(name),
        }
        if sink.is_strict && !self.0.is_empty() {
            return Err(format!(
                "{}; correct or remove it, or leave out --strict",
                self.complaint()
            )
            .into());
        }
        Ok(())
    }

    /// Takes a key of an account in a genesis or a state dump, where remarks are usual.
    pub fn note_in_account(&mut self, name: &[u8]) {
        match normalised(name, &mut [0; 32]) {
            b"root" | b"codehash" | b"key" | b"builtin" | b"constructor" => {}
            b"comment" | b"name" | b"contractname" | b"privatekey" | b"secretkey" => {}
            _ if name.starts_with(b"_") => {}
            _ => self.add(name),
        }
    }

    fn complaint(&self) -> String {
        let names = self.0.iter().take(MOST_NAMED).map(|name| format!("`{}`", excerpt(name, 40)));
        let more = (self.0.len() > MOST_NAMED).then(|| "and more".into());
        let names = names.chain(more).collect::<Vec<_>>().join(", ");
        match self.0.len() {
            1 => format!("{names} is no column or key that blockseek reads"),
            _ => format!("{names} are no columns or keys that blockseek reads"),
        }
    }

    pub fn warn(&self, sink: &mut Sink<'_, '_>) {
        if !self.0.is_empty() {
            sink.warn(format!("{}, so those values were left out", self.complaint()));
        }
    }
}
