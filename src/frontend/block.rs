//! Parses a block as a person names it, and resolves it to a number.
//!
//! A block can be given by number, by tag, by hash or by time. A time seldom falls exactly on a
//! block, so its meaning depends on its use: the start of a range is the first block at or after
//! it, and anything else is the last block at or before it.

use std::ops::RangeInclusive;
use std::str::FromStr;

use super::number::{hex_bytes, number};
use super::{IndexStart, Time, Zone};
use crate::archive::Archive;
use crate::search::{BlockRole, Query};
use crate::{B256, Error, Result, Snapshot};

/// A block as it was typed, before the index has been asked which number that is.
#[derive(Clone, Copy, Debug)]
pub enum BlockArg {
    Number(u64),
    Latest,
    Earliest,
    Hash(B256),
    Time(Time),
}

impl FromStr for BlockArg {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let hash = hex_bytes(text).map(|bytes| Self::Hash(B256::new(bytes)));
        match number(text) {
            _ if text.eq_ignore_ascii_case("latest") => Ok(Self::Latest),
            _ if text.eq_ignore_ascii_case("earliest") => Ok(Self::Earliest),
            _ if let Some(hash) = hash => Ok(hash),
            Ok(number) => Ok(Self::Number(number)),
            Err(cause) if text.chars().all(|sign| sign.is_ascii_digit() || sign == ',') && text.contains(',') => Err(cause),
            Err(_) => Time::parse(text).map(Self::Time).ok_or(
                "a block is a number, `latest`, `earliest`, a hash, a date or time such as 2024-03-13T13:55, or a period such as 2024-03 or 2024-Q1",
            ),
        }
    }
}

fn seconds(time: jiff::Timestamp) -> Result<u64> {
    time.as_second().try_into().map_err(|_| Error::invalid("the time is before 1970"))
}

/// Adds the readable time to an error, since the index's own messages give times only in seconds.
fn with_time_in_error(time: jiff::Timestamp, block: Result<u64>) -> Result<u64> {
    block.map_err(|error| match error {
        Error::Unknown { what, .. } => Error::unknown(format!("{time}: {what}")),
        other => other,
    })
}

impl BlockArg {
    /// Reads a date or a time that has no offset of its own in `zone`.
    pub fn in_zone(self, zone: &Zone) -> Result<Self> {
        if let Self::Time(time) = self { time.in_zone(zone).map(Self::Time) } else { Ok(self) }
    }

    /// A note for a bare date that is used to read at, or to end a range.
    ///
    /// Such a date means the midnight at its start, but people often mean the whole day. There is a
    /// note only if the index has later blocks of that day.
    #[inline]
    pub fn date_note(self, archive: Archive<'_>) -> Result<Option<String>> {
        let Self::Time(time) = self else { return Ok(None) };
        let Some((date, end_of_day)) = time.bare_date() else { return Ok(None) };
        let last_until = |time| match archive.last_block_until(seconds(time).unwrap_or(0)) {
            Err(Error::Unknown { .. } | Error::Empty) => Ok(None),
            block => block.map(Some),
        };
        let midnight = last_until(time.last)?;
        Ok(last_until(end_of_day)?.filter(|last| Some(*last) > midnight).map(|last| {
            format!(
                "{date} means the start of that day, which leaves out its blocks up to block {last}; for the end of the day, write {date}T24:00"
            )
        }))
    }

    /// The block to read at. In an empty index the tags resolve to block 0, and the read then
    /// reports that the index is empty.
    pub fn resolve(self, snapshot: &Snapshot) -> Result<u64> {
        Ok(match self {
            Self::Number(number) => number,
            Self::Latest => snapshot.head().unwrap_or(0),
            Self::Earliest => snapshot.status()?.oldest_block.unwrap_or(0),
            Self::Hash(hash) => snapshot
                .block_by_hash(hash)?
                .ok_or_else(|| Error::invalid(format!("no kept block has the hash {hash}")))?,
            Self::Time(Time { last, .. }) => {
                with_time_in_error(last, snapshot.block_at_time(seconds(last)?))?
            }
        })
    }

    /// The block with which a range or a forward seek starts. A time after the head's resolves to
    /// the block after the head.
    pub fn resolve_start(self, snapshot: &Snapshot) -> Result<u64> {
        let Self::Time(time) = self else { return self.resolve(snapshot) };
        with_time_in_error(time.first, snapshot.first_block_since(time.first_second()))
    }

    /// The block with which a range ends, or from which a backward seek starts.
    pub fn resolve_end(self, snapshot: &Snapshot) -> Result<u64> {
        let Self::Time(time) = self else { return self.resolve(snapshot) };
        with_time_in_error(time.last, snapshot.last_block_until(seconds(time.last)?))
    }

    /// Resolves a time with the help of the archive's node, if the index lacks the timestamps to do
    /// it. Anything else is returned unchanged.
    pub fn dated(self, role: BlockRole, archive: Archive<'_>) -> Result<Self> {
        let (Self::Time(time), snapshot) = (self, archive.snapshot()) else { return Ok(self) };
        let is_start = role == BlockRole::Start;
        let second = if is_start { time.first_second() } else { seconds(time.last).unwrap_or(0) };
        let own = if is_start { self.resolve_start(snapshot) } else { self.resolve_end(snapshot) };
        let (Err(_), Some(oldest)) = (own, snapshot.status()?.oldest_block) else {
            return Ok(self);
        };
        if is_start && archive.timestamp(oldest)? >= Some(second) {
            return Ok(Self::Number(oldest));
        }
        // The first block at or after a time is the one that follows the last block before it.
        let block = match archive.last_block_until(second.saturating_sub(is_start.into())) {
            Err(Error::Unknown { .. }) => return Ok(self),
            block => block?,
        };
        let is_past_head =
            Some(block) == snapshot.head() && archive.timestamp(block)? < Some(second);
        Ok(match role {
            BlockRole::Start => Self::Number(block + 1),
            BlockRole::End => Self::Number(block),
            _ if is_past_head => {
                let why =
                    format!("{} is after the head's time, so a newer block may exist", time.last);
                return Err(Error::invalid(why));
            }
            _ => Self::Number(block),
        })
    }

    /// As [`resolve`](Self::resolve), with a node's help.
    pub fn resolve_in(self, archive: Archive<'_>) -> Result<u64> {
        self.dated(BlockRole::Exact, archive)?.resolve(archive.snapshot())
    }

    pub fn resolve_seek(self, is_back: bool, snapshot: &Snapshot) -> Result<u64> {
        if is_back { self.resolve_end(snapshot) } else { self.resolve_start(snapshot) }
    }
}

/// Resolves both ends of a range, as far as they were given.
///
/// A range that runs backwards is a mistake, and `refuse` makes the error for it. A range that
/// merely starts after the head, or that falls between the times of two blocks, is empty. It is
/// returned with its start after its end.
pub fn resolve_range<E: From<Error>>(
    from: Option<BlockArg>,
    to: Option<BlockArg>,
    snapshot: &Snapshot,
    refuse: impl Fn(String) -> E,
) -> Result<(Option<u64>, Option<u64>), E> {
    let backwards = |start: String, end: String| {
        Err(refuse(format!("the range starts at {start}, after its end at {end}")))
    };
    if let (Some(BlockArg::Time(start)), Some(BlockArg::Time(end))) = (from, to)
        && start.first > end.first.max(end.last)
    {
        return backwards(start.first.to_string(), end.last.to_string());
    }
    let start = from.map(|from| from.resolve_start(snapshot)).transpose()?;
    let end = to.map(|to| to.resolve_end(snapshot)).transpose()?;
    let may_be_empty = match (from, to) {
        (_, Some(BlockArg::Latest)) | (Some(BlockArg::Time(_)), Some(BlockArg::Time(_))) => true,
        (_, Some(BlockArg::Time(_))) => end == snapshot.head(),
        _ => false,
    };
    match start.zip(end) {
        Some((start, end)) if start > end && !may_be_empty => {
            backwards(format!("block {start}"), end.to_string())
        }
        _ => Ok((start, end)),
    }
}

/// Resolves the arguments of a listing of changes.
///
/// It returns the blocks, or `None` if a range of times contains none. It also returns the index's
/// start if such a range reaches back before it.
pub fn changed_blocks<E: From<Error>>(
    from: BlockArg,
    to: Option<BlockArg>,
    snapshot: &Snapshot,
    refuse: impl Fn(String) -> E,
) -> Result<(Option<RangeInclusive<u64>>, Option<IndexStart>), E> {
    // A month or a quarter is a range by itself.
    let to = to.or(matches!(from, BlockArg::Time(time) if time.is_period()).then_some(from));
    let from = match from {
        BlockArg::Earliest => BlockArg::Number(snapshot.status()?.first_block.unwrap_or(0)),
        block if to.is_none() => BlockArg::Number(block.resolve(snapshot)?),
        block => block,
    };
    let (first, last) = resolve_range(Some(from), to, snapshot, refuse)?;
    let (first, is_time) = (first.unwrap_or(0), matches!(from, BlockArg::Time(_)));
    let last = last.unwrap_or(first);
    let cut = IndexStart::if_reached_by(from, first, snapshot)?.filter(|_| is_time);
    Ok(((first <= last || !is_time).then_some(first..=last), cut))
}

/// Parses a search query whose blocks may be given in any of these forms. It also returns notes on
/// what the answer will leave out.
pub fn query(text: &str, zone: &Zone, snapshot: &Snapshot) -> Result<(Query, Vec<String>)> {
    let notes = std::cell::RefCell::new(Vec::new());
    let find_block = |name: &str, role| -> Result<u64> {
        let typed = name.parse::<BlockArg>().map_err(Error::invalid)?.in_zone(zone)?;
        let (block, note) = match (role, typed) {
            (BlockRole::Start, _) => {
                let block = typed.resolve_start(snapshot)?;
                (
                    block,
                    IndexStart::if_reached_by(typed, block, snapshot)?.map(|cut| cut.to_string()),
                )
            }
            (BlockRole::End, _) => {
                (typed.resolve_end(snapshot)?, typed.date_note(snapshot.archive())?)
            }
            (_, BlockArg::Time(time)) if time.is_period() => {
                return Err(Error::invalid(format!("{name} has many blocks; write `in {name}`")));
            }
            _ => (typed.resolve(snapshot)?, typed.date_note(snapshot.archive())?),
        };
        let mut notes = notes.borrow_mut();
        let note = note.filter(|note| !notes.contains(note));
        notes.extend(note);
        Ok(block)
    };
    let query =
        Query::parse_with(text, |name, role| find_block(name, role).map_err(|it| it.to_string()))?;
    Ok((query, notes.take()))
}
