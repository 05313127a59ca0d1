//! The options that select the rows of a history or a time series: `--from`, `--to`, `--every`,
//! `--reverse` and `--limit`.

use std::ops::RangeInclusive;

use anyhow::Result;
use blockseek::archive::{Archive, Every};
use blockseek::frontend::{self, IndexStart};
use blockseek::search::BlockRole;

use super::{BlockArg, Zone};
use crate::output::remark;

fn every(text: &str) -> Result<Every, blockseek::Error> {
    super::number(text).map_or(text.into(), |blocks| blocks.to_string()).parse()
}

#[derive(clap::Args)]
pub struct Range {
    /// The first block [default: the oldest kept]
    #[arg(long, value_name = "N")]
    from: Option<BlockArg>,
    /// The last block [default: the head]
    #[arg(long, value_name = "N")]
    to: Option<BlockArg>,
    /// The value at the end of each day, week, month, quarter or year, or every so many blocks
    #[arg(long, value_name = "PERIOD", value_parser = every)]
    every: Option<Every>,
    #[command(flatten)]
    pub zone: Zone,
    /// Newest first
    #[arg(long)]
    pub reverse: bool,
    /// Stop after this many
    #[arg(long, value_name = "K", value_parser = super::number)]
    pub limit: Option<u64>,
}

impl Range {
    pub fn every(&self) -> Result<Option<Every>> {
        let in_zone =
            |every| self.zone.name.iter().try_fold(every, |it: Every, zone| it.in_zone(zone));
        Ok(self.every.clone().map(in_zone).transpose()?)
    }

    /// Returns the start as it was typed, and then the numbers of the first and the last block, as
    /// far as they were given.
    pub fn bounds(&self, archive: Archive<'_>) -> Result<(BlockArg, Option<u64>, Option<u64>)> {
        let from = self.from.map(|it| self.zone.start(it)?.dated(BlockRole::Start, archive));
        let to = self.to.map(|it| self.zone.end(it, archive)?.dated(BlockRole::End, archive));
        let (from, to) = (from.transpose()?, to.transpose()?);
        let (first, last) =
            frontend::resolve_range(from, to, archive.snapshot(), super::wrong_usage)?;
        Ok((from.unwrap_or(BlockArg::Earliest), first, last))
    }

    /// The blocks whose state is asked for, up to the head.
    pub fn blocks(&self, archive: Archive<'_>) -> Result<RangeInclusive<u64>> {
        let (status, (typed, first, last)) = (archive.snapshot().status()?, self.bounds(archive)?);
        let (oldest, head) = status.oldest_block.zip(status.head).ok_or(blockseek::Error::Empty)?;
        let first = first.unwrap_or(oldest);
        if let BlockArg::Time(_) = typed {
            remark(IndexStart::if_reached_by(typed, first, archive.snapshot())?);
        }
        Ok(first..=last.unwrap_or(head).min(head))
    }

    /// Applies `--reverse` and `--limit` to rows that can only be computed oldest first. Reversing
    /// holds them all in memory.
    pub fn arrange<'r, T: 'r>(
        &self,
        rows: impl Iterator<Item = blockseek::Result<T>> + 'r,
    ) -> Result<Box<dyn Iterator<Item = Result<T>> + 'r>> {
        let limit = self.limit.unwrap_or(u64::MAX) as usize;
        Ok(match self.reverse {
            true => {
                Box::new(rows.collect::<Result<Vec<_>, _>>()?.into_iter().rev().take(limit).map(Ok))
            }
            false => Box::new(rows.take(limit).map(|row| Ok(row?))),
        })
    }
}
