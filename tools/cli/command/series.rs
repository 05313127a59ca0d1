//! Listings with one row for each of several blocks, which `history`, `call` and `balances` share.
//!
//! With `--every`, the blocks are the ends of periods. Otherwise they are the blocks at which a
//! call's result changes.

use std::ops::RangeInclusive;

use anyhow::Result;
use blockseek::archive::{Archive, Call, Called, Every, Period};
use blockseek::frontend::{TransactionRef, Transactions};
use serde::Serialize;

use crate::args::Range;
use crate::output::note;
use crate::table::{Cell, Style, Table};

/// The period that a row of `--every` belongs to. It is `partial` if the range ends before the
/// period does.
#[derive(Clone, Serialize)]
pub struct PeriodEnd {
    date: Option<String>,
    timestamp: Option<u64>,
    partial: bool,
}

impl PeriodEnd {
    pub fn of(period: &Period, archive: Archive<'_>) -> blockseek::Result<Self> {
        let timestamp = archive.timestamp(period.block)?;
        Ok(Self { date: period.date.clone(), timestamp, partial: period.is_partial })
    }
}

/// One row. In JSON, the block number comes from `value`, which has its own.
#[derive(Serialize)]
pub struct Point<T> {
    #[serde(skip)]
    block: u64,
    #[serde(flatten)]
    pub value: T,
    #[serde(flatten)]
    sample: Option<PeriodEnd>,
    #[serde(flatten)]
    made_by: Option<TransactionRef>,
}

impl<T> Point<T> {
    pub fn new(block: u64, value: T, sample: Option<PeriodEnd>) -> Self {
        Self { block, value, sample, made_by: None }
    }
}

/// Adds the block number to a value that has none.
#[derive(Serialize)]
pub struct At<T> {
    pub block: u64,
    #[serde(flatten)]
    pub value: T,
}

pub type Points<'a, T> = Box<dyn Iterator<Item = Result<Point<T>>> + 'a>;

pub struct Series<'a> {
    pub archive: Archive<'a>,
    pub blocks: RangeInclusive<u64>,
    range: &'a Range,
    every: Option<Every>,
    has_transactions: bool,
}

/// Prints a note, once, if the fork under which a call ran had to be assumed.
pub fn note_assumed_fork_of(called: &Called) {
    note_assumed_fork(called.assumed_fork, called.block)
}

pub fn note_assumed_fork(assumed: Option<&str>, block: u64) {
    static SAID: std::sync::Once = std::sync::Once::new();
    if let Some(fork) = assumed {
        SAID.call_once(|| {
            note(format_args!(
                "note: the index cannot tell the fork of block {block}, so the call ran under the newest possible one, {fork}; to settle it, give `ingest` the chain with --chain, and the blocks' headers"
            ))
        });
    }
}

/// Starts a table with the columns for the date, the block and its time. `none` is printed if it
/// gets no rows.
pub fn dated_table<'a, T: Serialize>(
    archive: Archive<'a>,
    has_periods: bool,
    none: &'static str,
) -> Table<'a, Point<T>> {
    let table = Table::new(none);
    if !has_periods {
        return table.block(archive, |point: &Point<T>| point.block);
    }
    let is_partial = |point: &Point<T>| point.sample.as_ref().is_some_and(|it| it.partial);
    let date = |point: &Point<T>| point.sample.as_ref()?.date.clone();
    table
        .for_people("date", Style::Left, move |point| {
            let mark = if is_partial(point) { " (so far)" } else { "" };
            Cell::or_blank(date(point).map(|date| date + mark))
        })
        .for_csv("date", move |point| Cell::or_blank(date(point)))
        .for_csv("partial", move |point| Cell::of(is_partial(point)))
        .block(archive, |point| point.block)
}

impl<'a> Series<'a> {
    pub fn new(archive: Archive<'a>, range: &'a Range, every: Option<Every>) -> Result<Self> {
        Ok(Self { archive, blocks: range.blocks(archive)?, range, every, has_transactions: false })
    }

    /// Adds its transaction to each change of a call's result. That costs one more call for each
    /// row.
    pub fn with_transactions(self, is_wanted: bool) -> Self {
        Self { has_transactions: is_wanted && self.every.is_none(), ..self }
    }

    /// Adds the last columns of a call's rows: its transaction, and why it failed.
    pub fn finish<T: Serialize + 'a>(
        &self,
        table: Table<'a, Point<T>>,
        error: fn(&T) -> Option<String>,
    ) -> Table<'a, Point<T>> {
        // For people the error comes last, where it can wrap. In CSV it comes before the
        // transaction, because programs rely on the positions of columns.
        let error = move |point: &Point<T>| Cell::or_blank(error(&point.value));
        let table = table.for_csv("error", error);
        let table = match self.has_transactions {
            true => table.made_by(|point| point.made_by.unwrap_or_default()),
            false => table,
        };
        table.for_people("error", Style::Untrusted, error)
    }

    pub fn table<T: Serialize>(&self) -> Table<'a, Point<T>> {
        dated_table(self.archive, self.every.is_some(), "no blocks")
    }

    /// What `read` gives at each point of `--every`.
    pub fn samples<T: 'a>(&self, read: impl Fn(u64) -> Result<T> + 'a) -> Result<Points<'a, T>> {
        let (archive, blocks) = (self.archive, self.blocks.clone());
        let periods = self.every.iter().map(|every| archive.periods(every, blocks.clone()));
        let periods = periods.collect::<Result<Vec<_>, _>>()?.into_iter().flatten();
        Ok(Box::new(self.range.arrange(periods)?.map(move |period| {
            let period = period?;
            let (block, sample) = (period.block, PeriodEnd::of(&period, archive)?);
            Ok(Point::new(block, read(block)?, Some(sample)))
        })))
    }

    /// Runs a call at each point of `--every`, or else wherever its result changes, and makes a row
    /// of each result with `show`.
    pub fn calls<T: 'a>(
        &self,
        call: &'a Call,
        show: impl Fn(Called) -> Result<T> + 'a,
    ) -> Result<Points<'a, T>> {
        let archive = self.archive;
        let show = move |called| {
            note_assumed_fork_of(&called);
            show(called)
        };
        if self.every.is_some() {
            return self.samples(move |block| show(archive.call(call, block)?));
        }
        let outcomes = self.range.arrange(archive.call_history(call, self.blocks.clone())?)?;
        let mut transactions = self.has_transactions.then(|| Transactions::new(archive.snapshot()));
        let first = *self.blocks.start();
        Ok(Box::new(outcomes.map(move |called| {
            let called = called?;
            let block = called.block;
            // The first row is the result at the start, which need not be a change.
            let made_by = transactions.as_mut().map(|transactions| match block > first {
                true => transactions.of_call(archive, call, block),
                false => Ok(TransactionRef::default()),
            });
            Ok(Point { block, value: show(called)?, sample: None, made_by: made_by.transpose()? })
        })))
    }
}
