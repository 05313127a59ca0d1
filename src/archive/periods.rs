//! The blocks that a time series is read at.

use std::ops::RangeInclusive;
use std::str::FromStr;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

use super::Archive;
use crate::frontend::Zone;
use crate::read::until_error;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug)]
enum Stride {
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Blocks(u64),
}

/// How far apart the values of a series are. It parses `day`, `week`, `month`, `quarter`, `year`,
/// or a number of blocks. A week ends with Sunday.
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
    /// Has days end at midnight in a zone such as `Europe/Berlin`, in place of UTC.
    pub fn in_zone(self, name: &str) -> Result<Self> {
        Ok(Self { zone: name.parse::<Zone>()?.0, ..self })
    }

    /// The last day of the period that has `second`, and the second that follows that day.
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
        // Where clocks go back over midnight, a date can come twice.
        let end = end().map(|(last, next)| (last, next.max(second + 1)));
        end.map_err(|_| Error::invalid(format!("the timestamp {second} is beyond the calendar")))
    }
}

/// One point of a series.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Period {
    /// The block to read at: the last one by the period's end.
    pub block: u64,
    /// The period's last day, such as `2024-01-31`, unless it is a number of blocks.
    pub date: Option<String>,
    /// The range or the index ends before the period does, so `block` is only the last there is.
    pub is_partial: bool,
}

impl<'s> Archive<'s> {
    pub(super) fn time_of_start(&self, block: u64) -> Result<u64> {
        let head = self.snapshot.head().unwrap_or(0);
        // A base state may have no time, and a genesis often says 1970.
        let time = match self.timestamp(block)? {
            None | Some(0) if block < head => self.timestamp(block + 1)?,
            time => time,
        };
        time.ok_or_else(|| Error::unknown(format!("the time of block {block}")))
    }

    /// The points of a series over `blocks`, up to the head: the end of each period, or the first
    /// block and every so many after it.
    pub fn periods(
        &self,
        every: &Every,
        blocks: RangeInclusive<u64>,
    ) -> Result<impl Iterator<Item = Result<Period>> + use<'s>> {
        let (archive, every, (first, last)) =
            (*self, every.clone(), self.clip(blocks)?.into_inner());
        // A block, or a second.
        let mut next = match every.stride {
            _ if first > last => None,
            Stride::Blocks(_) => Some(first),
            _ => Some(self.time_of_start(first)?),
        };
        Ok(until_error(move || {
            let Some(start) = next else { return Ok(None) };
            (archive.goes_on)()?;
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
