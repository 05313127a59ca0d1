//! One line of the native dump, before it is JSON or CSV.

use alloy_primitives::{Address, B256};

use super::terms::Preamble;
use crate::schema::encoding::Word;
use crate::{Fields, Header, Op, Result};

#[derive(Clone, Copy)]
pub(super) enum Scalar<'a> {
    Balance(Word),
    Nonce(u64),
    Code(&'a [u8]),
}

/// A value after, and the one before where a reader could not work that out.
#[derive(Clone, Copy)]
pub(super) struct Shift<T> {
    pub before: Option<T>,
    pub after: T,
}

#[derive(Default)]
pub(super) struct Line<'a> {
    pub block: u32,
    pub address: Option<Address>,
    /// Puts the line before the others of its block.
    pub is_early: bool,
    pub op: Option<Op>,
    /// The last one that made the line's changes.
    pub transaction: Option<u32>,
    pub deleted: bool,
    pub unlisted_slots: Option<&'static str>,
    pub fields: [Option<Shift<Scalar<'a>>>; 3],
    pub slots: Vec<(B256, Shift<Word>)>,
    pub uncertain: Fields,
    /// As JSON.
    pub doubt: Option<String>,
    pub header: Header,
    /// Its other fields, as JSON.
    pub header_fields: Option<String>,
    pub label: Option<&'a str>,
}

impl Line<'_> {
    pub fn about(block: u32, address: Address) -> Self {
        Self { block, address: Some(address), ..Self::default() }
    }

    /// An empty line of the same block and address.
    pub fn sibling(&self, transaction: Option<u32>) -> Self {
        Self { block: self.block, address: self.address, transaction, ..Self::default() }
    }

    /// Whether a line about a change has nothing but its block and address.
    pub fn is_bare(&self) -> bool {
        self.op.is_none()
            && self.unlisted_slots.is_none()
            && self.fields.iter().all(Option::is_none)
            && self.slots.is_empty()
    }
}

/// Writes lines in one syntax.
pub(super) trait Lines {
    fn begin(&mut self, preamble: &Preamble) -> Result<()>;
    /// Says how many rows that took.
    fn line(&mut self, line: &Line<'_>) -> Result<u64>;
    /// Writes the last line, which shows an export to be whole.
    fn end(&mut self) -> Result<()>;
    fn flush(&mut self) -> Result<()>;
}
