//! Blocks and ranges of them: by number, tag, hash or time.

use std::ops::RangeInclusive;
use std::str::FromStr;

use super::Horizon;
use super::number::{hex_bytes, number};
use crate::archive::Archive;
use crate::search::{BlockRole, Query};
use crate::{B256, Error, Result, Snapshot};

#[derive(Clone, Copy, Debug)]
pub enum BlockArg {
    Number(u64),
    Latest,
    Earliest,
    Hash(B256),
    Time(jiff::Timestamp),
}

impl FromStr for BlockArg {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        // Without a dash, a parser of dates would take 2024031 and the like for one.
        let time = || {
            let text = text.strip_suffix(" UTC").unwrap_or(text);
            let is_year_first = text.as_bytes().get(4) == Some(&b'/');
            let text = Some(text.replacen('/', "-", if is_year_first { 2 } else { 0 }))
                .filter(|text| text.contains('-'))?;
            text.parse()
                .ok()
                .or_else(|| jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok())
        };
        let hash = hex_bytes(text).map(|bytes| Self::Hash(B256::new(bytes)));
        match number(text) {
            _ if text.eq_ignore_ascii_case("latest") => Ok(Self::Latest),
            _ if text.eq_ignore_ascii_case("earliest") => Ok(Self::Earliest),
            _ if let Some(hash) = hash => Ok(hash),
            Ok(number) => Ok(Self::Number(number)),
            Err(cause) if text.chars().all(|sign| sign.is_ascii_digit() || sign == ',') && text.contains(',') => Err(cause),
            Err(_) => time().map(Self::Time).ok_or(
                "a block is a number, `latest`, `earliest`, a hash, or a UTC date or time such as 2024-03-13T13:55",
            ),
        }
    }
}

fn seconds(time: jiff::Timestamp) -> Result<u64> {
    time.as_second().try_into().map_err(|_| Error::invalid("the time is before 1970"))
}

/// The index itself speaks of a time only in seconds.
fn naming(time: jiff::Timestamp, block: Result<u64>) -> Result<u64> {
    block.map_err(|error| match error {
        Error::Unknown { what, .. } => Error::unknown(format!("{time}: {what}")),
        other => other,
    })
}

impl BlockArg {
    /// The block to read at. In an empty index the tags are block 0, and whatever reads it says
    /// that there is none.
    pub fn resolve(self, snapshot: &Snapshot) -> Result<u64> {
        Ok(match self {
            Self::Number(number) => number,
            Self::Latest => snapshot.head().unwrap_or(0),
            Self::Earliest => snapshot.status()?.oldest_block.unwrap_or(0),
            Self::Hash(hash) => snapshot
                .block_by_hash(hash)?
                .ok_or_else(|| Error::invalid(format!("no kept block has the hash {hash}")))?,
            Self::Time(time) => naming(time, snapshot.block_at_time(seconds(time)?))?,
        })
    }

    /// As the start of a range or of a forward seek. A time after the head's is the next block.
    pub fn resolve_start(self, snapshot: &Snapshot) -> Result<u64> {
        let Self::Time(time) = self else { return self.resolve(snapshot) };
        let whole = seconds(time).unwrap_or(0) + u64::from(time.subsec_nanosecond() > 0);
        naming(time, snapshot.first_block_since(whole))
    }

    /// As the end of a range, or the start of a backward seek.
    pub fn resolve_end(self, snapshot: &Snapshot) -> Result<u64> {
        let Self::Time(time) = self else { return self.resolve(snapshot) };
        naming(time, snapshot.last_block_until(seconds(time)?))
    }

    /// Makes a number of a time that the index cannot place, if a node can.
    pub fn dated(self, role: BlockRole, archive: Archive<'_>) -> Result<Self> {
        let (Self::Time(time), snapshot) = (self, archive.snapshot()) else { return Ok(self) };
        let (is_start, second) = (role == BlockRole::Start, seconds(time).unwrap_or(0));
        let own = if is_start { self.resolve_start(snapshot) } else { self.resolve_end(snapshot) };
        let (Err(_), Some(oldest)) = (own, snapshot.status()?.oldest_block) else {
            return Ok(self);
        };
        if is_start && archive.timestamp(oldest)? >= Some(second) {
            return Ok(Self::Number(oldest));
        }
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
                let why = format!("{time} is after the head's time, so a newer block may exist");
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

/// Refuses a range that runs backwards, which would otherwise just find nothing. One that only
/// starts past the head, or lies between two blocks' times, is empty: it starts after its end.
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
        && start > end
    {
        return backwards(start.to_string(), end.to_string());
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

/// The blocks whose changes are asked for, unless a range of times has none; and the horizon if such
/// a range reaches past it.
pub fn changed_blocks<E: From<Error>>(
    from: BlockArg,
    to: Option<BlockArg>,
    snapshot: &Snapshot,
    refuse: impl Fn(String) -> E,
) -> Result<(Option<RangeInclusive<u64>>, Option<Horizon>), E> {
    let from = match from {
        BlockArg::Earliest => BlockArg::Number(snapshot.status()?.first_block.unwrap_or(0)),
        block if to.is_none() => BlockArg::Number(block.resolve(snapshot)?),
        block => block,
    };
    let (first, last) = resolve_range(Some(from), to, snapshot, refuse)?;
    let (first, is_time) = (first.unwrap_or(0), matches!(from, BlockArg::Time(_)));
    let last = last.unwrap_or(first);
    let cut = Horizon::cutting(from, first, snapshot)?.filter(|_| is_time);
    Ok(((first <= last || !is_time).then_some(first..=last), cut))
}

/// A query that may name blocks in any of these ways, and the horizon if it reaches past that.
pub fn query(text: &str, snapshot: &Snapshot) -> Result<(Query, Option<Horizon>)> {
    let cut = std::cell::Cell::new(None);
    let find_block = |name: &str, role| -> Result<u64> {
        let typed: BlockArg = name.parse().map_err(Error::invalid)?;
        match role {
            BlockRole::Start => {
                let block = typed.resolve_start(snapshot)?;
                cut.set(Horizon::cutting(typed, block, snapshot)?.or(cut.take()));
                Ok(block)
            }
            BlockRole::End => typed.resolve_end(snapshot),
            _ => typed.resolve(snapshot),
        }
    };
    let query =
        Query::parse_with(text, |name, role| find_block(name, role).map_err(|it| it.to_string()))?;
    Ok((query, cut.take()))
}
