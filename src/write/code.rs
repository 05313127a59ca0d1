//! Code is stored once, with a count of those who hold it.

use super::Writer;
use crate::schema::CODE;
use crate::schema::wire::{Take, Word};
use crate::{Error, Result};

impl Writer<'_> {
    /// `code` may be left empty where the hash is held already.
    pub(super) fn hold_code(&mut self, hash: &[u8], code: &[u8]) -> Result<()> {
        let mut stored = self.txn.get(CODE, hash)?.map(Take);
        let holders = stored.as_mut().map_or(Ok(0), Take::u32)?;
        let record =
            [&holders.saturating_add(1).to_be_bytes()[..], stored.map_or(code, |stored| stored.0)]
                .concat();
        self.txn.put(CODE, hash, &record)
    }

    pub(super) fn release_code(&mut self, hash: Option<Word>) -> Result<()> {
        let Some(hash) = hash.filter(|hash| !hash.is_zero()) else { return Ok(()) };
        let stored = self.txn.get(CODE, hash.as_slice())?;
        let mut stored =
            Take(stored.ok_or_else(|| Error::corrupt(format!("code {hash} is missing")))?);
        match stored.u32()?.saturating_sub(1) {
            0 => self.txn.delete(CODE, hash.as_slice(), None).map(drop),
            holders => {
                let record = [&holders.to_be_bytes()[..], stored.0].concat();
                self.txn.put(CODE, hash.as_slice(), &record)
            }
        }
    }
}
