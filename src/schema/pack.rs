//! Small sorted records, many to a page-sized value.
//!
//! LMDB would spend ten bytes and a whole key on each, and leave a third of a page empty after
//! scattered inserts. Packs share what keys have in common, and are filled again when rewritten.

use std::cmp::Ordering;

use byteorder::{ByteOrder, LittleEndian};

use super::checksum;
use super::encoding::{Decoder, Encoder, malformed, shared_len};
use crate::Result;

pub(crate) const PACK_SIZE: usize = checksum::PAGE_VALUE;
/// A record stops growing at this size, which bounds both a search in it and a pack's waste.
pub(crate) const FULL_RECORD: usize = 384;
/// The `last` of a subject's newest run, which later blocks extend.
pub(crate) const OPEN: u32 = u32::MAX;

/// A checksum, and the number of records.
const HEADER: usize = 6;
const IS_OPEN: u8 = 0x80;

/// The bytes that a subject shares with the one before; its next byte; where its body ends.
type Head = [u8; 4];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PackKey<const S: usize> {
    pub subject: [u8; S],
    pub last: u32,
}

/// As if derived, but without a call to `memcmp`, which costs more than the comparison.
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

    /// As LMDB has it: a pack is stored under the key of its last record.
    #[inline]
    pub fn bytes<'a>(&self, buffer: &'a mut [u8; 56]) -> &'a [u8] {
        buffer[..S].copy_from_slice(&self.subject);
        buffer[S..S + 4].copy_from_slice(&self.last.to_be_bytes());
        &buffer[..S + 4]
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Pack<'a> {
    heads: &'a [Head],
    bodies: &'a [u8],
}

impl<'a> Pack<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        let count = usize::from(LittleEndian::read_u16(&bytes.bytes(HEADER)?[4..]));
        Ok(Self { heads: bytes.bytes(4 * count)?.as_chunks().0, bodies: bytes.0 })
    }

    pub fn is_intact(bytes: &[u8]) -> bool {
        bytes.len() >= HEADER && checksum::holds(&bytes[..4], &bytes[4..])
    }

    pub fn len(&self) -> usize {
        self.heads.len()
    }

    #[inline]
    fn body(&self, index: usize) -> Result<Decoder<'a>> {
        let end = |head: &Head| usize::from(LittleEndian::read_u16(&head[2..]));
        let (head, before) = (self.heads.get(index), self.heads.get(index.wrapping_sub(1)));
        let body = head.and_then(|head| self.bodies.get(before.map_or(0, end)..end(head)));
        body.map(Decoder).ok_or_else(malformed)
    }

    /// Gives a record's value, and makes `key` its key. That must come in as the key of the
    /// record before, or as the one that [`find`](Self::find) was given.
    #[inline]
    pub fn record<const S: usize>(&self, index: usize, key: &mut PackKey<S>) -> Result<&'a [u8]> {
        let mut body = self.body(index)?;
        let [shared, next_byte, ..] = self.heads[index];
        let unshared = key.subject.get_mut(usize::from(shared & !IS_OPEN)..);
        if let [first, rest @ ..] = unshared.ok_or_else(malformed)? {
            *first = next_byte;
            rest.copy_from_slice(body.bytes(rest.len())?);
        }
        key.last = if shared & IS_OPEN == 0 { body.u32()? } else { OPEN };
        Ok(body.0)
    }

    /// The place of the first record at or after `wanted`. The heads rule most out by themselves.
    #[inline]
    pub fn find<const S: usize>(&self, wanted: &PackKey<S>) -> Result<usize> {
        self.find_from(0, 0, wanted)
    }

    /// The same from `start` on, where the record before is less than `wanted`, and shares `matched`
    /// bytes with its subject.
    #[inline]
    pub fn find_from<const S: usize>(
        &self,
        start: usize,
        mut matched: usize,
        wanted: &PackKey<S>,
    ) -> Result<usize> {
        for (index, [flagged, next_byte, ..]) in self.heads.iter().enumerate().skip(start) {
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
            if flagged & IS_OPEN != 0 || body.u32()? >= wanted.last {
                return Ok(index);
            }
        }
        Ok(self.len())
    }
}

pub(crate) struct PackBuilder<const S: usize> {
    heads: Vec<Head>,
    bodies: Vec<u8>,
    /// The key of the latest record, even once that has left with its pack.
    pub last: PackKey<S>,
}

impl<const S: usize> Default for PackBuilder<S> {
    fn default() -> Self {
        Self { heads: Vec::new(), bodies: Vec::new(), last: PackKey::LEAST }
    }
}

impl<const S: usize> PackBuilder<S> {
    pub fn is_empty(&self) -> bool {
        self.heads.is_empty()
    }

    pub fn size(&self) -> usize {
        HEADER + 4 * self.heads.len() + self.bodies.len()
    }

    /// Adds a record, unless that would take the pack past `limit` bytes. `shared` is what its
    /// subject has in common with the one before.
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
        self.heads.push([shared as u8 | flag, *next_byte, low, high]);
        self.last = *key;
        true
    }

    /// Replaces `out` with the pack, and starts the next.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        out.clear();
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&(self.heads.len() as u16).to_le_bytes());
        out.extend_from_slice(self.heads.as_flattened());
        out.append(&mut self.bodies);
        self.heads.clear();
        let checksum = checksum::of(&out[4..]);
        out[..4].copy_from_slice(&checksum);
    }
}
