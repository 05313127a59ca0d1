//! The five-byte history entry, `op ‖ block`, on which the index is built.
//!
//! An account's history is stored as LMDB duplicates: many sorted values under one key, the
//! address. Each value is an ASCII op followed by a little-endian block number.
//!
//! ```text
//!   op   block
//!   43   05 00 00 00    C 5
//!   00   07 00 00 00    the probe for block 7, which is never stored
//!   55   09 00 00 00    U 9
//!   55   2C 01 00 00    U 300
//! ```
//!
//! The table has the flag `REVERSEDUP`, so LMDB compares values from their last byte to their
//! first. That reads the block from its most significant byte down, and the op last. Entries
//! therefore sort by block although the op comes first, and no custom comparator is needed.
//!
//! To find the first change at or after block N, a reader asks for the first value that is at least
//! `00 ‖ N`. Zero is less than every op, so this one `GET_BOTH_RANGE` lands on the entry of block N
//! if there is one, and otherwise on the next. The entry is the whole answer: it says when the
//! account changed and how.
//!
//! All entries have the same size, so with `DUPFIXED` LMDB stores them back to back, and a page of
//! them can be borrowed as a slice. A slot's runs hold arrays of the same entries.

use byteorder::{ByteOrder, LittleEndian};

use super::encoding::malformed;
use crate::{Change, Op, Result};

/// ASCII `C`, `U` or `D`, then the block as a little-endian `u32`.
pub(crate) type Entry = [u8; 5];

/// The value to seek for. It sorts before any entry of `block`, and after those of earlier blocks.
#[inline]
pub(crate) fn probe(block: u32) -> Entry {
    let mut entry = [0; 5];
    LittleEndian::write_u32(&mut entry[1..], block);
    entry
}

#[inline]
pub(crate) fn encode(op: Op, block: u32) -> Entry {
    of_event(Some(op), block)
}

/// Takes the place of the op in an event that changed nothing. It occurs only in a slot's runs.
const NO_OP: u8 = b'N';

/// The entry of an event, which has no op if it changed nothing.
#[inline]
pub(crate) fn of_event(op: Option<Op>, block: u32) -> Entry {
    let mut entry = probe(block);
    entry[0] = op.map_or(NO_OP, |op| op.letter() as u8);
    entry
}

/// The op of an entry that may come from a slot's run, or `None` if its event changed nothing.
#[inline]
pub(crate) fn event_op(entry: &Entry) -> Option<Op> {
    (entry[0] != NO_OP).then(|| op(entry))
}

/// Whether the entry is a `C` or a `D`, which the lifecycle tables repeat.
#[inline]
pub(crate) fn is_lifecycle(entry: &Entry) -> bool {
    op(entry) != Op::Update
}

#[inline]
pub(crate) fn block(entry: &Entry) -> u32 {
    LittleEndian::read_u32(&entry[1..])
}

/// The op of an entry that is known to be a change. Any byte but `C` and `D` reads as an update.
#[inline]
pub(crate) fn op(entry: &Entry) -> Op {
    match entry[0] {
        b'C' => Op::Create,
        b'D' => Op::Delete,
        _ => Op::Update,
    }
}

#[inline]
pub(crate) fn decode(entry: &Entry) -> Change {
    Change::new(block(entry).into(), op(entry))
}

/// Borrows stored bytes as exactly one entry.
#[inline]
pub(crate) fn one(bytes: &[u8]) -> Result<&Entry> {
    bytes.try_into().map_err(|_| malformed())
}

/// Borrows stored bytes as a whole number of entries.
#[inline]
pub(crate) fn many(bytes: &[u8]) -> Result<&[Entry]> {
    match bytes.as_chunks() {
        (entries, []) => Ok(entries),
        _ => Err(malformed()),
    }
}

/// How many of the sorted `entries` are of blocks before `limit`.
#[inline]
pub(crate) fn count_before(entries: &[Entry], limit: u64) -> usize {
    entries.partition_point(|entry| u64::from(block(entry)) < limit)
}
