//! The value of the `header` table: the fields of a header that the `block` table lacks.
//!
//! A record starts with two bit masks, as varints. The first says which fields are known. The
//! second says which of those have their usual value, such as the root of an empty trie, and so
//! take no bytes. The other known fields follow in order. A logs bloom that is mostly zero is
//! stored as a bitmap of its non-zero bytes, followed by those bytes.
//!
//! The usual parent hash is the hash that `block` has for the previous block, so decoding needs
//! that hash too.

use alloy_primitives::{B256, b256};
use alloy_trie::EMPTY_ROOT_HASH;

use crate::kv::Txn;
use crate::schema::HEADER;
use crate::schema::encoding::{Decoder, Encoder, malformed};
use crate::schema::meta::{Format, Meta};
use crate::types::FieldEncoding;
use crate::{FullHeader, HeaderField, Result};

/// The Keccak-256 hash of an empty RLP list.
pub(crate) const NO_UNCLES: B256 =
    b256!("1dcc4de8dec75d7aab85b567b6ccd41ad312451b948a7413f0a142fd40d49347");
/// The SHA-256 hash of no bytes, which is the EIP-7685 hash of a block without requests.
const NO_REQUESTS: B256 = b256!("e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855");
/// Bit 0 of the first mask: the header was presumed from a genesis file.
const PRESUMED: u64 = 1;
/// Bit 0 of the second mask: the logs bloom is stored in its sparse form.
const SPARSE_BLOOM: u64 = 1;
const BLOOM_LEN: usize = 256;
/// A sparse bloom starts with a bit for each byte, so it is shorter only if more bytes than this
/// are zero.
const BLOOM_BITMAP_LEN: usize = BLOOM_LEN / 8;

/// The value of a field in a block that has nothing to put there.
pub(crate) fn empty_value(field: HeaderField) -> &'static [u8] {
    use HeaderField::*;
    match (field, field.shape()) {
        (Sha3Uncles, _) => &NO_UNCLES.0,
        (RequestsHash, _) => &NO_REQUESTS.0,
        (TransactionsRoot | ReceiptsRoot | WithdrawalsRoot, _) => &EMPTY_ROOT_HASH.0,
        (_, FieldEncoding::Fixed(len)) => &[0; 256][..len],
        _ => &[],
    }
}

/// The value that is stored as just a bit of the second mask. `previous` is the hash of the block
/// before, and without it the parent hash has no usual value.
fn usual(field: HeaderField, previous: &Option<B256>) -> Option<&[u8]> {
    match field {
        HeaderField::ParentHash => previous.as_ref().map(B256::as_slice),
        _ => Some(empty_value(field)),
    }
}

/// The field's bit in either mask. Bit 0 is taken by the flags above.
fn bit(field: HeaderField) -> u64 {
    2 << field as u32
}

/// `previous` is the hash of the block before. [`decode`] must be given the same one.
pub(crate) fn encode(header: &FullHeader, previous: Option<B256>, out: &mut Vec<u8>) {
    let (mut known, mut short) = (if header.is_presumed { PRESUMED } else { 0 }, 0);
    let mut values = Vec::new();
    for (field, bytes) in header.fields() {
        known |= bit(field);
        let nonzero = || bytes.iter().filter(|byte| **byte != 0);
        if usual(field, &previous) == Some(bytes) {
            short |= bit(field);
        } else if field == HeaderField::LogsBloom
            && nonzero().count() < BLOOM_LEN - BLOOM_BITMAP_LEN
        {
            short |= SPARSE_BLOOM;
            let mark = |bits, byte: &u8| bits << 1 | u8::from(*byte != 0);
            values.extend(bytes.chunks(8).map(|eight| eight.iter().fold(0, mark)));
            values.extend(nonzero());
        } else {
            if !matches!(field.shape(), FieldEncoding::Fixed(_)) {
                values.put_varint(bytes.len() as u64);
            }
            values.extend_from_slice(bytes);
        }
    }
    out.put_varint(known);
    out.put_varint(short);
    out.extend(values);
}

pub(crate) fn decode(block: u32, bytes: &[u8], previous: Option<B256>) -> Result<FullHeader> {
    let (mut header, mut bytes) = (FullHeader::new(block.into()), Decoder(bytes));
    let (known, short) = (bytes.varint()?, bytes.varint()?);
    header.is_presumed = known & PRESUMED != 0;
    for field in HeaderField::all().filter(|field| known & bit(*field) != 0) {
        if short & bit(field) != 0 {
            header.set(field, usual(field, &previous).ok_or_else(malformed)?);
        } else if field == HeaderField::LogsBloom && short & SPARSE_BLOOM != 0 {
            let (marks, mut bloom) = (bytes.array::<BLOOM_BITMAP_LEN>()?, [0; BLOOM_LEN]);
            for place in (0..BLOOM_LEN).filter(|place| marks[place / 8] << (place % 8) & 0x80 != 0)
            {
                bloom[place] = bytes.u8()?;
            }
            header.set(field, &bloom);
        } else {
            let len = match field.shape() {
                FieldEncoding::Fixed(len) => len,
                _ => bytes.varint()? as usize,
            };
            header.set(field, bytes.bytes(len)?);
        }
    }
    if bytes.0.is_empty() { Ok(header) } else { Err(malformed()) }
}

/// The hash of the block before `block`, if the index has it.
pub(crate) fn previous_hash(txn: &Txn, block: u32) -> Result<Option<B256>> {
    block.checked_sub(1).map_or(Ok(None), |parent| Ok(super::load(txn, parent)?.hash))
}

/// Loads the fields that the `header` table has for `block`. There are none if it has no record.
pub(crate) fn load(txn: &Txn, meta: &Meta, block: u32) -> Result<FullHeader> {
    if meta.format != Format::One
        && let Some(bytes) = txn.get(HEADER, &block.to_be_bytes())?
    {
        return decode(block, bytes, previous_hash(txn, block)?);
    }
    Ok(FullHeader::new(block.into()))
}
