//! Carries headers, bodies and fork schedules through a bulk load.
//!
//! They are not rows, and do not go through the fold. `StageWriter` encodes them into a sorter of
//! their own, ordered by block. `write` stores them in the load's last commit, when the balances
//! are in place and a header's payments can be checked against them.

use alloy_primitives::Address;

use super::{LoadOptions, LoadPlan, StageWriter};
use crate::chain::ChainParams;
use crate::schema::body::BodyRecord;
use crate::schema::encoding::{Decoder, Encoder, malformed};
use crate::schema::header::{self, rest};
use crate::sort::Sorted;
use crate::write::Writer;
use crate::write::by_key::BodyWriter;
use crate::write::payments::Payments;
use crate::write::row::{DescribeOrigin, RowOrigin};
use crate::{Block, Fork, FullHeader, Header, Result};

/// A header's sort key is its block. A schedule's is these bytes and then its file's number, so
/// schedules sort after all headers.
const SCHEDULE: [u8; 4] = [0xFF; 4];

fn put_source(source: RowOrigin, out: &mut Vec<u8>) {
    out.put_varint(source.file() as u64);
    out.put_varint(source.position());
}

fn take_source(bytes: &mut Decoder<'_>) -> Result<RowOrigin> {
    Ok(RowOrigin::new(bytes.varint()? as usize, bytes.varint()?))
}

fn is_schedule(key: &[u8]) -> bool {
    key.len() > SCHEDULE.len()
}

impl StageWriter<'_> {
    #[cfg(feature = "dump")]
    pub fn header(&mut self, block: u32, header: Header, source: RowOrigin) -> Result<()> {
        self.full_header(block, header, FullHeader::default(), BodyRecord::default(), &[], source)
    }

    /// Stages all of a block: its changes, its header and its body.
    pub fn block(&mut self, block: Block) -> Result<()> {
        let (source, fields) = (RowOrigin::new(0, block.number), block.header_fields()?);
        block.write_rows(&mut self.rows, source)?;
        self.full_header(block.number as u32, block.header, fields, block.body, &[], source)
    }

    /// Stages what one input says about a block, apart from its changes. `withdrawn_to` lists the
    /// recipients of the block's withdrawals.
    pub fn full_header(
        &mut self,
        block: u32,
        brief: Header,
        full: FullHeader,
        mut body: BodyRecord,
        withdrawn_to: &[Address],
        source: RowOrigin,
    ) -> Result<()> {
        let full = full.without(brief);
        body.transactions.take_if(|_| !self.keeps_transaction_hashes);
        if brief == Header::default()
            && full.is_empty()
            && body.is_unknown()
            && withdrawn_to.is_empty()
        {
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
                out.put_varint(withdrawn_to.len() as u64);
                out.extend(withdrawn_to.iter().flat_map(|address| address.0));
                header::encode(&brief, out);
            },
        )
    }

    /// Stages the fork schedule and the chain's parameters that a file gives.
    #[cfg(feature = "dump")]
    pub fn forks(&mut self, forks: &[Fork], params: &ChainParams, source: RowOrigin) -> Result<()> {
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

/// Stores the staged schedules, headers and bodies, and raises doubts about unseen payments. It is
/// part of a load's last commit, so `writer` has the new head already. Headers of blocks outside
/// the index are dropped.
pub(super) fn write(
    writer: &mut Writer<'_>,
    staged: &Sorted,
    (plan, options): (&LoadPlan, &LoadOptions),
    describe: DescribeOrigin<'_>,
) -> Result<()> {
    let Some(span) = writer.meta.span else { return Ok(()) };
    // The chain's rules come first, because they decide who is paid.
    write_schedules(writer, staged, options, describe)?;
    let payments = plan.may_hide_payments.then(|| Payments::of(writer)).transpose()?;
    let (mut records, mut bodies) = (staged.merge()?, BodyWriter::new());
    while let Some((key, value)) = records.peek().filter(|(key, _)| !is_schedule(key)) {
        options.progress.check()?;
        let (block, mut value) = (Decoder(key).u32()?, Decoder(value));
        if (span.oldest..=span.head).contains(&block) {
            let source = take_source(&mut value)?;
            let len = value.varint()? as usize;
            let full = rest::decode(block, value.bytes(len)?, None)?;
            let len = value.varint()? as usize;
            let mut body = BodyRecord::decode(value.bytes(len)?)?;
            let withdrawn_to = (0..value.varint()?).map(|_| value.address());
            let withdrawn_to = withdrawn_to.collect::<Result<Vec<_>>>()?;
            if let Some(payments) = &payments {
                body.unseen_payees = payments.doubt_unseen(writer, &full, &withdrawn_to)?;
            }
            bodies.add(writer, block, body)?;
            writer.add_header(block, header::decode(value.0)?, full, || describe(source))?;
        }
        records.advance()?;
    }
    bodies.finish(writer)?;
    payments.map_or(Ok(()), |payments| payments.doubt_irregular_transfer(writer))
}

/// Stores the schedules and parameters from the files, and then those of the caller's chain.
fn write_schedules(
    writer: &mut Writer<'_>,
    staged: &Sorted,
    options: &LoadOptions,
    describe: DescribeOrigin<'_>,
) -> Result<()> {
    // A schedule that the caller gave replaces those in the files.
    let is_overruled = options.chain.as_ref().is_some_and(|chain| !chain.forks.is_empty());
    let mut records = staged.merge_from(&SCHEDULE)?;
    while let Some((key, value)) = records.peek() {
        if is_schedule(key) {
            let mut value = Decoder(value);
            let source = take_source(&mut value)?;
            let (forks, params): (Vec<Fork>, ChainParams) =
                serde_json::from_slice(value.0).map_err(|_| malformed())?;
            writer.add_params(&params)?;
            if !is_overruled {
                writer.add_forks(&forks, || describe(source))?;
            }
        }
        records.advance()?;
    }
    options.chain.as_ref().map_or(Ok(()), |chain| writer.set_chain(chain))
}
