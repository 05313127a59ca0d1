//! Packs, which store many small sorted records in one page-sized LMDB value.
//!
//! LMDB would spend ten bytes and a whole key on each record, and leave a third of each page empty
//! after scattered inserts. A pack stores only the part of each key that differs from the previous
//! one, and is filled again when it is rewritten. The runs, the change lists and the block bodies
//! are all stored this way.
//!
//! ```text
//! checksum (4)  count (2)  a header for each record (4 each)  the records' bodies
//!
//! header:  shared length and open flag (1)  next byte of the subject (1)  end of the body (2)
//! body:    the rest of the subject  the key's number, unless it is OPEN (4)  the value
//! ```
//!
//! A pack is stored under the key of its last record. So an LMDB seek for the first key at or after
//! K lands on the one pack that has the first record at or after K. The search in that pack scans
//! the record headers, which lie together, and reads few of the bodies.
//!
//! `read/packs.rs` has the cursor over a table of packs, and `write/by_key/editor.rs` rewrites
//! them.

use std::cmp::Ordering;

use byteorder::{ByteOrder, LittleEndian};

use super::checksum;
use super::encoding::{Decoder, Encoder, malformed, shared_len};
use crate::Result;

pub(crate) const PACK_SIZE: usize = checksum::PAGE_VALUE;
/// A run or a piece of a change list stops growing at this size. A larger size would spend less on
/// keys, but make a search within the record longer, and leave more of each pack unused.
pub(crate) const FULL_RECORD: usize = 384;
/// The `last` of a subject's newest run, which later blocks extend. It sorts after every other
/// block, so a seek for any block finds one of the subject's runs, and the key stays the same as
/// the run grows.
pub(crate) const OPEN: u32 = u32::MAX;
/// The length of the longest key as LMDB stores it: an address, a slot and a 4-byte number.
pub(crate) const MAX_KEY_LEN: usize = 56;

/// The bytes that the checksum and the number of records take.
const PACK_HEADER: usize = 6;
/// Set in the first byte of a record's header if its `last` is [`OPEN`], which is then not stored.
const IS_OPEN: u8 = 0x80;

/// A record's header: how many bytes its subject shares with the previous one, plus [`IS_OPEN`];
/// the subject's next byte; and the offset at which its body ends, little-endian.
type RecordHeader = [u8; 4];

/// The key of a record in a pack. `S` must be a multiple of four.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PackKey<const S: usize> {
    /// An address (20 bytes), an address and a slot (52), or a big-endian block number (4).
    pub subject: [u8; S],
    /// For a run, the block of its last event, or [`OPEN`]. For a piece of a block's change list or
    /// body, the number of the piece.
    pub last: u32,
}

/// The same order as a derived one, without its call to `memcmp`, which costs more than the
/// comparison.
impl<const S: usize> Ord for PackKey<S> {
    #[inline(always)]
    fn cmp(&self, other: &Self) -> Ordering {
        let (own, others) = (self.subject.as_chunks::<4>(), other.subject.as_chunks::<4>());
        debug_assert!(own.1.is_empty());
        match own.0.iter().zip(others.0).find(|(own, other)| own != other) {
            Some((own, other)) => u32::from_be_bytes(*own).cmp(&u32::from_be_bytes(*other)),
            None => self.last.cmp(&other.last),
        }
    }
}

impl<const S: usize> PartialOrd for PackKey<S> {
    #[inline(always)]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<const S: usize> PackKey<S> {
    pub const LEAST: Self = Self { subject: [0; S], last: 0 };
    pub const GREATEST: Self = Self { subject: [u8::MAX; S], last: OPEN };

    /// The key of the subject's newest run.
    pub fn open(subject: [u8; S]) -> Self {
        Self { subject, last: OPEN }
    }

    /// The least key whose subject begins with `prefix`.
    #[inline]
    pub fn first(prefix: &[u8]) -> Self {
        let mut key = Self::LEAST;
        key.subject[..prefix.len()].copy_from_slice(prefix);
        key
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        Ok(Self { subject: bytes.array()?, last: bytes.u32()? })
    }

    /// Writes the key into `buffer` as LMDB stores it, which [`parse`](Self::parse) reads back.
    #[inline]
    pub fn bytes<'a>(&self, buffer: &'a mut [u8; MAX_KEY_LEN]) -> &'a [u8] {
        buffer[..S].copy_from_slice(&self.subject);
        buffer[S..S + 4].copy_from_slice(&self.last.to_be_bytes());
        &buffer[..S + 4]
    }
}

/// A stored pack, borrowed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Pack<'a> {
    headers: &'a [RecordHeader],
    bodies: &'a [u8],
}

impl<'a> Pack<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        let count = usize::from(LittleEndian::read_u16(&bytes.bytes(PACK_HEADER)?[4..]));
        Ok(Self { headers: bytes.bytes(4 * count)?.as_chunks().0, bodies: bytes.0 })
    }

    /// Whether the checksum matches. [`parse`](Self::parse) does not check it.
    pub fn is_intact(bytes: &[u8]) -> bool {
        bytes.len() >= PACK_HEADER && checksum::holds(&bytes[..4], &bytes[4..])
    }

    pub fn len(&self) -> usize {
        self.headers.len()
    }

    /// A record's body, which starts where the previous one ends.
    #[inline]
    fn body(&self, index: usize) -> Result<Decoder<'a>> {
        let end = |header: &RecordHeader| usize::from(LittleEndian::read_u16(&header[2..]));
        let (header, before) = (self.headers.get(index), self.headers.get(index.wrapping_sub(1)));
        let body = header.and_then(|header| self.bodies.get(before.map_or(0, end)..end(header)));
        body.map(Decoder).ok_or_else(malformed)
    }

    /// Returns the value of record `index`, and turns `key` into its key.
    ///
    /// The record does not store the start of its subject, so `key` must come in with those bytes.
    /// It must be the key of the previous record, or the key for which [`find`](Self::find)
    /// returned `index`.
    #[inline]
    pub fn record<const S: usize>(&self, index: usize, key: &mut PackKey<S>) -> Result<&'a [u8]> {
        let mut body = self.body(index)?;
        let [shared, next_byte, ..] = self.headers[index];
        let unshared = key.subject.get_mut(usize::from(shared & !IS_OPEN)..);
        if let [first, rest @ ..] = unshared.ok_or_else(malformed)? {
            *first = next_byte;
            rest.copy_from_slice(body.bytes(rest.len())?);
        }
        key.last = if shared & IS_OPEN == 0 { body.u32()? } else { OPEN };
        Ok(body.0)
    }

    /// The index of the first record at or after `wanted`, or the number of records if there is
    /// none.
    #[inline]
    pub fn find<const S: usize>(&self, wanted: &PackKey<S>) -> Result<usize> {
        self.find_from(0, 0, wanted)
    }

    /// As [`find`](Self::find), from record `start` on. The record before `start` must be less than
    /// `wanted`, and their subjects must have exactly `matched` leading bytes in common.
    #[inline]
    pub fn find_from<const S: usize>(
        &self,
        start: usize,
        mut matched: usize,
        wanted: &PackKey<S>,
    ) -> Result<usize> {
        // Both conditions hold again at each turn of the loop. So the record's header is mostly
        // enough to compare it with `wanted`:
        //
        // - If `shared > matched`, it repeats the byte that made the previous record less, so it is
        //   less too.
        // - If `shared < matched`, it exceeds the previous record in a byte where that one equals
        //   `wanted`, so it is greater.
        // - Otherwise its next byte decides, and only on a tie is its body read.
        for (index, [flagged, next_byte, ..]) in self.headers.iter().enumerate().skip(start) {
            let shared = usize::from(flagged & !IS_OPEN);
            let wanted_byte = wanted.subject.get(matched).unwrap_or(next_byte);
            if shared > matched || shared == matched && next_byte < wanted_byte {
                continue;
            }
            if shared < matched || next_byte > wanted_byte {
                return Ok(index);
            }
            let mut body = self.body(index)?;
            if let Some(wanted_rest) = wanted.subject.get(matched + 1..) {
                let rest = body.bytes(wanted_rest.len())?;
                let same = shared_len(rest, wanted_rest);
                matched += 1 + same;
                match rest.get(same).cmp(&wanted_rest.get(same)) {
                    Ordering::Less => continue,
                    Ordering::Greater => return Ok(index),
                    Ordering::Equal => {}
                }
            }
            // The subjects are equal, so the numbers decide.
            if flagged & IS_OPEN != 0 || body.u32()? >= wanted.last {
                return Ok(index);
            }
        }
        Ok(self.len())
    }
}

/// Builds packs from records, which must come in key order.
pub(crate) struct PackBuilder<const S: usize> {
    headers: Vec<RecordHeader>,
    bodies: Vec<u8>,
    /// The key of the latest record. It stays after [`finish`](Self::finish), as the key of that
    /// pack.
    pub last: PackKey<S>,
}

impl<const S: usize> Default for PackBuilder<S> {
    fn default() -> Self {
        Self { headers: Vec::new(), bodies: Vec::new(), last: PackKey::LEAST }
    }
}

impl<const S: usize> PackBuilder<S> {
    pub fn is_empty(&self) -> bool {
        self.headers.is_empty()
    }

    /// The bytes that the pack would take if it were finished now.
    pub fn size(&self) -> usize {
        PACK_HEADER + 4 * self.headers.len() + self.bodies.len()
    }

    /// Adds a record, or returns false if that would take the pack past `limit` bytes. An empty
    /// pack accepts any record. `shared` is how many leading bytes its subject shares with the
    /// previous one.
    #[inline]
    pub fn try_push(
        &mut self,
        key: &PackKey<S>,
        shared: usize,
        value: &[u8],
        limit: usize,
    ) -> bool {
        let shared = if self.is_empty() { 0 } else { shared };
        let (next_byte, rest) = key.subject[shared..].split_first().unwrap_or((&0, &[]));
        let (flag, last_len) = if key.last == OPEN { (IS_OPEN, 0) } else { (0, 4) };
        if !self.is_empty() && self.size() + 4 + rest.len() + last_len + value.len() > limit {
            return false;
        }
        self.bodies.extend_from_slice(rest);
        if key.last != OPEN {
            self.bodies.put_u32(key.last);
        }
        self.bodies.extend_from_slice(value);
        let [low, high] = (self.bodies.len() as u16).to_le_bytes();
        self.headers.push([shared as u8 | flag, *next_byte, low, high]);
        self.last = *key;
        true
    }

    /// Replaces the contents of `out` with the pack, and empties the builder.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        out.clear();
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&(self.headers.len() as u16).to_le_bytes());
        out.extend_from_slice(self.headers.as_flattened());
        out.append(&mut self.bodies);
        self.headers.clear();
        let checksum = checksum::of(&out[4..]);
        out[..4].copy_from_slice(&checksum);
    }
}
