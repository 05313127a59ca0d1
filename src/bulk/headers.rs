//! Block headers and fork schedules on their way through a load's sorter.

use super::{LoadOptions, StageWriter};
use crate::schema::header::{self, rest};
use crate::schema::wire::{Put, Take, malformed};
use crate::sort::Sorted;
use crate::write::Writer;
use crate::write::row::{Describe, Source};
use crate::{Fork, FullHeader, Header, Result};

/// A header's key is its block. A schedule's is this and its file, and so sorts last.
const SCHEDULE: [u8; 4] = [0xFF; 4];

fn put_source(source: Source, out: &mut Vec<u8>) {
    out.put_varint(source.file() as u64);
    out.put_varint(source.position());
}

impl StageWriter<'_> {
    pub fn header(&mut self, block: u32, header: Header, source: Source) -> Result<()> {
        self.full_header(block, header, FullHeader::default(), source)
    }

    pub fn full_header(
        &mut self,
        block: u32,
        brief: Header,
        full: FullHeader,
        source: Source,
    ) -> Result<()> {
        let full = full.without(brief);
        if brief == Header::default() && full.is_empty() {
            return Ok(());
        }
        let mut fields = Vec::new();
        rest::encode(&full, None, &mut fields);
        self.headers.push(
            |out| out.put_u32(block),
            |out| {
                put_source(source, out);
                out.put_varint(fields.len() as u64);
                out.extend_from_slice(&fields);
                header::encode(&brief, out);
            },
        )
    }

    #[cfg(feature = "dump")]
    pub fn forks(&mut self, forks: &[Fork], source: Source) -> Result<()> {
        if forks.is_empty() {
            return Ok(());
        }
        let json = serde_json::to_vec(forks).map_err(|_| malformed())?;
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
    let mut records = staged.merge()?;
    while let Some((key, value)) = records.peek() {
        options.progress.check()?;
        let (block, mut value) = (Take(key).u32()?, Take(value));
        let source = Source::new(value.varint()? as usize, value.varint()?);
        if key.len() > SCHEDULE.len() {
            let forks: Vec<Fork> = serde_json::from_slice(value.0).map_err(|_| malformed())?;
            if !is_overruled {
                writer.add_forks(&forks, || describe(source))?;
            }
        } else if (span.oldest..=span.head).contains(&block) {
            let len = value.varint()? as usize;
            let full = rest::decode(block, value.bytes(len)?, None)?;
            writer.add_header(block, header::decode(value.0)?, full, || describe(source))?;
        }
        records.advance()?;
    }
    options.chain.as_ref().map_or(Ok(()), |chain| writer.set_chain(chain))
}
