//! What `history` and `call` share: a value at some blocks, a row for each.

use std::ops::RangeInclusive;

use anyhow::Result;
use blockseek::archive::{Archive, Call, Called, Every, Period};
use serde::Serialize;

use crate::args::Range;
use crate::output::note;
use crate::table::{Cell, Style, Table};

#[derive(Serialize)]
struct Sample {
    date: Option<String>,
    timestamp: Option<u64>,
    partial: bool,
}

/// In JSON, `value` names the block itself.
#[derive(Serialize)]
pub struct Point<T> {
    #[serde(skip)]
    block: u64,
    #[serde(flatten)]
    pub value: T,
    #[serde(flatten)]
    sample: Option<Sample>,
}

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
}

/// Says so, once a run, where a call's rules were a guess.
pub fn mention_rules(called: &Called) {
    static SAID: std::sync::Once = std::sync::Once::new();
    if let Some(fork) = called.assumed_fork {
        SAID.call_once(|| {
            note(format_args!(
                "note: the index cannot tell the fork of block {}, so the call ran under the newest possible one, {fork}; to settle it, give `ingest` the chain with --chain, and the blocks' headers",
                called.block
            ))
        });
    }
}

impl<'a> Series<'a> {
    pub fn new(archive: Archive<'a>, range: &'a Range, every: Option<Every>) -> Result<Self> {
        Ok(Self { archive, blocks: range.blocks(archive)?, range, every })
    }

    /// The columns that say when.
    pub fn table<T: Serialize>(&self) -> Table<'a, Point<T>> {
        let table = Table::new("no blocks");
        if self.every.is_none() {
            return table.block(self.archive, |point: &Point<T>| point.block);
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
            .block(self.archive, |point| point.block)
    }

    /// What `read` gives at each point of `--every`.
    pub fn samples<T: 'a>(&self, read: impl Fn(u64) -> Result<T> + 'a) -> Result<Points<'a, T>> {
        let (archive, blocks) = (self.archive, self.blocks.clone());
        let periods = self.every.iter().map(|every| archive.periods(every, blocks.clone()));
        let periods = periods.collect::<Result<Vec<_>, _>>()?.into_iter().flatten();
        Ok(Box::new(self.range.arrange(periods)?.map(move |period| {
            let Period { block, date, is_partial, .. } = period?;
            let sample = Sample { date, timestamp: archive.timestamp(block)?, partial: is_partial };
            Ok(Point { block, value: read(block)?, sample: Some(sample) })
        })))
    }

    /// What `show` makes of a call: at each point of `--every`, or else wherever it differs.
    pub fn calls<T: 'a>(
        &self,
        call: &'a Call,
        show: impl Fn(Called) -> Result<T> + 'a,
    ) -> Result<Points<'a, T>> {
        let archive = self.archive;
        let show = move |called| {
            mention_rules(&called);
            show(called)
        };
        if self.every.is_some() {
            return self.samples(move |block| show(archive.call(call, block)?));
        }
        let outcomes = self.range.arrange(archive.call_history(call, self.blocks.clone())?)?;
        Ok(Box::new(outcomes.map(move |called| {
            let called = called?;
            Ok(Point { block: called.block, value: show(called)?, sample: None })
        })))
    }
}
