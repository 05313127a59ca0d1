//! Chooses the blocks at which a time series is read: one for each calendar period, or one in every
//! so many blocks.
//!
//! This module reads only timestamps. The caller then reads a value, or runs a call, at each block.

use std::ops::RangeInclusive;
use std::str::FromStr;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

use super::Archive;
use crate::frontend::Zone;
use crate::read::until_error;
use crate::{Error, Result};

/// The distance between two points of a series.
#[derive(Clone, Copy, Debug)]
enum Stride {
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Blocks(u64),
}

/// The interval of a time series, for [`Archive::periods`].
///
/// Parse it from `day`, `week`, `month`, `quarter`, `year`, or a number of blocks. Any other text
/// is [`Error::Invalid`]. Days end at midnight UTC, and weeks end with Sunday.
#[derive(Clone, Debug)]
pub struct Every {
    stride: Stride,
    zone: TimeZone,
}

impl FromStr for Every {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let stride = match text.trim().to_ascii_lowercase().as_str() {
            "day" | "daily" => Stride::Day,
            "week" | "weekly" => Stride::Week,
            "month" | "monthly" => Stride::Month,
            "quarter" | "quarterly" => Stride::Quarter,
            "year" | "yearly" => Stride::Year,
            number if let Ok(blocks @ 1..) = number.parse() => Stride::Blocks(blocks),
            _ => {
                return Err(Error::invalid(
                    "expected day, week, month, quarter, year or a number of blocks",
                ));
            }
        };
        Ok(Self { stride, zone: TimeZone::UTC })
    }
}

impl Every {
    /// Makes days end at midnight in a time zone such as `Europe/Berlin`, instead of in UTC.
    ///
    /// # Errors
    /// [`Error::Invalid`] if no time zone has that name.
    pub fn in_zone(self, name: &str) -> Result<Self> {
        Ok(Self { zone: name.parse::<Zone>()?.0, ..self })
    }

    /// For the period that contains the Unix time `second`, returns its last day, and the Unix time
    /// at which the next period starts.
    fn end_of_period(&self, second: u64) -> Result<(Date, u64)> {
        let end = || -> Result<_, jiff::Error> {
            let second = Timestamp::from_second(second.try_into().unwrap_or(i64::MAX))?;
            let date = self.zone.to_datetime(second).date();
            let last = match self.stride {
                Stride::Week => {
                    date.checked_add((7 - date.weekday().to_monday_one_offset()).days())?
                }
                Stride::Month => date.last_of_month(),
                Stride::Quarter => {
                    Date::new(date.year(), (date.month() + 2) / 3 * 3, 1)?.last_of_month()
                }
                Stride::Year => date.last_of_year(),
                _ => date,
            };
            Ok((
                last,
                last.tomorrow()?.to_zoned_datetime(self.zone.clone())?.timestamp().as_second()
                    as u64,
            ))
        };
        // Where clocks go back across midnight, a date occurs twice, and the first start of the
        // next day may already be past. The series must still advance.
        let end = end().map(|(last, next)| (last, next.max(second + 1)));
        end.map_err(|_| Error::invalid(format!("the timestamp {second} is too large to be a date")))
    }
}

/// One point of a time series.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Period {
    /// The block to read at. For a calendar period, it is the last block at or before its end.
    pub block: u64,
    /// The period's last day, such as `2024-01-31`. It is `None` if the interval is a number of
    /// blocks.
    pub date: Option<String>,
    /// Whether the range or the index ends before the period does. If so, `block` is only the last
    /// block available.
    pub is_partial: bool,
}

impl<'s> Archive<'s> {
    /// The Unix time at which a series that begins with `block` starts.
    pub(super) fn time_of_start(&self, block: u64) -> Result<u64> {
        let head = self.snapshot.head().unwrap_or(0);
        // A base state may have no timestamp, and a genesis often has zero, which would start the
        // series in 1970. The next block's time is used instead.
        let time = match self.timestamp(block)? {
            None | Some(0) if block < head => self.timestamp(block + 1)?,
            time => time,
        };
        time.ok_or_else(|| Error::unknown(format!("the time of block {block}")))
    }

    /// Yields the points of a time series over `blocks`, which is cut off at the head.
    ///
    /// A calendar interval gives one point for the end of each period. An interval of N blocks
    /// gives the first block and every Nth after it.
    ///
    /// # Errors
    /// The function or its iterator fails with:
    /// - [`Error::BelowOldest`] if the range starts before the oldest block kept, or
    ///   [`Error::Empty`] if the index has no blocks.
    /// - [`Error::Unknown`] if a calendar interval needs a timestamp that the index lacks.
    /// - [`Error::Invalid`] if a timestamp is too large to be a date.
    pub fn periods(
        &self,
        every: &Every,
        blocks: RangeInclusive<u64>,
    ) -> Result<impl Iterator<Item = Result<Period>> + use<'s>> {
        let (archive, every, (first, last)) =
            (*self, every.clone(), self.clip(blocks)?.into_inner());
        // The next point's block if the interval is a number of blocks, and otherwise a Unix time
        // within the next period. It is `None` once the series has ended.
        let mut next = match every.stride {
            _ if first > last => None,
            Stride::Blocks(_) => Some(first),
            _ => Some(self.time_of_start(first)?),
        };
        Ok(until_error(move || {
            let Some(start) = next else { return Ok(None) };
            (archive.check_cancelled)()?;
            if let Stride::Blocks(stride) = every.stride {
                next = start.checked_add(stride).filter(|next| *next <= last);
                return Ok(Some(Period { block: start, date: None, is_partial: false }));
            }
            let (date, end) = every.end_of_period(start)?;
            let block = archive.last_block_until(end - 1)?;
            let is_head = Some(block) == archive.snapshot.head();
            let is_partial = block > last || is_head && archive.timestamp(block)? < Some(end - 1);
            next = (block < last).then_some(end);
            Ok(Some(Period { block: block.min(last), date: Some(date.to_string()), is_partial }))
        }))
    }
}
