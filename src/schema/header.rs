//! The value of the `block` table: a block's hash, timestamp and state root, each where known.
//!
//! Every format has this record. Format 2 adds the other fields of the header, in `rest`, and the
//! chain's fork schedule, in `forks`.

pub(crate) mod forks;
pub(crate) mod rest;

use super::BLOCK;
use super::encoding::{self, Decoder, Encoder};
use crate::kv::Txn;
use crate::{Header, Result};

pub(crate) fn encode(header: &Header, out: &mut Vec<u8>) {
    out.put_maybe_word(header.hash.as_ref());
    out.put_maybe_word(header.timestamp.map(encoding::word_of_u64).as_ref());
    header.state_root.iter().for_each(|root| out.put_word(root));
}

pub(crate) fn decode(bytes: &[u8]) -> Result<Header> {
    let mut bytes = Decoder(bytes);
    Ok(Header {
        hash: bytes.maybe_word()?,
        timestamp: bytes.maybe_word()?.as_ref().map(encoding::u64_of),
        state_root: (!bytes.0.is_empty()).then(|| bytes.word()).transpose()?,
    })
}

/// Every field is `None` if the block has no record.
pub(crate) fn load(txn: &Txn, block: u32) -> Result<Header> {
    txn.get(BLOCK, &block.to_be_bytes())?.map_or(Ok(Header::default()), decode)
}
