//! The five bytes of a history entry.

use byteorder::{ByteOrder, LittleEndian};

use super::encoding::malformed;
use crate::{Change, Op, Result};

/// ASCII `C`, `U` or `D`, then the block as a little-endian `u32`.
pub(crate) type Entry = [u8; 5];

/// Sorts before every entry of `block`, and after those of earlier blocks.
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

/// Stands for the op in a slot's run, where a block changed nothing but told the index something.
const NEWS: u8 = b'N';

#[inline]
pub(crate) fn of_event(op: Option<Op>, block: u32) -> Entry {
    let mut entry = probe(block);
    entry[0] = op.map_or(NEWS, |op| op.letter() as u8);
    entry
}

#[inline]
pub(crate) fn event_op(entry: &Entry) -> Option<Op> {
    (entry[0] != NEWS).then(|| op(entry))
}

#[inline]
pub(crate) fn is_lifecycle(entry: &Entry) -> bool {
    op(entry) != Op::Update
}

#[inline]
pub(crate) fn block(entry: &Entry) -> u32 {
    LittleEndian::read_u32(&entry[1..])
}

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

#[inline]
pub(crate) fn one(bytes: &[u8]) -> Result<&Entry> {
    bytes.try_into().map_err(|_| malformed())
}

#[inline]
pub(crate) fn many(bytes: &[u8]) -> Result<&[Entry]> {
    match bytes.as_chunks() {
        (entries, []) => Ok(entries),
        _ => Err(malformed()),
    }
}

/// How many of the sorted `entries` lie before `limit`.
#[inline]
pub(crate) fn count_before(entries: &[Entry], limit: u64) -> usize {
    entries.partition_point(|entry| u64::from(block(entry)) < limit)
}
