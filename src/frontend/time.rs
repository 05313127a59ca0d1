//! Parses dates, times and periods as people type them, and places them in a time zone.
//!
//! Each one has a first and a last moment. The start of a range uses the first, and every other use
//! takes the last. The two differ for a month or a quarter. They are the same for a time, and for a
//! bare date, which means the midnight at its start.

use std::str::FromStr;

use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

use crate::{Error, Result};

/// A time zone of the IANA database. The default is UTC.
#[derive(Clone, Debug)]
pub struct Zone(pub(crate) TimeZone);

impl Default for Zone {
    fn default() -> Self {
        Self(TimeZone::UTC)
    }
}

impl FromStr for Zone {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let zone = TimeZone::get(name.trim()).ok().filter(|zone| !zone.is_unknown());
        zone.map(Self).ok_or_else(|| {
            Error::invalid(format!("{name:?} is not a time zone; give one such as Europe/Berlin"))
        })
    }
}

/// A date or a time as it was typed, which can be placed in any zone later.
#[derive(Clone, Copy, Debug)]
enum TimeInput {
    /// A time with an offset of its own, which no zone changes.
    Absolute(Timestamp),
    Local(DateTime),
    Date(Date),
    /// A date followed by `24:00`.
    EndOfDay(Date),
    /// A month or a quarter, as its first day and its length in months.
    Period(Date, i8),
}

impl TimeInput {
    fn period(text: &str) -> Option<Self> {
        let (year, part) = text.split_once('-').filter(|(year, _)| year.len() == 4)?;
        let (month, months) = match part.as_bytes() {
            [b'Q' | b'q', quarter @ b'1'..=b'4'] => ((quarter - b'1') as i8 * 3 + 1, 3),
            [b'0'..=b'9', b'0'..=b'9'] => (part.parse().ok()?, 1),
            _ => return None,
        };
        Some(Self::Period(Date::new(year.parse().ok()?, month, 1).ok()?, months))
    }

    fn parse(text: &str) -> Option<Self> {
        let (text, is_utc) = text.strip_suffix(" UTC").map_or((text, false), |rest| (rest, true));
        let is_year_first = text.as_bytes().get(4) == Some(&b'/');
        let text = text.replacen('/', "-", if is_year_first { 2 } else { 0 });
        // Without a dash, a parser of dates would take 2024031 and the like for one.
        if !text.contains('-') {
            return None;
        }
        let day_ended = ["24:00", "24:00:00"]
            .into_iter()
            .find_map(|end| text.strip_suffix(end)?.strip_suffix(['T', 't', ' ']));
        let is_bare_date = |date: &str| !date.contains(['T', 't', ' ']);
        Some(match (Self::period(&text), day_ended) {
            (Some(period), _) if !is_utc => period,
            (_, Some(date)) if !is_utc && is_bare_date(date) => Self::EndOfDay(date.parse().ok()?),
            _ if let Ok(time) = text.parse() => Self::Absolute(time),
            _ if is_utc => Self::Absolute(TimeZone::UTC.to_timestamp(text.parse().ok()?).ok()?),
            _ if is_bare_date(&text) => Self::Date(text.parse().ok()?),
            _ => Self::Local(text.parse().ok()?),
        })
    }
}

/// A date, a time or a period, placed in a time zone.
#[derive(Clone, Copy, Debug)]
pub struct Time {
    pub(super) first: Timestamp,
    pub(super) last: Timestamp,
    /// For a bare date, the last second of that day.
    end_of_day: Timestamp,
    spelling: TimeInput,
}

impl Time {
    /// Parses `text` as if it were in UTC. [`in_zone`](Self::in_zone) moves it afterwards.
    pub(super) fn parse(text: &str) -> Option<Self> {
        Self::place(TimeInput::parse(text)?, &TimeZone::UTC).ok()
    }

    fn place(spelling: TimeInput, zone: &TimeZone) -> Result<Self, jiff::Error> {
        let start_of = |date: Date| zone.to_timestamp(date.into());
        let second_before = |date: Date| start_of(date)?.checked_sub(1.second());
        let (first, last) = match spelling {
            TimeInput::Absolute(time) => (time, time),
            TimeInput::Local(time) => zone.to_timestamp(time).map(|time| (time, time))?,
            TimeInput::Date(date) => (start_of(date)?, start_of(date)?),
            // A block at the stroke of midnight belongs to the next day.
            TimeInput::EndOfDay(date) => {
                (start_of(date.tomorrow()?)?, second_before(date.tomorrow()?)?)
            }
            TimeInput::Period(date, months) => {
                (start_of(date)?, second_before(date.checked_add(months.months())?)?)
            }
        };
        let end_of_day = match spelling {
            TimeInput::Date(date) => date.tomorrow().and_then(second_before).unwrap_or(last),
            _ => last,
        };
        Ok(Self { first, last, end_of_day, spelling })
    }

    pub fn in_zone(self, zone: &Zone) -> Result<Self> {
        Self::place(self.spelling, &zone.0)
            .map_err(|_| Error::invalid(format!("{} is beyond the calendar", self.first)))
    }

    /// The first whole second that it covers, since 1970.
    pub fn first_second(self) -> u64 {
        let whole = self.first.as_second() + i64::from(self.first.subsec_nanosecond() > 0);
        whole.try_into().unwrap_or(0)
    }

    /// The moment at which it begins, as a time of its own.
    pub fn start(self) -> Self {
        let first = self.first;
        Self { first, last: first, end_of_day: first, spelling: TimeInput::Absolute(first) }
    }

    pub(super) fn is_period(self) -> bool {
        matches!(self.spelling, TimeInput::Period(..))
    }

    /// The date, and the last second of that day, if it was typed as a bare date.
    pub(super) fn bare_date(self) -> Option<(Date, Timestamp)> {
        if let TimeInput::Date(date) = self.spelling { Some((date, self.end_of_day)) } else { None }
    }
}
