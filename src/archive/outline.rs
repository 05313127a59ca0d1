//! A long series cut down to the points that a chart of it shows.

use std::ops::RangeInclusive;
use std::time::Instant;

use rayon::prelude::*;

use super::Archive;
use super::measure::{Level, Measure};
use crate::{Error, Result};

/// The clock and the caller are asked once in so many steps.
const STEPS_UNWATCHED: u32 = 64;

#[derive(Clone, Copy, serde::Serialize)]
pub(crate) struct Point {
    pub block: u64,
    pub time: Option<u64>,
    #[serde(flatten)]
    pub level: Level,
}

#[derive(serde::Serialize)]
pub(crate) struct Outline {
    /// Each is the true value at its block. They begin and end with the range.
    pub points: Vec<Point>,
    /// Where an axis of time begins, since the first block may have no true time of its own.
    pub start_time: Option<u64>,
    /// Some columns were read only at their ends, so peaks may be missing.
    pub is_sampled: bool,
}

type Step = (u64, Level);

/// The steps that decide how some blocks look in one column of pixels.
#[derive(Default)]
struct Column {
    first: Option<Step>,
    last: Option<Step>,
    lowest: Option<Step>,
    highest: Option<Step>,
    uncertain: Option<Step>,
    unknown: Option<Step>,
    is_sampled: bool,
}

impl Column {
    #[inline]
    fn add(&mut self, block: u64, level: Level) {
        let step = Some((block, level));
        if self.last.is_some_and(|(_, last)| last == level) {
            return;
        }
        (self.first, self.last) = (self.first.or(step), step);
        match level {
            Level::Uncertain(_) => self.uncertain = self.uncertain.or(step),
            Level::Unknown => self.unknown = self.unknown.or(step),
            _ => {}
        }
        let Some(value) = level.value() else { return };
        if self.lowest.is_none_or(|(_, lowest)| Some(value) < lowest.value()) {
            self.lowest = step;
        }
        if self.highest.is_none_or(|(_, highest)| Some(value) > highest.value()) {
            self.highest = step;
        }
    }

    fn steps(&self) -> impl Iterator<Item = Step> {
        let all = [self.first, self.last, self.lowest, self.highest, self.uncertain, self.unknown];
        all.into_iter().flatten()
    }
}

impl Archive<'_> {
    fn column(
        &self,
        measure: &Measure,
        blocks: RangeInclusive<u64>,
        deadline: Instant,
    ) -> Result<Column> {
        let (mut column, mut steps) = (Column::default(), 0_u32);
        let mut visit = |block, level| {
            column.add(block, level);
            if steps.is_multiple_of(STEPS_UNWATCHED) {
                (self.goes_on)()?;
                column.is_sampled = Instant::now() >= deadline;
            }
            steps = steps.wrapping_add(1);
            Ok(!column.is_sampled)
        };
        let walked = match measure {
            Measure::Part(part) => {
                (self.snapshot.cursor())
                    .for_each_step(*part, blocks.clone(), |block, word| visit(block, word.into()))
            }
            Measure::Call(call) => self.call_history(call, blocks.clone()).and_then(|outcomes| {
                let mut visits = outcomes.map(|it| it.and_then(|it| visit(it.block, (&it).into())));
                visits.find(|it| !matches!(it, Ok(true))).transpose().map(drop)
            }),
        };
        match walked {
            // A call that reads its block's time may differ at every block.
            Err(Error::Invalid { .. }) => column.is_sampled = true,
            other => other?,
        }
        if column.is_sampled {
            for block in
                column.first.is_none().then_some(blocks.start()).into_iter().chain([blocks.end()])
            {
                column.add(*block, self.level(measure, *block)?);
            }
        }
        Ok(column)
    }

    /// Parts `blocks` into at most `columns`, and keeps of each the first, last, lowest and highest
    /// value, and one that is uncertain or unknown. After `deadline`, it only samples.
    pub(crate) fn outline(
        &self,
        measure: &Measure,
        blocks: RangeInclusive<u64>,
        columns: u64,
        deadline: Instant,
    ) -> Result<Outline> {
        let (first, last) = self.clip(blocks)?.into_inner();
        let width = (last.saturating_sub(first) + 1).div_ceil(columns.max(1));
        let starts = Vec::from_iter((first..=last).step_by(width as usize));
        let column =
            |start: u64| self.column(measure, start..=last.min(start + width - 1), deadline);
        let columns: Vec<Column> = starts.into_par_iter().map(column).collect::<Result<_>>()?;

        let mut steps = Vec::from_iter(columns.iter().flat_map(Column::steps));
        steps.sort_by_key(|(block, _)| *block);
        let end = steps.last().map(|(_, level)| (last, *level));
        // Two steps of one column may be equal only because what lies between them was dropped.
        steps.dedup_by(|next, kept| {
            next.0 == kept.0 || next.1 == kept.1 && (next.0 - first) % width == 0
        });
        steps.extend(end.filter(|_| steps.last().is_some_and(|(block, _)| *block < last)));
        let point = |(block, level)| {
            let time = self.snapshot.header(block)?.timestamp;
            Ok(Point { block, time, level })
        };
        Ok(Outline {
            points: steps.into_iter().map(point).collect::<Result<_>>()?,
            start_time: self.snapshot.archive().time_of_start(first).ok(),
            is_sampled: columns.iter().any(|column| column.is_sampled),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::read::ValueKey;
    use crate::{Address, Block, Database, Field, LoadOptions, U256};

    #[test]
    fn past_its_deadline_it_gives_true_samples_and_says_so() {
        let (dir, owner) = (tempfile::tempdir().unwrap(), Address::repeat_byte(1));
        let db = Database::create(dir.path()).unwrap();
        let block = |number: u64| {
            let mut block = if number == 0 { Block::base_state(0) } else { Block::new(number) };
            block.account(owner).balance(U256::from(if number == 5 { 999 } else { number }));
            block
        };
        db.bulk_load((0..20).map(block), &LoadOptions::new()).unwrap();
        let (snapshot, balance) = (db.snapshot().unwrap(), ValueKey::field(owner, Field::Balance));
        let outline =
            snapshot.archive().outline(&Measure::Part(balance), 0..=19, 2, Instant::now());
        let Outline { points, is_sampled, .. } = outline.unwrap();
        let found = Vec::from_iter(points.iter().map(|it| (it.block, it.level)));
        assert_eq!(found, [0, 9, 10, 19].map(|block| (block, Level::Known(U256::from(block)))));
        assert!(is_sampled);
    }
}
