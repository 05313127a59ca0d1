//! Block headers on their way through a load's sorter.

use super::{LoadOptions, StageWriter};
use crate::schema::header;
use crate::schema::wire::{Put, Take};
use crate::sort::Sorted;
use crate::write::Writer;
use crate::write::row::{Describe, Source};
use crate::{Header, Result};

impl StageWriter<'_> {
    pub fn header(&mut self, block: u32, header: Header, source: Source) -> Result<()> {
        if header == Header::default() {
            return Ok(());
        }
        self.headers.push(
            |out| out.put_u32(block),
            |out| {
                out.put_varint(source.file() as u64);
                out.put_varint(source.position());
                header::encode(&header, out);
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
    let mut headers = staged.merge()?;
    while let Some((key, value)) = headers.peek() {
        options.progress.check()?;
        let (block, mut value) = (Take(key).u32()?, Take(value));
        let source = Source::new(value.varint()? as usize, value.varint()?);
        if (span.oldest..=span.head).contains(&block) {
            writer.add_header(block, header::decode(value.0)?, || describe(source))?;
        }
        headers.advance()?;
    }
    Ok(())
}
