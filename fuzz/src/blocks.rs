//! Chain dumps: RLP streams, Era1 and Ere.
//!
//! A mutated Snappy frame nearly always fails its checksum, so the e2store seeds explore the
//! records, and the RLP seeds explore the blocks.

use std::fs;
use std::io::Write;

use alloy_rlp::Header;
use blockseek::LoadOptions;
use blockseek::dump::Dump;

use crate::sample::{self, TESTDATA};
use crate::scratch;

/// Takes one RLP item, with its prefix, off the front.
fn take_item<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let mut payload = *bytes;
    let length = Header::decode(&mut payload).unwrap().payload_length;
    bytes.split_off(..bytes.len() - payload.len() + length).unwrap()
}

fn record(kind: [u8; 2], data: &[u8]) -> Vec<u8> {
    [&kind[..], &(data.len() as u32).to_le_bytes(), &[0, 0], data].concat()
}

fn snappy(data: &[u8]) -> Vec<u8> {
    let mut encoder = snap::write::FrameEncoder::new(Vec::new());
    encoder.write_all(data).unwrap();
    encoder.into_inner().unwrap()
}

fn header_and_body_records(mut block: &[u8]) -> [Vec<u8>; 2] {
    Header::decode(&mut block).unwrap();
    let (header, mut body) = (take_item(&mut block), Vec::new());
    Header { list: true, payload_length: block.len() }.encode(&mut body);
    body.extend(block);
    [record([3, 0], &snappy(header)), record([4, 0], &snappy(&body))]
}

pub fn seeds() -> Vec<Vec<u8>> {
    let stream = fs::read(format!("{TESTDATA}/blocks/chain.rlp")).unwrap();
    let mut rest = &stream[..];
    let blocks = [(); 3].map(|()| take_item(&mut rest));
    let (version, records) = (record([0x65, 0x32], &[]), blocks.map(header_and_body_records));
    let [headers, bodies] = [0, 1].map(|part| records.each_ref().map(|it| &it[part][..]).concat());
    let era1 = [version.clone(), records.concat().concat(), record([0x66, 0x32], &[0; 40])];
    let ere = [version, headers, bodies, record([0x67, 0x32], &[0; 96])];
    vec![blocks.concat(), era1.concat(), ere.concat()]
}

/// The blocks before a bad one are kept, so the index must be sound after a refusal too.
pub fn execute(input: &[u8]) {
    let (db, path) = (sample::open("db", None).unwrap(), scratch("blocks"));
    fs::write(&path, input).unwrap();
    let dump = Dump::new().genesis(format!("{TESTDATA}/blocks/genesis.json")).path(path);
    let _ = db.ingest(&dump, &LoadOptions::new().memory(1 << 20));
    assert_eq!(db.snapshot().unwrap().verify().unwrap().problems, [""; 0]);
}
