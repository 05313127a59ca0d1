//! The events of accounts and slots, and the changesets in which format 1 stores them.
//!
//! `AccountBefore` and `SlotBefore` are the decoded form of an event in every format. The rest of
//! this file is for format 1 alone. There, the events of one block are sorted by key and cut into
//! page-sized chunks. A chunk is stored under its block and its last key, so one seek finds the
//! only chunk that can hold a given account or slot.
//!
//! ```text
//! group count (2)  checksum (4)  an offset for each group (2 each)  the groups
//! ```
//!
//! A group is an address followed by a body, which is the account's event or the events of its
//! slots.

use alloy_primitives::{Address, B256};
use byteorder::{ByteOrder, LittleEndian};

use super::account::AccountState;
use super::checksum;
use super::encoding::{Decoder, Encoder, Word, malformed};
use crate::{Fields, Op, Result};

/// A chunk fills one page. A single value for a whole block would waste half a page on average, and
/// could not hold a base state.
const CHUNK_SIZE: usize = checksum::PAGE_VALUE;
/// The bytes that the number of groups and the checksum take.
const CHUNK_HEADER: usize = 6;
const ADDRESS: usize = 20;
/// The length of the longest key: a block, an address and a slot.
pub(crate) const MAX_KEY_LEN: usize = 56;

/// Encodes an op in two bits. Zero stands for an event without one.
#[inline]
pub(crate) fn encode_op(op: Option<Op>) -> u8 {
    op.map_or(0, |op| op as u8 + 1)
}

/// Decodes the low two bits, and ignores the others.
#[inline]
pub(crate) fn decode_op(bits: u8) -> Option<Op> {
    [None, Some(Op::Create), Some(Op::Update), Some(Op::Delete)][usize::from(bits & 3)]
}

/// An event's flags byte: the op in bits 0 and 1, and the fields with a gap in bits 2 to 5.
fn encode_flags(op: Option<Op>, gaps: Fields) -> u8 {
    encode_op(op) | gaps.bits() << 2
}

fn decode_flags(flags: u8) -> (Option<Op>, Fields) {
    (decode_op(flags), Fields::from_bits(flags >> 2))
}

/// An account's event: the account as it was before a block, and what that block did to it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AccountBefore {
    /// `None` if the block changed nothing, but revealed something that an unwind must undo, such
    /// as a gap.
    pub op: Option<Op>,
    /// The fields that have a gap at this block.
    pub gaps: Fields,
    /// The block revealed that a slot was not zero before it, though `state` counts no live slot.
    /// So the account existed.
    pub showed_storage: bool,
    /// The block left the account with other code. The event holds a reference to the old code,
    /// which pruning it releases.
    pub replaced_code: bool,
    /// The index of the block's last transaction that changed the account. Format 1 does not store
    /// it.
    pub transaction: Option<u32>,
    /// The account as the index knew it before the block. Values that it learned later are not
    /// filled in.
    pub state: AccountState,
}

// The remaining bits of an account event's flags byte.
const SHOWED_STORAGE: u8 = 1 << 6;
const REPLACED_CODE: u8 = 1 << 7;

impl AccountBefore {
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let showed = if self.showed_storage { SHOWED_STORAGE } else { 0 };
        let replaced = if self.replaced_code { REPLACED_CODE } else { 0 };
        out.push(encode_flags(self.op, self.gaps) | showed | replaced);
        self.state.encode(out);
    }

    #[inline]
    pub fn decode(body: &[u8]) -> Result<Self> {
        let mut body = Decoder(body);
        let flags = body.u8()?;
        let (op, gaps) = decode_flags(flags);
        Ok(Self {
            op,
            gaps,
            showed_storage: flags & SHOWED_STORAGE != 0,
            replaced_code: flags & REPLACED_CODE != 0,
            transaction: None,
            state: AccountState::decode(&mut body)?,
        })
    }
}

/// A slot's event: the slot as it was before a block, and what that block did to it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SlotBefore {
    pub slot: B256,
    /// As for [`AccountBefore::op`].
    pub op: Option<Op>,
    /// Contains `Field::Storage` if the slot has a gap at this block.
    pub gaps: Fields,
    /// As for [`AccountBefore::transaction`].
    pub transaction: Option<u32>,
    /// The last known value before the block. It is zero if this block was the first to show the
    /// slot.
    pub value: Word,
}

impl SlotBefore {
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_word(&self.slot);
        out.push(encode_flags(self.op, self.gaps));
        out.put_word(&self.value);
    }

    #[inline]
    pub fn decode(body: &mut Decoder<'_>) -> Result<Self> {
        let slot = body.word()?;
        let (op, gaps) = decode_flags(body.u8()?);
        Ok(Self { slot, op, gaps, transaction: None, value: body.word()? })
    }
}

/// Builds in `buffer` the key to seek for an event of `block`. `subject` is an address or a slot
/// key.
#[inline]
pub(crate) fn key<'a>(buffer: &'a mut [u8; MAX_KEY_LEN], block: u32, subject: &[u8]) -> &'a [u8] {
    buffer[..4].copy_from_slice(&block.to_be_bytes());
    buffer[4..4 + subject.len()].copy_from_slice(subject);
    &buffer[..4 + subject.len()]
}

/// A stored chunk, borrowed. Its groups are in address order.
#[derive(Clone, Copy, Default)]
pub(crate) struct ChangesetChunk<'a> {
    /// Where each group starts in `groups`, little-endian.
    offsets: &'a [[u8; 2]],
    groups: &'a [u8],
}

impl<'a> ChangesetChunk<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        let count = LittleEndian::read_u16(bytes.bytes(CHUNK_HEADER)?) as usize;
        Ok(Self { offsets: bytes.bytes(2 * count)?.as_chunks().0, groups: bytes.0 })
    }

    /// Whether the checksum matches. [`parse`](Self::parse) does not check it.
    pub fn is_intact(bytes: &[u8]) -> bool {
        bytes.len() >= CHUNK_HEADER
            && checksum::holds(&bytes[2..CHUNK_HEADER], &bytes[CHUNK_HEADER..])
    }

    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    /// The address and the body of a group.
    #[inline]
    pub fn group(&self, index: usize) -> Result<(Address, &'a [u8])> {
        let offset = |index: usize| {
            self.offsets.get(index).map_or(self.groups.len(), |at| u16::from_le_bytes(*at).into())
        };
        let mut group =
            Decoder(self.groups.get(offset(index)..offset(index + 1)).ok_or_else(malformed)?);
        Ok((group.address()?, group.0))
    }

    /// The body of the group of `address`, if the chunk has one.
    #[inline]
    pub fn find(&self, address: Address) -> Result<Option<&'a [u8]>> {
        let index = self.offsets.binary_search_by(|at| {
            let at = usize::from(u16::from_le_bytes(*at));
            self.groups.get(at..at + ADDRESS).cmp(&Some(address.as_slice()))
        });
        index.ok().map(|index| self.group(index).map(|(_, body)| body)).transpose()
    }
}

/// Builds chunks from the events of one block, which must come in key order.
#[derive(Default)]
pub(crate) struct ChunkBuilder {
    offsets: Vec<[u8; 2]>,
    groups: Vec<u8>,
    /// Where the latest group starts in `groups`.
    last_group: usize,
    /// Where the latest event starts in `groups`. A slot's event begins with the slot, which goes
    /// into the chunk's key.
    last_body: usize,
}

impl ChunkBuilder {
    /// Adds `entry`, which is an address followed by an encoded event. Returns false, and adds
    /// nothing, if it does not fit. Consecutive slots of one address share a group.
    #[inline]
    pub fn try_push(&mut self, entry: &[u8]) -> bool {
        let (address, body) = entry.split_at(ADDRESS);
        let continues = self.groups[self.last_group..].starts_with(address);
        let needs = if continues { body.len() } else { 2 + entry.len() };
        if CHUNK_HEADER + 2 * self.offsets.len() + self.groups.len() + needs > CHUNK_SIZE {
            return false;
        }
        if !continues {
            self.last_group = self.groups.len();
            self.offsets.push((self.last_group as u16).to_le_bytes());
        }
        self.groups.extend_from_slice(if continues { body } else { entry });
        self.last_body = self.groups.len() - body.len();
        true
    }

    /// Writes the chunk into `key` and `value`, and empties the builder. `of_slots` says that the
    /// chunk is for `storage_changes`, whose keys end with a slot.
    pub fn finish(
        &mut self,
        block: u32,
        of_slots: bool,
        key: &mut Vec<u8>,
        value: &mut Vec<u8>,
    ) -> Result<()> {
        key.clear();
        key.put_u32(block);
        key.extend_from_slice(&self.groups[self.last_group..][..ADDRESS]);
        if of_slots {
            key.extend_from_slice(Decoder(&self.groups[self.last_body..]).word()?.as_slice());
        }
        value.clear();
        value.resize(CHUNK_HEADER, 0);
        value.extend_from_slice(self.offsets.as_flattened());
        value.append(&mut self.groups);
        let checksum = checksum::of(&value[CHUNK_HEADER..]);
        LittleEndian::write_u16(value, self.offsets.len() as u16);
        value[2..CHUNK_HEADER].copy_from_slice(&checksum);
        self.offsets.clear();
        self.last_group = 0;
        Ok(())
    }
}
