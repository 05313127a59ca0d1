//! The size and the checksum that packs and format 1's chunks have in common.
//!
//! LMDB has no checksums of its own, so each of these page-sized values carries one. A writer
//! checks it before rewriting the value. A reader checks as many as `Txn::affords_check` allows.

use xxhash_rust::xxh3::xxh3_64;

use crate::{Error, Result};

/// The largest value that fits in one 4 KiB overflow page, after LMDB's 16-byte page header.
pub(crate) const PAGE_VALUE: usize = 4080;

/// The low four bytes of the XXH3-64 hash.
pub(super) fn of(bytes: &[u8]) -> [u8; 4] {
    (xxh3_64(bytes) as u32).to_le_bytes()
}

/// Whether `stored` is the checksum of `bytes`.
pub(super) fn holds(stored: &[u8], bytes: &[u8]) -> bool {
    // A fuzzer cannot guess a checksum, so with this check it would never reach the decoders.
    cfg!(fuzzing) || stored == of(bytes)
}

/// Turns a failed check into an error.
pub(crate) fn require(is_intact: bool) -> Result<()> {
    if is_intact { Ok(()) } else { Err(Error::corrupt("a page of past values fails its checksum")) }
}
