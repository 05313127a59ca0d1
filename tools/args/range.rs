//! The blocks of a history, and the points of a series among them.

use std::ops::RangeInclusive;
use std::str::FromStr;

use anyhow::Result;
use blockseek::archive::{Archive, Every};
use blockseek::frontend::{self, Horizon};
use blockseek::search::BlockRole;

use super::{BlockArg, WrongUsage};
use crate::output::remark;

/// A block, and the date or time that it was typed as, if that named no zone.
#[derive(Clone, Copy)]
struct Bound(BlockArg, Option<jiff::civil::DateTime>);

impl FromStr for Bound {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let block = text.parse()?;
        let has_zone = text.trim().parse::<jiff::Timestamp>().is_ok() || text.contains("UTC");
        Ok(match block {
            BlockArg::Time(time) if !has_zone => {
                Self(block, Some(jiff::tz::Offset::UTC.to_datetime(time)))
            }
            _ => Self(block, None),
        })
    }
}

fn every(text: &str) -> Result<Every, blockseek::Error> {
    super::number(text).map_or(text.into(), |blocks| blocks.to_string()).parse()
}

#[derive(clap::Args)]
pub struct Range {
    /// The first block [default: the oldest kept]
    #[arg(long, value_name = "N")]
    from: Option<Bound>,
    /// The last block [default: the head]
    #[arg(long, value_name = "N")]
    to: Option<Bound>,
    /// The value at the end of each day, week, month or year, or every so many blocks
    #[arg(long, value_name = "PERIOD", value_parser = every)]
    every: Option<Every>,
    /// The time zone of --every, and of dates in --from and --to, such as Europe/Berlin [default: UTC]
    #[arg(long, value_name = "NAME", requires = "every", visible_alias = "tz", alias = "timezone")]
    zone: Option<String>,
    /// Newest first
    #[arg(long)]
    pub reverse: bool,
    /// Stop after this many
    #[arg(long, value_name = "K", value_parser = super::number)]
    pub limit: Option<u64>,
}

impl Range {
    pub fn every(&self) -> Result<Option<Every>> {
        let zoned = self
            .every
            .clone()
            .map(|every| self.zone.iter().try_fold(every, |it, zone| it.in_zone(zone)));
        Ok(zoned.transpose().map_err(|wrong| WrongUsage(wrong.to_string()))?)
    }

    fn in_zone(&self, Bound(block, local): Bound) -> Result<BlockArg> {
        let Some((zone, local)) = self.zone.as_ref().zip(local) else { return Ok(block) };
        Ok(BlockArg::Time(local.in_tz(zone.trim())?.timestamp()))
    }

    /// The start as it was typed, and both ends as far as they were given.
    pub fn bounds(&self, archive: Archive<'_>) -> Result<(BlockArg, Option<u64>, Option<u64>)> {
        let bound = |bound: Option<Bound>, role| {
            bound.map(|bound| anyhow::Ok(self.in_zone(bound)?.dated(role, archive)?)).transpose()
        };
        let (from, to) = (bound(self.from, BlockRole::Start)?, bound(self.to, BlockRole::End)?);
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
            remark(Horizon::cutting(typed, first, archive.snapshot())?);
        }
        Ok(first..=last.unwrap_or(head).min(head))
    }

    /// Applies `--reverse` and `--limit` to rows that can only be made in order.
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
