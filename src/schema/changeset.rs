//! What each block changed, with the values before, packed into page-sized chunks.

use alloy_primitives::{Address, B256};
use byteorder::{ByteOrder, LittleEndian};

use super::account::State;
use super::checksum;
use super::encoding::{Decoder, Encoder, Word, malformed};
use crate::{Fields, Op, Result};

/// One value for a whole block would waste half a page on average, and could not hold a base state.
const CHUNK_SIZE: usize = checksum::PAGE_VALUE;
/// The number of groups, and a checksum.
const CHUNK_HEADER: usize = 6;
const ADDRESS: usize = 20;

/// In two bits.
#[inline]
pub(crate) fn encode_op(op: Option<Op>) -> u8 {
    op.map_or(0, |op| op as u8 + 1)
}

#[inline]
pub(crate) fn decode_op(bits: u8) -> Option<Op> {
    [None, Some(Op::Create), Some(Op::Update), Some(Op::Delete)][usize::from(bits & 3)]
}

fn encode_head(op: Option<Op>, gaps: Fields) -> u8 {
    encode_op(op) | gaps.bits() << 2
}

fn decode_head(head: u8) -> (Option<Op>, Fields) {
    (decode_op(head), Fields::from_bits(head >> 2))
}

/// An account as it was before a block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AccountBefore {
    /// `None` where the block changed nothing but told the index something, which an unwind
    /// must take back.
    pub op: Option<Op>,
    pub gaps: Fields,
    /// The block showed a slot that was not zero before it.
    pub showed_storage: bool,
    /// The block left the account with other code, so pruning it lets go of the old.
    pub replaced_code: bool,
    /// The last one in the block that changed the account. A changeset does not keep it.
    pub transaction: Option<u32>,
    pub state: State,
}

const SHOWED_STORAGE: u8 = 1 << 6;
const REPLACED_CODE: u8 = 1 << 7;

impl AccountBefore {
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        let showed = if self.showed_storage { SHOWED_STORAGE } else { 0 };
        let replaced = if self.replaced_code { REPLACED_CODE } else { 0 };
        out.push(encode_head(self.op, self.gaps) | showed | replaced);
        self.state.encode(out);
    }

    #[inline]
    pub fn decode(body: &[u8]) -> Result<Self> {
        let mut body = Decoder(body);
        let head = body.u8()?;
        let (op, gaps) = decode_head(head);
        Ok(Self {
            op,
            gaps,
            showed_storage: head & SHOWED_STORAGE != 0,
            replaced_code: head & REPLACED_CODE != 0,
            transaction: None,
            state: State::decode(&mut body)?,
        })
    }
}

/// A slot as it was before a block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SlotBefore {
    pub slot: B256,
    /// As for [`AccountBefore::op`].
    pub op: Option<Op>,
    pub gaps: Fields,
    /// As for [`AccountBefore::transaction`].
    pub transaction: Option<u32>,
    /// Zero in the block that first showed the slot.
    pub value: Word,
}

impl SlotBefore {
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_word(&self.slot);
        out.push(encode_head(self.op, self.gaps));
        out.put_word(&self.value);
    }

    #[inline]
    pub fn decode(body: &mut Decoder<'_>) -> Result<Self> {
        let slot = body.word()?;
        let (op, gaps) = decode_head(body.u8()?);
        Ok(Self { slot, op, gaps, transaction: None, value: body.word()? })
    }
}

/// The key to seek for an entry of `block`; `subject` is an address or a slot key.
#[inline]
pub(crate) fn key<'a>(buffer: &'a mut [u8; 56], block: u32, subject: &[u8]) -> &'a [u8] {
    buffer[..4].copy_from_slice(&block.to_be_bytes());
    buffer[4..4 + subject.len()].copy_from_slice(subject);
    &buffer[..4 + subject.len()]
}

/// Groups in address order. A group is an address and a body: one account, or its slots.
#[derive(Clone, Copy, Default)]
pub(crate) struct Chunk<'a> {
    offsets: &'a [[u8; 2]],
    groups: &'a [u8],
}

impl<'a> Chunk<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        let count = LittleEndian::read_u16(bytes.bytes(CHUNK_HEADER)?) as usize;
        Ok(Self { offsets: bytes.bytes(2 * count)?.as_chunks().0, groups: bytes.0 })
    }

    pub fn is_intact(bytes: &[u8]) -> bool {
        bytes.len() >= CHUNK_HEADER
            && checksum::holds(&bytes[2..CHUNK_HEADER], &bytes[CHUNK_HEADER..])
    }

    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    #[inline]
    pub fn group(&self, index: usize) -> Result<(Address, &'a [u8])> {
        let offset = |index: usize| {
            self.offsets.get(index).map_or(self.groups.len(), |at| u16::from_le_bytes(*at).into())
        };
        let mut group =
            Decoder(self.groups.get(offset(index)..offset(index + 1)).ok_or_else(malformed)?);
        Ok((group.address()?, group.0))
    }

    /// The body of `address`.
    #[inline]
    pub fn find(&self, address: Address) -> Result<Option<&'a [u8]>> {
        let index = self.offsets.binary_search_by(|at| {
            let at = usize::from(u16::from_le_bytes(*at));
            self.groups.get(at..at + ADDRESS).cmp(&Some(address.as_slice()))
        });
        index.ok().map(|index| self.group(index).map(|(_, body)| body)).transpose()
    }
}

/// Packs the sorted entries of one block.
#[derive(Default)]
pub(crate) struct ChunkBuilder {
    offsets: Vec<[u8; 2]>,
    groups: Vec<u8>,
    last_group: usize,
    last_body: usize,
}

impl ChunkBuilder {
    /// Adds an address and a body, unless the chunk is too full.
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

    /// Writes the chunk's key and value, and starts the next.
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
