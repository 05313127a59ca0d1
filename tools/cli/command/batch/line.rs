//! Parses one line of a batch into a query.
//!
//! The lines are often written by data frames or spreadsheets, so keys may have other spellings,
//! and whole numbers may end in `.0`. An unknown key gets a warning, because a mistyped one would
//! silently change the question.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;

use anyhow::{Context, Error, Result, bail};
use blockseek::frontend::Zone;
use blockseek::storage::Location;
use blockseek::{Address, B256, Seek, Snapshot};
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::args::{self, BlockArg};
use crate::output::note;

pub const MAX_LINE: usize = 64 << 10;
const KEYS: [&str; 6] = ["q", "address", "block", "op", "back", "slot"];
/// After this many different unknown keys, the keys are probably data, and further ones get no
/// warning.
const MAX_KEY_WARNINGS: usize = 20;

pub enum Query {
    /// A forward seek also carries its block, as typed and as resolved, for the note about where
    /// the index begins.
    Seek(Seek, Option<(BlockArg, u64)>),
    Account((Address, u64)),
    Slot((Address, B256, u64)),
}

/// Something suspicious in a line that is still answered.
pub enum Warning {
    IgnoredKey(String),
    Checksum(String),
    Key(String),
    Date(String),
}

/// Remembers which warnings were given, so that each kind appears only once.
#[derive(Default)]
pub struct WarningsGiven {
    keys: BTreeSet<String>,
    of_checksum: bool,
    of_key: bool,
    of_date: bool,
}

impl WarningsGiven {
    pub fn give(&mut self, warning: Warning) {
        match warning {
            Warning::IgnoredKey(key)
                if self.keys.len() < MAX_KEY_WARNINGS && !self.keys.contains(&key) =>
            {
                note(format_args!(
                    "warning: the key `{:.60}` is ignored: a query has one each of `{}`",
                    key.escape_debug().to_string(),
                    KEYS.join("`, `")
                ));
                self.keys.insert(key);
            }
            Warning::Checksum(warning) if !self.of_checksum => {
                note(format_args!("warning: {warning} Later ones are not reported."));
                self.of_checksum = true;
            }
            Warning::Key(text) if !self.of_key => {
                note(format_args!("note: {text}. Later such keys are not reported."));
                self.of_key = true;
            }
            Warning::Date(text) if !self.of_date => {
                note(format_args!("note: {text}. Later such dates are not reported."));
                self.of_date = true;
            }
            _ => {}
        }
    }
}

/// A JSON string, borrowed unless it has escapes.
#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Default)]
struct Line<'a> {
    /// The value of each of [`KEYS`].
    values: [Option<&'a RawValue>; KEYS.len()],
    others: Vec<(Cow<'a, str>, &'a RawValue)>,
}

impl<'de> Deserialize<'de> for Line<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Line<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("one query, as an object on a line of its own")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Text(key), value)) = map.next_entry()? {
            match KEYS.iter().position(|known| *known == key) {
                Some(place) if self.values[place].is_some() => {
                    return Err(de::Error::duplicate_field(KEYS[place]));
                }
                Some(place) => self.values[place] = Some(value),
                None => self.others.push((key, value)),
            }
        }
        Ok(self)
    }
}

fn is_given(value: &&RawValue) -> bool {
    value.get() != "null"
}

impl Line<'_> {
    /// Accepts other spellings, such as `blockNumber`, for the keys that the line lacks.
    fn adopt_others(&mut self, warnings: &mut Vec<Warning>) {
        for (key, value) in self.others.drain(..) {
            let name = key.to_ascii_lowercase().replace(['_', '-', ' '], "");
            let name = if name == "at" || name == "blocknumber" { "block" } else { &name };
            match KEYS.iter().position(|known| *known == name).map(|place| &mut self.values[place])
            {
                Some(known) if known.filter(is_given).is_none() => *known = Some(value),
                _ => warnings.push(Warning::IgnoredKey(key.into_owned())),
            }
        }
    }
}

/// A string's text, or any other value as written.
fn text(value: &RawValue) -> Cow<'_, str> {
    match value.get() {
        raw if raw.contains('\\') => serde_json::from_str(raw).map_or(raw.into(), Cow::Owned),
        raw => raw.trim_matches('"').trim().into(),
    }
}

/// Like [`text`], but it drops a final `.0`. A data frame writes whole numbers as floats if their
/// column has nulls, and those are exact up to 15 digits.
fn number_text(value: &RawValue) -> Cow<'_, str> {
    let is_exact =
        |whole: &&str| whole.len() < 16 && whole.bytes().all(|digit| digit.is_ascii_digit());
    value.get().strip_suffix(".0").filter(is_exact).map_or_else(|| text(value), Cow::Borrowed)
}

pub fn parse(
    line: &[u8],
    zone: &Zone,
    snapshot: &Snapshot,
    warnings: &mut Vec<Warning>,
) -> Result<Query> {
    if line.len() > MAX_LINE {
        bail!("the line is over the limit of {MAX_LINE} bytes");
    }
    let line = str::from_utf8(line).ok().context("the line is not UTF-8 text")?;
    let mut line: Line<'_> = serde_json::from_str(line)?;
    line.adopt_others(warnings);
    let [q, address, block, op, back, slot] = line.values.map(|value| value.filter(is_given));

    let address = text(address.context("a query needs an `address`")?);
    let (address, warning) = args::checked_address(&address).map_err(Error::msg)?;
    warnings.extend(warning.map(Warning::Checksum));
    let slot = slot.map(|slot| match slot.get().starts_with('"') {
        true => args::slot(&text(slot)).or_else(|cause| {
            let location = Location::parse(&text(slot), None).or(Err(cause))?;
            warnings.extend(location.notes().iter().cloned().map(Warning::Key));
            Ok(location.slot())
        }),
        false => args::numbered_slot(&number_text(slot)),
    });
    let slot = slot.transpose().map_err(Error::msg)?;
    let block = block.map(|block| number_text(block).parse::<BlockArg>());
    let block = block.transpose().map_err(Error::msg)?.map(|it| it.in_zone(zone)).transpose()?;
    let mut end_at = |block: BlockArg| {
        warnings.extend(block.date_note(snapshot.archive())?.map(Warning::Date));
        anyhow::Ok(block)
    };

    let q = q.map(text).unwrap_or_default();
    if q.eq_ignore_ascii_case("get") {
        let block = end_at(block.unwrap_or(BlockArg::Latest))?.resolve(snapshot)?;
        return Ok(slot
            .map_or(Query::Account((address, block)), |slot| Query::Slot((address, slot, block))));
    }
    if !q.eq_ignore_ascii_case("seek") {
        bail!("`q` is \"seek\" or \"get\"");
    }
    let is_back = back.map_or(Ok(false), |back| text(back).to_ascii_lowercase().parse());
    let is_back = is_back.ok().context("`back` is true or false")?;
    let typed = block.context("a seek needs a `block`")?;
    let typed = if is_back { end_at(typed)? } else { typed };
    let (subject, block) = ((address, slot), typed.resolve_seek(is_back, snapshot)?);
    let seek = if is_back { Seek::back(subject, block) } else { Seek::forward(subject, block) };
    let op = op.map(|op| text(op).parse()).transpose()?;
    Ok(Query::Seek(seek.op(op), (!is_back).then_some((typed, block))))
}
