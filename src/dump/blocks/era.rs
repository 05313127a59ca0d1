//! Reads Era1 and Ere files, as eth-clients/e2store-format-specs defines them.
//!
//! Both are a sequence of records. A record has a 2-byte type, a 4-byte little-endian length, two
//! zero bytes, and then its content, which for a header or a body is Snappy-compressed RLP. Era1
//! has each header just before its body, and Ere has all headers and then all bodies. One reader
//! serves both, by pairing each body with the oldest header that is still waiting.
//!
//! Receipts, proofs and the file's final index record are skipped. The index record must be
//! present, since it shows that the file is complete. Its count of blocks is not used, because a
//! published file has it wrong.

use std::collections::VecDeque;
use std::io::{self, BufRead, Cursor, Read};

use snap::read::FrameDecoder;

use super::BlockReader;
use super::rlp::{read_exactly, too_large};
use crate::dump::ReadResult;
use crate::dump::input::chain_dump::{BEACON_ERA, is_beacon_record};
use crate::execute::{MAX_BLOCK_SIZE, number_of};

// The record types that matter here.
const HEADER: [u8; 2] = [0x03, 0x00];
const BODY: [u8; 2] = [0x04, 0x00];
const ERA1_INDEX: [u8; 2] = [0x66, 0x32];
const ERE_INDEX: [u8; 2] = [0x67, 0x32];

pub(super) struct EraReader<R> {
    input: R,
    /// The decompressor is reused for every record, because its buffers are larger than most
    /// records.
    snappy: FrameDecoder<Cursor<Vec<u8>>>,
    /// The headers whose bodies are still to come, each with its number.
    headers: VecDeque<(u64, Vec<u8>)>,
    /// The memory that `headers` holds, which is limited to `MAX_BLOCK_SIZE`.
    header_bytes: usize,
    /// The last record was an index, so the input may end here. Another file may also follow, as
    /// after `cat *.era1`.
    is_at_end: bool,
}

impl<R: BufRead> EraReader<R> {
    pub fn new(input: R) -> Self {
        let snappy = FrameDecoder::new(Cursor::default());
        Self { input, snappy, headers: VecDeque::new(), header_bytes: 0, is_at_end: false }
    }

    /// Reads and decompresses a record's content of `len` bytes. `what` names it in errors.
    fn decompress(&mut self, len: u32, what: &str) -> ReadResult<Vec<u8>> {
        if len as usize > MAX_BLOCK_SIZE {
            return Err(too_large(what));
        }
        let (packed, mut content) = (self.snappy.get_mut(), Vec::new());
        packed.set_position(0);
        packed.get_mut().clear();
        read_exactly(&mut self.input, len.into(), packed.get_mut())?;
        let unpacked =
            self.snappy.by_ref().take(MAX_BLOCK_SIZE as u64 + 1).read_to_end(&mut content);
        match unpacked {
            Ok(len) if len <= MAX_BLOCK_SIZE => Ok(content),
            Ok(_) => Err(too_large(what)),
            Err(error) => {
                Err(format!("{what} cannot be unpacked ({error}); the file is damaged").into())
            }
        }
    }

    fn read_header(&mut self, len: u32) -> ReadResult<()> {
        let header = self.decompress(len, "a header")?;
        let number = number_of(&header).map_err(|error| {
            format!("a header cannot be decoded ({error}); the file is damaged")
        })?;
        self.header_bytes += header.capacity();
        if self.header_bytes > MAX_BLOCK_SIZE {
            return Err(too_large("the size of the headers that still lack their bodies"));
        }
        self.headers.push_back((number, header));
        Ok(())
    }

    /// Reads a body, and returns the number and the RLP of its block. A body is the RLP list of all
    /// of a block's parts but the header, so the block is that list with the header put first.
    fn read_block(&mut self, len: u32) -> ReadResult<(u64, Vec<u8>)> {
        let body = self.decompress(len, "its body")?;
        let parts = alloy_rlp::Header::decode_bytes(&mut &body[..], true).map_err(|error| {
            format!("its body cannot be decoded ({error}); the file is damaged")
        })?;
        let (number, header) = self
            .headers
            .pop_front()
            .ok_or("a block's body has no header before it; the file is damaged")?;
        self.header_bytes -= header.capacity();
        let list = alloy_rlp::Header { list: true, payload_length: header.len() + parts.len() };
        let mut block = Vec::with_capacity(list.length_with_payload());
        list.encode(&mut block);
        block.extend_from_slice(&header);
        block.extend_from_slice(parts);
        Ok((number, block))
    }
}

impl<R: BufRead> BlockReader for EraReader<R> {
    fn next_block(&mut self) -> ReadResult<Option<(u64, Vec<u8>)>> {
        while !(self.input.fill_buf()?.is_empty() && self.is_at_end) {
            let mut head = [0; 8];
            self.input.read_exact(&mut head)?;
            let [first, second, len @ .., 0, 0] = head else {
                return Err("the start of a record is malformed; the file is damaged".into());
            };
            let (kind, len) = ([first, second], u32::from_le_bytes(len));
            self.is_at_end = kind == ERA1_INDEX || kind == ERE_INDEX;
            match kind {
                HEADER => self.read_header(len)?,
                BODY => return self.read_block(len).map(Some),
                _ if is_beacon_record(&kind) => return Err(BEACON_ERA.into()),
                _ if self.is_at_end && !self.headers.is_empty() => {
                    return Err("this block has a header but no body; the file is damaged".into());
                }
                _ => {
                    let mut content = self.input.by_ref().take(len.into());
                    if io::copy(&mut content, &mut io::sink())? < len.into() {
                        return Err("the file is truncated".into());
                    }
                }
            }
        }
        Ok(None)
    }

    fn current_block(&self) -> Option<u64> {
        self.headers.front().map(|(number, _)| *number)
    }
}
