//! Blocks' headers and bodies, and fork schedules, on their way through a load's sorter.

use super::{LoadOptions, StageWriter};
use crate::chain::ChainParams;
use crate::schema::body::Body;
use crate::schema::header::{self, rest};
use crate::schema::wire::{Put, Take, malformed};
use crate::sort::Sorted;
use crate::write::Writer;
use crate::write::by_key::BodyWriter;
use crate::write::row::{Describe, Source};
use crate::{Block, Fork, FullHeader, Header, Result};

/// A header's key is its block. A schedule's is this and its file, and so sorts last.
const SCHEDULE: [u8; 4] = [0xFF; 4];

fn put_source(source: Source, out: &mut Vec<u8>) {
    out.put_varint(source.file() as u64);
    out.put_varint(source.position());
}

impl StageWriter<'_> {
    #[cfg(feature = "dump")]
    pub fn header(&mut self, block: u32, header: Header, source: Source) -> Result<()> {
        self.full_header(block, header, FullHeader::default(), Body::default(), source)
    }

    /// Stages all of a block: its changes, its header and its body.
    pub fn block(&mut self, block: Block) -> Result<()> {
        let (source, fields) = (Source::new(0, block.number), block.header_fields()?);
        block.write_rows(&mut self.rows, source)?;
        self.full_header(block.number as u32, block.header, fields, block.body, source)
    }

    pub fn full_header(
        &mut self,
        block: u32,
        brief: Header,
        full: FullHeader,
        mut body: Body,
        source: Source,
    ) -> Result<()> {
        let full = full.without(brief);
        body.transactions.take_if(|_| !self.keeps_transaction_hashes);
        if brief == Header::default() && full.is_empty() && body.is_unknown() {
            return Ok(());
        }
        let (mut fields, mut encoded_body) = (Vec::new(), Vec::new());
        rest::encode(&full, None, &mut fields);
        body.encode(&mut encoded_body);
        self.headers.push(
            |out| out.put_u32(block),
            |out| {
                put_source(source, out);
                for part in [&fields, &encoded_body] {
                    out.put_varint(part.len() as u64);
                    out.extend_from_slice(part);
                }
                header::encode(&brief, out);
            },
        )
    }

    #[cfg(feature = "dump")]
    pub fn forks(&mut self, forks: &[Fork], params: &ChainParams, source: Source) -> Result<()> {
        if forks.is_empty() && params.is_unstated() {
            return Ok(());
        }
        let json = serde_json::to_vec(&(forks, params)).map_err(|_| malformed())?;
        self.headers.push(
            |out| {
                out.extend(SCHEDULE);
                out.put_u32(source.file() as u32);
            },
            |out| {
                put_source(source, out);
                out.extend_from_slice(&json);
            },
        )
    }
}

/// Part of a load's last commit, in which `writer` has the new head.
pub(super) fn write(
    writer: &mut Writer<'_>,
    staged: &Sorted,
    options: &LoadOptions,
    describe: Describe<'_>,
) -> Result<()> {
    let Some(span) = writer.meta.span else { return Ok(()) };
    // The caller's word outweighs the files'.
    let is_overruled = options.chain.as_ref().is_some_and(|chain| !chain.forks.is_empty());
    let (mut records, mut bodies) = (staged.merge()?, BodyWriter::new());
    while let Some((key, value)) = records.peek() {
        options.progress.check()?;
        let (block, mut value) = (Take(key).u32()?, Take(value));
        let source = Source::new(value.varint()? as usize, value.varint()?);
        if key.len() > SCHEDULE.len() {
            let (forks, params): (Vec<Fork>, ChainParams) =
                serde_json::from_slice(value.0).map_err(|_| malformed())?;
            writer.add_params(&params)?;
            if !is_overruled {
                writer.add_forks(&forks, || describe(source))?;
            }
        } else if (span.oldest..=span.head).contains(&block) {
            let len = value.varint()? as usize;
            let full = rest::decode(block, value.bytes(len)?, None)?;
            let len = value.varint()? as usize;
            bodies.add(writer, block, Body::decode(value.bytes(len)?)?)?;
            writer.add_header(block, header::decode(value.0)?, full, || describe(source))?;
        }
        records.advance()?;
    }
    bodies.finish(writer)?;
    options.chain.as_ref().map_or(Ok(()), |chain| writer.set_chain(chain))
}
