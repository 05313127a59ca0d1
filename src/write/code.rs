//! Stores each contract's code once, under its hash and with a reference count.
//!
//! A reference is held by each account that has the code at the head, by each event that replaced
//! the code, and by each gap that names it. Code is deleted with its last reference.
//!
//! Rows carry only the hash. The bytes go through a sorter of their own, and are stored after the
//! fold has decided which code is referenced. Code that nothing refers to is never stored.

use std::collections::HashSet;

use super::Writer;
use crate::schema::CODE;
use crate::schema::encoding::{Decoder, Word};
use crate::sort::{SortWriter, Sorted};
use crate::{Error, Result};

/// How many hashes a `CodeWriter` remembers before it starts afresh, which bounds its memory. A
/// duplicate that it misses only takes some space in the sorter.
const MAX_REMEMBERED: usize = 1 << 16;
/// The size of the reference count with which a record of `code` begins.
const COUNT_SIZE: usize = size_of::<u32>();

/// Sends code to the sorter, and skips code that it has sent recently.
pub(crate) struct CodeWriter<'s> {
    sorted: SortWriter<'s>,
    sent: HashSet<Word>,
}

impl<'s> CodeWriter<'s> {
    pub fn new(sorted: SortWriter<'s>) -> Self {
        Self { sorted, sent: HashSet::new() }
    }

    pub fn add(&mut self, hash: Word, code: &[u8]) -> Result<()> {
        if self.sent.len() == MAX_REMEMBERED {
            self.sent.clear();
        }
        if code.is_empty() || !self.sent.insert(hash) {
            return Ok(());
        }
        self.sorted.push(|out| out.extend_from_slice(&hash.0), |out| out.extend_from_slice(code))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.sorted.flush()
    }
}

impl Writer<'_> {
    /// Adds a reference to the code with this hash. The record of new code holds only the count
    /// until [`fill_code`](Self::fill_code) adds the bytes.
    pub(super) fn hold_code(&mut self, hash: &[u8]) -> Result<()> {
        let mut stored = Decoder(self.txn.get(CODE, hash)?.unwrap_or(&[0; COUNT_SIZE]));
        let holders = stored.u32()?.saturating_add(1);
        let record = [&holders.to_be_bytes()[..], stored.0].concat();
        self.txn.put(CODE, hash, &record)
    }

    /// Adds the bytes to each record that `hold_code` created. It must run before the write becomes
    /// visible to readers.
    pub(crate) fn fill_code(&mut self, codes: &Sorted) -> Result<()> {
        let mut codes = codes.merge()?;
        while let Some((hash, code)) = codes.peek() {
            if let Some(count) = self.txn.get(CODE, hash)?.filter(|held| held.len() == COUNT_SIZE) {
                let record = [count, code].concat();
                self.txn.put(CODE, hash, &record)?;
            }
            codes.advance()?;
        }
        Ok(())
    }

    /// Drops a reference, and deletes the code with its last one. Unknown or empty code is ignored.
    pub(super) fn release_code(&mut self, hash: Option<Word>) -> Result<()> {
        let Some(hash) = hash.filter(|hash| !hash.is_zero()) else { return Ok(()) };
        let stored = self.txn.get(CODE, hash.as_slice())?;
        let mut stored =
            Decoder(stored.ok_or_else(|| Error::corrupt(format!("code {hash} is missing")))?);
        match stored.u32()?.saturating_sub(1) {
            0 => self.txn.delete(CODE, hash.as_slice(), None).map(drop),
            holders => {
                let record = [&holders.to_be_bytes()[..], stored.0].concat();
                self.txn.put(CODE, hash.as_slice(), &record)
            }
        }
    }
}
