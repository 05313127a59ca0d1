//! Reads a file of RLP-encoded blocks, one after another, as `geth export` and `besu blocks export`
//! write them.
//!
//! Only each block's length and number are decoded here, and the rest is left to `crate::execute`.
//! The format has no end marker, so a file that was cut between two blocks looks complete.

use std::io::{BufRead, Read};

use super::BlockReader;
use crate::dump::{ReadError, ReadResult};
use crate::execute::{MAX_BLOCK_SIZE, number_of};

/// The first byte of an RLP list of over 55 bytes, which every block is, is this plus the number of
/// bytes that give its length.
const LONG_LIST: u8 = 0xF7;
/// The most memory that is reserved on the strength of a length field alone.
const MAX_RESERVE: u64 = 1 << 20;

/// The error for something that is larger than `MAX_BLOCK_SIZE`.
pub(super) fn too_large(what: &str) -> ReadError {
    let limit = MAX_BLOCK_SIZE >> 20;
    format!("{what} is over the limit of {limit} MiB; the file is probably damaged").into()
}

/// Appends exactly `len` bytes of `input` to `out`. Memory grows with the bytes that actually
/// arrive, so a damaged length cannot cause a huge allocation.
pub(super) fn read_exactly(input: impl Read, len: u64, out: &mut Vec<u8>) -> ReadResult<()> {
    out.reserve(len.min(MAX_RESERVE) as usize);
    match input.take(len).read_to_end(out)? as u64 == len {
        true => Ok(()),
        false => Err("the file is truncated".into()),
    }
}

pub(super) struct RlpReader<R>(pub R);

impl<R: BufRead> BlockReader for RlpReader<R> {
    fn next_block(&mut self) -> ReadResult<Option<(u64, Vec<u8>)>> {
        let Some(&first) = self.0.fill_buf()?.first() else { return Ok(None) };
        if first <= LONG_LIST {
            return Err("the data here is not a block; the file is damaged".into());
        }
        let mut block = Vec::new();
        read_exactly(&mut self.0, 1 + u64::from(first - LONG_LIST), &mut block)?;
        let (prefix_len, len) =
            (block.len(), block[1..].iter().fold(0, |len, byte| len << 8 | u64::from(*byte)));
        if len > MAX_BLOCK_SIZE as u64 {
            return Err(too_large("the block"));
        }
        read_exactly(&mut self.0, len, &mut block)?;
        let number = number_of(&block[prefix_len..]).map_err(|error| {
            format!("its header cannot be decoded ({error}); the file is damaged")
        })?;
        Ok(Some((number, block)))
    }
}
