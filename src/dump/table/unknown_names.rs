//! Reports the columns and keys that blockseek does not recognise.
//!
//! In the native dump, a field that is left out means "unchanged", and in a base state it means
//! zero. A mistyped name would therefore give wrong answers without any error. The unknown names of
//! a file are collected here and reported in one warning. In a native dump, `--strict` makes the
//! first of them an error.

use super::column::{Column, normalised};
use crate::dump::ReadResult;
use crate::dump::cell::excerpt;
use crate::dump::sink::Sink;

/// The most names that a warning lists. It sums up any others as "and more".
pub(in crate::dump) const MAX_NAMES_LISTED: usize = 10;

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

/// The distinct unknown names in one file. It keeps one more than `MAX_NAMES_LISTED`, to know
/// whether there are more than the warning lists.
#[derive(Default)]
pub(in crate::dump) struct UnknownNames(Vec<Vec<u8>>);

impl UnknownNames {
    fn add(&mut self, name: &[u8]) {
        if self.0.len() <= MAX_NAMES_LISTED && !self.0.iter().any(|known| known == name) {
            self.0.push(name.into());
        }
    }

    /// Checks a column or a key of a native dump. In a strict ingest, an unknown one is an error.
    pub fn note(&mut self, name: &[u8], sink: &Sink<'_, '_>) -> ReadResult<()> {
        match normalised(name, &mut [0; 32]) {
            // These are harmless: a state export has labels, and pandas adds its row numbers.
            b"label" | b"unnamed0" | b"indexlevel0" => {}
            _ if name.trim_ascii().is_empty() => {}
            known if Column::of_normalised(known).is_some_and(is_native) => {}
            _ => self.add(name),
        }
        if sink.is_strict && !self.0.is_empty() {
            return Err(format!(
                "{}; correct or remove it, or leave out --strict",
                self.describe()
            )
            .into());
        }
        Ok(())
    }

    /// Records a key of an account in a genesis or a state dump that a native line would not have.
    /// Such files often carry comments, names and private keys, which are not reported.
    pub fn note_in_account(&mut self, name: &[u8]) {
        match normalised(name, &mut [0; 32]) {
            b"root" | b"codehash" | b"key" | b"builtin" | b"constructor" => {}
            b"comment" | b"name" | b"contractname" | b"privatekey" | b"secretkey" => {}
            _ if name.starts_with(b"_") => {}
            _ => self.add(name),
        }
    }

    /// The start of the warning or the error, which lists the names.
    fn describe(&self) -> String {
        let names =
            self.0.iter().take(MAX_NAMES_LISTED).map(|name| format!("`{}`", excerpt(name, 40)));
        let more = (self.0.len() > MAX_NAMES_LISTED).then(|| "and more".into());
        let names = names.chain(more).collect::<Vec<_>>().join(", ");
        match self.0.len() {
            1 => format!("{names} is not a column or key that blockseek reads"),
            _ => format!("{names} are not columns or keys that blockseek reads"),
        }
    }

    /// Gives the warning, if there were any unknown names.
    pub fn warn(&self, sink: &mut Sink<'_, '_>) {
        if !self.0.is_empty() {
            sink.warn(format!("{}, so those values were left out", self.describe()));
        }
    }
}
