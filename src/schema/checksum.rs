//! What packs and changesets' chunks have in common: a page to fill, and a checksum over it.

use xxhash_rust::xxh3::xxh3_64;

use crate::{Error, Result};

/// Fills one 4 KiB overflow page.
pub(crate) const PAGE_VALUE: usize = 4080;

pub(super) fn of(bytes: &[u8]) -> [u8; 4] {
    (xxh3_64(bytes) as u32).to_le_bytes()
}

pub(super) fn holds(stored: &[u8], bytes: &[u8]) -> bool {
    // A fuzzer cannot guess one, and would never reach the decoders.
    cfg!(fuzzing) || stored == of(bytes)
}

pub(crate) fn require(is_intact: bool) -> Result<()> {
    if is_intact { Ok(()) } else { Err(Error::corrupt("a page of past values fails its checksum")) }
}
