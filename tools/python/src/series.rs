//! Resolves the `start`, `end`, `every` and `zone` arguments that several methods share into
//! blocks, and builds the columns for those blocks and their times.

use std::ops::RangeInclusive;

use blockseek::archive::Every;
use blockseek::frontend::{self, BlockArg, IndexStart};
use blockseek::search::BlockRole;
use blockseek::{Error, Snapshot};

use crate::cell::{Argument, Cell};
use crate::error::{Failure, Outcome};
use crate::index::Index;
use crate::job::Job;
use crate::table::Columns;

/// The `start` and `end` of a method.
pub type Ends = [Option<Argument>; 2];

/// The block of a row, with its time, and with its period's date if the row is one of `every`.
#[derive(Clone)]
pub struct Point {
    pub block: u64,
    pub time: Option<u64>,
    date: Option<String>,
    is_partial: bool,
}

impl Point {
    pub fn at(block: u64, snapshot: &Snapshot, job: &Job) -> blockseek::Result<Self> {
        let time = job.archive(snapshot).timestamp(block)?;
        Ok(Self { block, time, date: None, is_partial: false })
    }
}

impl Index {
    /// A job whose dates are in `zone`, and the period that `every` names.
    pub fn series_job(
        &self,
        every: Option<Argument>,
        zone: Option<&str>,
    ) -> Outcome<(Job, Option<Every>)> {
        let mut job = self.job()?;
        job.zone = zone.map(str::parse).transpose()?.unwrap_or_default();
        let every = every.map(|every| -> blockseek::Result<Every> {
            let every = match every {
                Cell::Text(text) => text.parse()?,
                Cell::Number(blocks) => blocks.to_string().parse()?,
                _ => "".parse()?,
            };
            zone.into_iter().try_fold(every, Every::in_zone)
        });
        Ok((job, every.transpose().map_err(|error| Failure::from(error).at("every"))?))
    }
}

/// Returns the start as it was given, and then the numbers of the first and the last block, as far
/// as they were given.
pub fn bounds(
    [start, end]: &Ends,
    snapshot: &Snapshot,
    job: &Job,
) -> Outcome<(BlockArg, Option<u64>, Option<u64>)> {
    let archive = job.archive(snapshot);
    let start = start.as_ref().map(|start| -> Outcome<_> {
        Ok(start.block()?.in_zone(&job.zone)?.dated(BlockRole::Start, archive)?)
    });
    let end = end.as_ref().map(|end| -> Outcome<_> {
        Ok(end.end_block(snapshot, job)?.dated(BlockRole::End, archive)?)
    });
    let (start, end) = (start.transpose()?, end.transpose()?);
    let (first, last) = frontend::resolve_range(start, end, snapshot, Failure::argument)?;
    Ok((start.unwrap_or(BlockArg::Earliest), first, last))
}

/// The blocks whose state is asked for. They may end after the head.
pub fn blocks(ends: &Ends, snapshot: &Snapshot, job: &Job) -> Outcome<RangeInclusive<u64>> {
    let (typed, first, last) = bounds(ends, snapshot, job)?;
    let first = first.or(snapshot.status()?.oldest_block).ok_or(Error::Empty)?;
    if let BlockArg::Time(_) = typed {
        job.remark(IndexStart::if_reached_by(typed, first, snapshot)?);
    }
    Ok(first..=last.unwrap_or(u64::MAX))
}

/// The end of each period.
pub fn points(every: &Every, ends: &Ends, snapshot: &Snapshot, job: &Job) -> Outcome<Vec<Point>> {
    let periods = job.archive(snapshot).periods(every, blocks(ends, snapshot, job)?)?;
    job.collect(periods.map(|period| {
        let period = period?;
        let point = Point::at(period.block, snapshot, job)?;
        Ok(Point { date: period.date, is_partial: period.is_partial, ..point })
    }))
}

/// The columns that a table of values begins with.
pub fn dated<'r, R: Sync>(
    rows: &'r [R],
    job: &'r Job,
    has_periods: bool,
    point: fn(&R) -> &Point,
) -> Columns<'r, R> {
    let columns = Columns::of(rows, job);
    let columns = match has_periods {
        true => columns
            .date(move |row: &R| point(row).date.clone())
            .flag("partial", move |row: &R| Some(point(row).is_partial)),
        false => columns,
    };
    columns
        .number("block", move |row: &R| Some(point(row).block))
        .time(move |row: &R| point(row).time)
}
