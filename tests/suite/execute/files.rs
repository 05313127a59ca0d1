//! Writes blocks as Era1 and Ere files, and reads the blocks of a published Era1 file.

use std::io::{Read, Write};

use super::chain::Block;

pub fn record(kind: [u8; 2], data: &[u8]) -> Vec<u8> {
    [&kind[..], &(data.len() as u32).to_le_bytes(), &[0, 0], data].concat()
}

pub fn snappy(data: &[u8]) -> Vec<u8> {
    let mut encoder = snap::write::FrameEncoder::new(Vec::new());
    encoder.write_all(data).unwrap();
    encoder.into_inner().unwrap()
}

pub fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

fn header(block: &Block) -> Vec<u8> {
    record([3, 0], &snappy(&alloy_rlp::encode(&block.header)))
}

fn body(block: &Block) -> Vec<u8> {
    record([4, 0], &snappy(&alloy_rlp::encode(&block.body)))
}

/// Nothing reads the receipts, the total difficulty, the accumulator or the index, so they are blank.
pub fn era1(blocks: &[Block]) -> Vec<u8> {
    let each = |block| {
        [header(block), body(block), record([5, 0], &snappy(&[0xC0])), record([6, 0], &[0; 32])]
    };
    let end = [record([7, 0], &[0; 32]), record([0x66, 0x32], &vec![0; 16 + 8 * blocks.len()])];
    [record([0x65, 0x32], &[])]
        .into_iter()
        .chain(blocks.iter().flat_map(each))
        .chain(end)
        .flatten()
        .collect()
}

pub fn ere(blocks: &[Block]) -> Vec<u8> {
    let receipts = blocks.iter().map(|_| record([0x0A, 0], &snappy(&[0xC0])));
    let records = blocks.iter().map(header).chain(blocks.iter().map(body)).chain(receipts);
    let index = record([0x67, 0x32], &vec![0; 24 + 24 * blocks.len()]);
    [record([0x65, 0x32], &[])].into_iter().chain(records).chain([index]).flatten().collect()
}

/// The blocks of an Era1 file or an RLP stream.
pub fn read(mut file: &[u8]) -> Vec<Block> {
    let (mut blocks, mut header) = (Vec::new(), None);
    let is_era = file.starts_with(b"e2");
    while !file.is_empty() && !is_era {
        blocks.push(alloy_rlp::Decodable::decode(&mut file).unwrap());
    }
    while let Some((head, rest)) = file.split_first_chunk::<8>() {
        let (data, mut content) =
            (&rest[..u32::from_le_bytes(head[2..6].try_into().unwrap()) as usize], Vec::new());
        file = &rest[data.len()..];
        if matches!(head, [3 | 4, 0, ..]) {
            snap::read::FrameDecoder::new(data).read_to_end(&mut content).unwrap();
            match header.take() {
                None => header = Some(alloy_rlp::decode_exact(content).unwrap()),
                Some(header) => {
                    blocks.push(Block::new(header, alloy_rlp::decode_exact(content).unwrap()))
                }
            }
        }
    }
    blocks
}
