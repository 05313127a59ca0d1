//! Downsamples a long series to the points that a chart of it can show.
//!
//! The range of blocks is split into one column for each horizontal position of the chart, and the
//! columns are scanned in parallel. Each keeps only its first, last, lowest and highest values, so
//! peaks survive. Every point is the true value at its block. The explorer's address page calls
//! this.

use std::ops::RangeInclusive;
use std::time::Instant;

use rayon::prelude::*;

use super::Archive;
use super::series::{Series, SeriesValue};
use crate::{Error, Result};

/// The deadline and cancellation are checked once in this many steps. A higher number reads the
/// clock less often, but overruns the deadline further.
const STEPS_BETWEEN_CHECKS: u32 = 64;

#[derive(Clone, Copy, serde::Serialize)]
pub(crate) struct Point {
    pub block: u64,
    pub time: Option<u64>,
    #[serde(flatten)]
    pub level: SeriesValue,
}

/// A downsampled series, which is sent to the explorer as JSON.
#[derive(serde::Serialize)]
pub(crate) struct Downsampled {
    /// In block order, from the first block of the range to the last. Each has the true value at
    /// its block.
    pub points: Vec<Point>,
    /// The time at which the chart's axis begins. It may differ from the first point's, because a
    /// base state may have no real timestamp.
    pub start_time: Option<u64>,
    /// Whether some columns were not scanned to their end, so that peaks may be missing.
    pub is_sampled: bool,
}

/// A block, and the value that the series takes at that block.
type Step = (u64, SeriesValue);

/// The steps that determine how a range of blocks looks in one column of pixels.
#[derive(Default)]
struct Column {
    first: Option<Step>,
    /// The last step at which the value changed.
    last: Option<Step>,
    lowest: Option<Step>,
    highest: Option<Step>,
    /// The first step with an uncertain value.
    uncertain: Option<Step>,
    /// The first step with an unknown value.
    unknown: Option<Step>,
    /// Whether the scan was cut short.
    is_sampled: bool,
}

impl Column {
    /// Takes the next step. Steps must come in block order.
    #[inline]
    fn add(&mut self, block: u64, level: SeriesValue) {
        let step = Some((block, level));
        if self.last.is_some_and(|(_, last)| last == level) {
            return;
        }
        (self.first, self.last) = (self.first.or(step), step);
        match level {
            SeriesValue::Uncertain(_) => self.uncertain = self.uncertain.or(step),
            SeriesValue::Unknown => self.unknown = self.unknown.or(step),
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

    /// The steps that were kept, unsorted and possibly with repeats.
    fn steps(&self) -> impl Iterator<Item = Step> {
        let all = [self.first, self.last, self.lowest, self.highest, self.uncertain, self.unknown];
        all.into_iter().flatten()
    }
}

impl Archive<'_> {
    /// Scans the changes within one column. If the scan is cut short, the column still gets the
    /// values at its first and last blocks.
    fn column(
        &self,
        series: &Series,
        blocks: RangeInclusive<u64>,
        deadline: Instant,
    ) -> Result<Column> {
        let (mut column, mut steps) = (Column::default(), 0_u32);
        // Returns whether the scan should continue.
        let mut visit = |block, level| {
            column.add(block, level);
            if steps.is_multiple_of(STEPS_BETWEEN_CHECKS) {
                (self.check_cancelled)()?;
                column.is_sampled = Instant::now() >= deadline;
            }
            steps = steps.wrapping_add(1);
            Ok(!column.is_sampled)
        };
        let walked = match series {
            Series::Stored(key) => {
                (self.snapshot.cursor())
                    .for_each_step(*key, blocks.clone(), |block, word| visit(block, word.into()))
            }
            Series::Call(call) => self.call_history(call, blocks.clone()).and_then(|outcomes| {
                let mut visits = outcomes.map(|it| it.and_then(|it| visit(it.block, (&it).into())));
                visits.find(|it| !matches!(it, Ok(true))).transpose().map(drop)
            }),
        };
        match walked {
            // A call that reads the header, such as the block's time, has no history to scan.
            Err(Error::Invalid { .. }) => column.is_sampled = true,
            other => other?,
        }
        if column.is_sampled {
            for block in
                column.first.is_none().then_some(blocks.start()).into_iter().chain([blocks.end()])
            {
                column.add(*block, self.level(series, *block)?);
            }
        }
        Ok(column)
    }

    /// Splits `blocks` into at most `columns` equal ranges. Of each it keeps the first, last,
    /// lowest and highest value, and the first uncertain and unknown ones. After `deadline`, it
    /// reads only the two ends of each remaining range.
    pub(crate) fn downsample(
        &self,
        series: &Series,
        blocks: RangeInclusive<u64>,
        columns: u64,
        deadline: Instant,
    ) -> Result<Downsampled> {
        let (first, last) = self.clip(blocks)?.into_inner();
        let width = (last.saturating_sub(first) + 1).div_ceil(columns.max(1));
        let starts = Vec::from_iter((first..=last).step_by(width as usize));
        let column =
            |start: u64| self.column(series, start..=last.min(start + width - 1), deadline);
        let columns: Vec<Column> = starts.into_par_iter().map(column).collect::<Result<_>>()?;

        let mut steps = Vec::from_iter(columns.iter().flat_map(Column::steps));
        steps.sort_by_key(|(block, _)| *block);
        let end = steps.last().map(|(_, level)| (last, *level));
        // Drop repeats of a block, and a column's first step if the value did not change there. Two
        // equal steps within one column both stay, since the steps between them were dropped.
        steps.dedup_by(|next, kept| {
            next.0 == kept.0 || next.1 == kept.1 && (next.0 - first) % width == 0
        });
        // Extend the last value to the end of the range.
        steps.extend(end.filter(|_| steps.last().is_some_and(|(block, _)| *block < last)));
        let point = |(block, level)| {
            let time = self.snapshot.header(block)?.timestamp;
            Ok(Point { block, time, level })
        };
        Ok(Downsampled {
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
            snapshot.archive().downsample(&Series::Stored(balance), 0..=19, 2, Instant::now());
        let Downsampled { points, is_sampled, .. } = outline.unwrap();
        let found = Vec::from_iter(points.iter().map(|it| (it.block, it.level)));
        assert_eq!(
            found,
            [0, 9, 10, 19].map(|block| (block, SeriesValue::Known(U256::from(block))))
        );
        assert!(is_sampled);
    }
}
