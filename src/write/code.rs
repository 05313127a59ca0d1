//! Code is stored once, with a count of those who hold it.
//!
//! Rows name code by its hash. The bytes go through a sorter of their own, and are put in
//! place once the fold has said which are held.

use std::collections::HashSet;

use super::Writer;
use crate::schema::CODE;
use crate::schema::encoding::{Decoder, Word};
use crate::sort::{SortWriter, Sorted};
use crate::{Error, Result};

/// Bounds the memory that telling repeated code takes. A repeat that slips by costs only spill.
const MOST_REMEMBERED: usize = 1 << 16;
const COUNT_SIZE: usize = size_of::<u32>();

/// Sends each code to the sorter once, however many rows have it.
pub(crate) struct CodeWriter<'s> {
    sorted: SortWriter<'s>,
    sent: HashSet<Word>,
}

impl<'s> CodeWriter<'s> {
    pub fn new(sorted: SortWriter<'s>) -> Self {
        Self { sorted, sent: HashSet::new() }
    }

    pub fn add(&mut self, hash: Word, code: &[u8]) -> Result<()> {
        if self.sent.len() == MOST_REMEMBERED {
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
    /// New code has only its count until [`fill_code`](Self::fill_code).
    pub(super) fn hold_code(&mut self, hash: &[u8]) -> Result<()> {
        let mut stored = Decoder(self.txn.get(CODE, hash)?.unwrap_or(&[0; COUNT_SIZE]));
        let holders = stored.u32()?.saturating_add(1);
        let record = [&holders.to_be_bytes()[..], stored.0].concat();
        self.txn.put(CODE, hash, &record)
    }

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
