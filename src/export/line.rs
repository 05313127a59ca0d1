//! One line of the native dump, independent of its syntax.
//!
//! `native/` builds lines, and `text.rs` prints them as JSON or CSV. A line is about a block or
//! about one account in a block, and whatever it leaves unset is not printed. `docs/dumps.md`
//! defines the keys.

use alloy_primitives::{Address, B256};

use super::terms::Preamble;
use crate::schema::encoding::Word;
use crate::{Fields, Header, Op, Result};

/// The value of one of an account's own fields.
#[derive(Clone, Copy)]
pub(super) enum Scalar<'a> {
    Balance(Word),
    Nonce(u64),
    Code(&'a [u8]),
}

/// A value after a block. The value before is given only where `ingest` could not work it out from
/// earlier lines: at a gap, or where the block was the first to show it.
#[derive(Clone, Copy)]
pub(super) struct BeforeAfter<T> {
    pub before: Option<T>,
    pub after: T,
}

#[derive(Default)]
pub(super) struct Line<'a> {
    pub block: u32,
    /// `None` in a line about the block itself.
    pub address: Option<Address>,
    /// Prints `step` 0, so that `ingest` applies this line before the others of its block.
    pub is_early: bool,
    pub op: Option<Op>,
    /// The index of the last transaction that made the line's changes.
    pub transaction: Option<u32>,
    /// The account was deleted with all its storage.
    pub deleted: bool,
    /// States that the account's unlisted slots are zero: `ZERO_SINCE` or `ZERO_ALWAYS`.
    pub unlisted_slots: Option<&'static str>,
    /// The balance, the nonce and the code.
    pub fields: [Option<BeforeAfter<Scalar<'a>>>; 3],
    pub slots: Vec<(B256, BeforeAfter<Word>)>,
    pub uncertain: Fields,
    /// A doubt that this block raised, as JSON.
    pub doubt: Option<String>,
    pub header: Header,
    /// The rest of the block's header, as JSON.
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
pub(super) trait LineSink {
    /// Writes what comes before all other lines.
    fn begin(&mut self, preamble: &Preamble) -> Result<()>;
    /// Writes a line, and returns the number of rows that it took.
    fn line(&mut self, line: &Line<'_>) -> Result<u64>;
    /// Writes the last line, by which `ingest` knows that the export is not truncated.
    fn end(&mut self) -> Result<()>;
    fn flush(&mut self) -> Result<()>;
}
