//! Reads a file of addresses that a person made: a plain list, a table or JSON.
//!
//! The file's structure is not parsed. Every word that is an address counts, wherever it is, except
//! on lines that start with `#`. The lists are used for `--only` and for reports. An index that
//! keeps only some addresses can never add one later, so a line that seems to be meant as an
//! address but does not yield one is always reported. Most of this file is the heuristics for that.

use std::collections::HashMap;
use std::io::Read;
use std::ops::RangeInclusive;
use std::path::Path;

use alloy_primitives::Address;

use super::cell::excerpt;
use super::input::{Content, Input, decode_text};
use super::{ReadError, ReadResult, address_names};
use crate::frontend::checked_address;
use crate::{Error, Progress, Result};

/// The file is read into memory whole. This is enough for a million addresses, each on a long row
/// of a table.
const MAX_FILE: u64 = 256 << 20;
/// Further warnings about single lines are only counted.
const MAX_WARNINGS: usize = 20;
/// The lengths at which a hex word is taken for an address, right or wrong. An address has 40
/// characters, or 42 with `0x`. A wider range would catch more slips, but refuse more other words.
const ADDRESS_LIKE_LEN: RangeInclusive<usize> = 32..=50;
/// A word of about an address's length with this many hex digits is taken for a mistyped address.
const MISTYPED_HEX_DIGITS: usize = 36;
/// A word of only hex digits, without `0x`, is taken for a part of an address from this length on.
const FRAGMENT_HEX_DIGITS: usize = 16;
/// An address that a spreadsheet read as a number has up to 49 digits. A number that is alone on
/// its line is taken for one if it has at least this many.
const HUGE_DIGITS: usize = 30;
/// The corresponding limit for a number in any notation, such as `1.2E+47`.
const HUGE_NUMBER: f64 = 1e30;
/// The bytes of a suspect word that a warning shows. It is enough for a whole hash.
const SHOWN_WORD_LEN: usize = 70;
/// The delimiters that a table may have.
const CELL_ENDS: [char; 4] = [',', ';', '\t', '|'];

/// The addresses in a file, with warnings about lines that may be mistakes.
#[derive(Default)]
pub struct AddressList {
    /// In the order of the file, including any repeats.
    pub addresses: Vec<Address>,
    /// The name beside each address that has one. Only `read_with_names` fills this.
    pub names: HashMap<Address, String>,
    /// Each starts with the file's name, and with the line if it is about one.
    pub warnings: Vec<String>,
}

/// Whether it is a character that web pages and word processors insert without showing it, such as
/// a soft hyphen or a zero-width space. One of those would split an address in two.
fn is_invisible(letter: char) -> bool {
    matches!(letter, '\u{AD}' | '\u{200B}'..='\u{200F}' | '\u{2060}' | '\u{FEFF}')
}

/// Splits a line into its runs of ASCII letters and digits.
fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split(|letter: char| !letter.is_ascii_alphanumeric())
}

/// Whether the word is evidently meant as an address, even with a digit mistyped, lost or doubled.
/// Such a word must parse, or the file is refused. Much shorter words are taken for names, and much
/// longer ones for hashes.
fn is_written_as_address(word: &str) -> bool {
    // Without `0x`, a word of only decimal digits is an amount, unless it has exactly 40.
    let is_bare_hex = || word.len() == 40 || !word.bytes().all(|digit| digit.is_ascii_digit());
    let is_hex = word.starts_with("0x")
        || word.starts_with("0X")
        || word.bytes().all(|digit| digit.is_ascii_hexdigit()) && is_bare_hex();
    is_hex && ADDRESS_LIKE_LEN.contains(&word.len())
}

/// If `word` is not an address but seems to be meant as one, says what is wrong with it.
///
/// `is_alone` is true if nothing else on the line could be the address that was meant. Most of the
/// tests apply only then, so that an amount, a hash or a name beside an address is accepted.
fn why_suspect(word: &str, is_alone: bool) -> Option<&'static str> {
    let hex_digits = word.bytes().filter(u8::is_ascii_hexdigit).count();
    let (lower, is_decimal) =
        (word.to_ascii_lowercase(), word.bytes().all(|it| it.is_ascii_digit()));
    let is_huge =
        || word.parse::<f64>().is_ok_and(|number| number.is_finite() && number >= HUGE_NUMBER);
    Some(match word.len() {
        // `AddressList::parse` has already accepted or refused such a word.
        _ if words(word).any(is_written_as_address) => return None,
        // It has about the length of an address, and nearly all of it is hex.
        38..=46 if hex_digits >= MISTYPED_HEX_DIGITS && word.parse::<f64>().is_err() => {
            "has a wrong character"
        }
        _ if !is_alone => return None,
        _ if lower.ends_with(".eth") => "is an ENS name, which blockseek cannot look up",
        _ if is_huge() || is_decimal && hex_digits >= HUGE_DIGITS => {
            "looks like an address that a spreadsheet turned into a number"
        }
        _ if lower.starts_with("0x")
            || hex_digits >= FRAGMENT_HEX_DIGITS && hex_digits == word.len() =>
        {
            "does not have an address's 40 hex digits"
        }
        _ => return None,
    })
}

/// Whether a line that starts with `#` looks like a table's row whose first cell starts with it,
/// such as `#1,0x…`, rather than like a comment or an address that was commented out.
fn is_row_like_comment(line: &str) -> bool {
    let mut cells = line.split(CELL_ENDS);
    let is_prose = line.starts_with("# ") && line.contains(", ");
    let has_address = |cell: &str| words(cell).any(is_written_as_address);
    !is_prose && cells.next().is_some_and(|first| !has_address(first)) && cells.any(has_address)
}

/// If the line seems to be meant to give an address that was not read from it, says why.
/// `has_address` is whether any address was read from it.
fn complaint(line: &str, has_address: bool, is_json: bool) -> Option<String> {
    // In JSON, a member's name says whether its value is meant as an address.
    let key = line.split_once(':').filter(|_| is_json).map(|(key, _)| key.to_ascii_lowercase());
    let is_alone = match key {
        Some(key) => !has_address && key.contains("address"),
        None => !has_address || is_json,
    };
    let mut cells = line.split(|it: char| it.is_whitespace() || ",;|\"'[]{}():=/".contains(it));
    cells.find_map(|word| {
        let why = why_suspect(word, is_alone)?;
        Some(format!("`{}` {why}", excerpt(word.as_bytes(), SHOWN_WORD_LEN)))
    })
}

/// Reads and decodes the whole file. Returns its text, and whether it looks like JSON.
pub(super) fn read_text(input: &Input) -> Result<(String, bool)> {
    decode(input).map_err(|fault: ReadError| fault.at(input))
}

fn decode(input: &Input) -> ReadResult<(String, bool)> {
    let (progress, mut bytes) = (Progress::default(), Vec::new());
    let (stream, is_json) = match input.open(&progress, &std::env::temp_dir())? {
        Content::Json(stream) => (stream, true),
        Content::Text(stream, _) => (stream, false),
        Content::Parquet(_) => return Err("addresses are read from text, not Parquet".into()),
    };
    if stream.take(MAX_FILE).read_to_end(&mut bytes)? as u64 == MAX_FILE {
        return Err(format!("it is over the limit of {} MiB", MAX_FILE >> 20).into());
    }
    Ok((decode_text(&bytes).replace("\r\n", "\n").replace(is_invisible, ""), is_json))
}

impl AddressList {
    /// Reads the addresses in a file. A line that seems to be meant as an address but has none gets
    /// a warning, or is an error if `is_strict` is set.
    ///
    /// # Errors
    /// [`Error::Input`] if the file has no address, has a hex word that is nearly but not quite an
    /// address, is too large, or is not text. [`Error::Io`] if it does not exist.
    pub fn read(path: &Path, is_strict: bool) -> Result<Self> {
        let input = Input::named(path)?;
        let (text, is_json) = read_text(&input)?;
        Self::parse(&input, &text, is_json, is_strict)
    }

    /// As [`read`](Self::read) without `is_strict`, and also finds the name beside each address.
    ///
    /// # Errors
    /// The same as for [`read`](Self::read).
    pub fn read_with_names(path: &Path) -> Result<Self> {
        let input = Input::named(path)?;
        let (text, is_json) = read_text(&input)?;
        let list = Self::parse(&input, &text, is_json, false)?;
        Ok(Self { names: address_names::find(&text, is_json), ..list })
    }

    /// Extracts the addresses from the output of `read_text`. `input` only names the file in
    /// messages.
    pub(super) fn parse(input: &Input, text: &str, is_json: bool, is_strict: bool) -> Result<Self> {
        // `lines_without_address` are the numbers of the lines that have text but nothing like an
        // address. They get one warning between them.
        let (mut list, mut warned, mut lines_without_address) = (Self::default(), 0, Vec::new());
        for (line, number) in text.split(['\n', '\r']).map(str::trim).zip(1_u32..) {
            let place = || format!("{input}, line {number}");
            let (known, mut warnings) = (list.addresses.len(), Vec::new());
            let is_comment = line.starts_with('#');
            for word in words(line).filter(|word| !is_comment && is_written_as_address(word)) {
                let (address, warning) = checked_address(word)
                    .map_err(|why| Error::input(place(), format!("`{word}`: {why}")))?;
                list.addresses.push(address);
                warnings.extend(warning);
            }
            let has_address = list.addresses.len() > known;
            let complaint = match is_comment {
                true => is_row_like_comment(line)
                    .then(|| "it starts with `#`, which makes it a comment".into()),
                false => complaint(line, has_address, is_json),
            };
            match complaint {
                Some(why) if is_strict => return Err(Error::input(place(), why)),
                Some(why) => warnings.push(format!("{why}, so that address is left out")),
                // Lines before the first address are a title or a heading.
                None if known == 0 || has_address || is_comment || is_json => {}
                None => lines_without_address
                    .extend(line.contains(char::is_alphanumeric).then_some(number)),
            }
            for warning in warnings {
                list.warnings
                    .extend((warned < MAX_WARNINGS).then(|| format!("{}: {warning}", place())));
                warned += 1;
            }
        }
        if warned > MAX_WARNINGS {
            list.warnings.push(format!(
                "{input}: {} more warnings like these are not shown",
                warned - MAX_WARNINGS
            ));
        }
        if let Some(first) = lines_without_address.first() {
            let others = match lines_without_address.len() - 1 {
                0 => String::new(),
                1 => ", and neither does 1 later line".into(),
                more => format!(", and neither do {more} later lines"),
            };
            list.warnings.push(format!("{input}, line {first}: it has no address{others}"));
        }
        match (list.addresses.is_empty(), list.warnings.first()) {
            (true, Some(warning)) => {
                Err(Error::input(input, format!("it holds no address ({warning})")))
            }
            (true, None) => Err(Error::input(input, "it holds no address")),
            (false, _) => Ok(list),
        }
    }
}
