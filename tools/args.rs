//! Addresses, blocks and slots as people type them.

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result};
use blockseek::{Address, B256, Database, OpenOptions, Snapshot, U256};

/// Makes the exit status 2, as for what clap refuses.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongUsage(pub String);

#[derive(clap::Args)]
pub struct Db {
    /// The index's directory
    #[arg(value_name = "DB")]
    pub db: PathBuf,
}

impl Db {
    /// For commands that look a few things up.
    pub fn read_only(&self) -> Result<Database> {
        Ok(OpenOptions::new().read_only(true).open(&self.db)?)
    }

    pub fn snapshot(&self) -> Result<Snapshot> {
        Ok(self.read_only()?.snapshot()?)
    }

    /// For commands that walk whole tables.
    pub fn for_scanning(&self) -> Result<Database> {
        Ok(OpenOptions::new().read_only(true).read_ahead(true).open(&self.db)?)
    }

    pub fn open(&self) -> Result<Database> {
        Ok(OpenOptions::new().read_ahead(true).open(&self.db)?)
    }

    pub fn create(&self) -> Result<Database> {
        Ok(OpenOptions::new().create(true).read_ahead(true).open(&self.db)?)
    }
}

fn strip_0x(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or(text.strip_prefix("0X"))
}

pub fn address(text: &str) -> Result<Address, &'static str> {
    let digits = strip_0x(text.trim()).unwrap_or(text.trim());
    digits
        .parse()
        .ok()
        .filter(|_| digits.len() == 40)
        .ok_or("an address is 40 hex digits, with or without 0x")
}

/// Decimal, with underscores if wished, or `0x` hex.
fn whole_number(text: &str) -> Option<U256> {
    let (digits, radix) = strip_0x(text).map_or((text, 10), |digits| (digits, 16));
    let is_number = digits.starts_with(|first: char| first.is_digit(radix))
        && digits.chars().all(|digit| digit.is_digit(radix) || digit == '_');
    U256::from_str_radix(digits, radix.into()).ok().filter(|_| is_number)
}

pub fn slot(text: &str) -> Result<B256, &'static str> {
    whole_number(text.trim())
        .map(B256::from)
        .ok_or("a slot is a decimal or 0x hex number below 2^256")
}

pub fn number(text: &str) -> Result<u64, &'static str> {
    whole_number(text.trim())
        .and_then(|number| number.try_into().ok())
        .ok_or("expected a decimal or 0x hex number below 2^64")
}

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
            let text = Some(text.strip_suffix(" UTC").unwrap_or(text))
                .filter(|text| text.contains('-'))?;
            text.parse()
                .ok()
                .or_else(|| jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok())
        };
        match text {
            _ if text.eq_ignore_ascii_case("latest") => Some(Self::Latest),
            _ if text.eq_ignore_ascii_case("earliest") => Some(Self::Earliest),
            _ if strip_0x(text).is_some_and(|digits| digits.len() == 64) => text.parse().ok().map(Self::Hash),
            _ => number(text).ok().map(Self::Number).or_else(|| time().map(Self::Time)),
        }
        .ok_or("a block is a number, `latest`, `earliest`, a hash, or a UTC date or time such as 2024-03-13T13:55")
    }
}

impl BlockArg {
    /// In an empty index the tags are block 0, and whatever reads it says that there is none.
    pub fn resolve(self, snapshot: &Snapshot) -> Result<u64> {
        Ok(match self {
            Self::Number(number) => number,
            Self::Latest => snapshot.head().unwrap_or(0),
            Self::Earliest => snapshot.status()?.oldest_block.unwrap_or(0),
            Self::Hash(hash) => snapshot
                .block_by_hash(hash)?
                .with_context(|| format!("no kept block has the hash {hash}"))?,
            Self::Time(time) => snapshot
                .block_at_time(time.as_second().try_into().context("the time is before 1970")?)
                .context(time)?,
        })
    }
}

pub fn resolve(block: Option<BlockArg>, snapshot: &Snapshot) -> Result<Option<u64>> {
    block.map(|block| block.resolve(snapshot)).transpose()
}

/// Refuses a range that runs backwards, which would otherwise just find nothing. One that ends
/// at `latest` only starts past the head.
pub fn resolve_end(
    from: Option<u64>,
    to: Option<BlockArg>,
    snapshot: &Snapshot,
) -> Result<Option<u64>> {
    let end = resolve(to, snapshot)?;
    match from.zip(end).filter(|_| !matches!(to, Some(BlockArg::Latest))) {
        Some((from, end)) if from > end => {
            Err(WrongUsage(format!("the range starts at block {from}, after its end at {end}"))
                .into())
        }
        _ => Ok(end),
    }
}

/// Shows a syntax error under the text that has it.
pub fn parse_pointing<T: FromStr<Err = blockseek::Error>>(text: &str) -> Result<T> {
    text.parse().map_err(|error| {
        let blockseek::Error::Syntax { offset, cause, .. } = &error else { return error.into() };
        let (before, after) = text.split_at(text.floor_char_boundary(*offset));
        let column = before.chars().count();
        let shown = before.chars().skip(column.saturating_sub(60)).chain(after.chars().take(40));
        let shown: String =
            shown.map(|letter| if letter.is_control() { ' ' } else { letter }).collect();
        WrongUsage(format!(
            "{cause}, at column {}\n  {shown}\n  {:>width$}",
            column + 1,
            "^",
            width = column.min(60) + 1
        ))
        .into()
    })
}
