//! Converts one value from any file into an address, a number or bytes.
//!
//! The CSV, JSON and Parquet readers all yield a `Cell`, so each format's reader handles the three
//! alike. The conversions accept the spellings that nodes, data frames and spreadsheets produce,
//! but never one that may have lost digits, such as a large float. Most take `what`, the value's
//! name as an error message should give it, such as "balance".
//!
//! These functions run for every value of a dump. The most frequent ones inline only the case of an
//! already typed Parquet value, and leave all other spellings to a separate function.

use alloy_primitives::{Address, U256};

use super::{ReadError, ReadResult};
use crate::schema::encoding::{self, Word};
use crate::{MAX_BLOCK, MAX_CODE_SIZE};

/// Every whole number below this is exact in a 64-bit float.
const EXACT_FLOATS: f64 = (1u64 << 53) as f64;
/// A whole number with fewer digits than this is below `EXACT_FLOATS`.
const INEXACT_FLOAT_DIGITS: usize = 16;
/// Any number of up to this many decimal digits fits a `u128`, which is quicker to parse into.
const U128_DIGITS: usize = 38;
/// Transaction indexes must be below this. Higher steps are reserved for rows without one.
const STEP_LIMIT: u32 = 1 << 31;
/// The bytes of a bad text value that an error shows. It is enough for any 256-bit number.
const SHOWN_TEXT_LEN: usize = 80;
/// The bytes of a bad binary value that an error shows, as two hex digits each.
const SHOWN_BINARY_LEN: usize = 40;

/// The longest cell that can be valid: the largest code, with every byte escaped as `\\xAB`.
pub(crate) const MAX_CELL: usize = 5 * MAX_CODE_SIZE;

/// One value as its file stores it, before its meaning is known.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Cell<'a> {
    /// A null, an empty CSV field, or a column that the row does not have.
    #[default]
    Null,
    /// Text, which need not be UTF-8. Every other CSV and JSON value is this, even a number.
    Text(&'a [u8]),
    /// Bytes from Parquet. They may also be text that the writer did not mark as such.
    Binary(&'a [u8]),
    Int(i128),
    Float(f64),
}

/// Makes input safe to show in a message: cuts it to `longest` bytes, and escapes control
/// characters.
pub(crate) fn excerpt(text: &[u8], longest: usize) -> String {
    let shown = String::from_utf8_lossy(&text[..text.len().min(longest)]);
    let shown = shown.chars().map(|letter| {
        if letter.is_control() { letter.escape_default().to_string() } else { letter.into() }
    });
    shown.chain((text.len() > longest).then(|| "…".into())).collect()
}

fn strip_0x(text: &[u8]) -> Option<&[u8]> {
    text.strip_prefix(b"0x").or_else(|| text.strip_prefix(b"0X"))
}

/// Decodes a binary value as DuckDB writes it in text: ASCII with `\xAB` escapes, whose backslash
/// is doubled in JSON. Returns `None` if there is no escape, or one whose digits are not hex.
fn unescape_blob(mut text: &[u8]) -> Option<Vec<u8>> {
    memchr::memmem::find(text, b"\\x")?;
    let mut bytes = Vec::new();
    loop {
        let mut byte = [0];
        text = match text {
            [] => return Some(bytes),
            [b'\\', b'x', high, low, rest @ ..] | [b'\\', b'\\', b'x', high, low, rest @ ..] => {
                hex::decode_to_slice([*high, *low], &mut byte).ok().map(|()| rest)?
            }
            [plain, rest @ ..] => {
                byte = [*plain];
                rest
            }
        };
        bytes.extend(byte);
    }
}

/// Pads up to 32 big-endian bytes to a word.
#[inline]
fn right_aligned(bytes: &[u8]) -> Option<Word> {
    Word::try_from(bytes)
        .ok()
        .or_else(|| (bytes.len() < 32).then(|| Word::left_padding_from(bytes)))
}

/// Parses up to 64 hex digits, without `0x`, into a word.
#[inline]
fn hex_word(digits: &[u8]) -> Option<Word> {
    let mut padded = [b'0'; 64];
    padded.get_mut(64usize.checked_sub(digits.len())?..)?.copy_from_slice(digits);
    // The decoder skips a leading `0x`. A second prefix is still refused, because the digits that
    // remain are then too few.
    alloy_primitives::hex::decode_to_array(padded).ok().map(Word::new)
}

/// Parses decimal digits into a word. Returns `None` for anything else, or above 256 bits.
#[inline]
fn decimal_word(digits: &[u8]) -> Option<Word> {
    if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    if digits.len() <= U128_DIGITS {
        return Some(
            U256::from(
                digits.iter().fold(0u128, |number, digit| number * 10 + u128::from(digit - b'0')),
            )
            .into(),
        );
    }
    U256::from_str_radix(str::from_utf8(digits).ok()?, 10).ok().map(Word::from)
}

/// Whether the text is digits in groups of three, as in `1,000` or `1 000.00`. `1.000` does not
/// count, because it may be a float. This only chooses the error message.
fn has_thousands(text: &[u8]) -> bool {
    let text = String::from_utf8_lossy(text);
    let is_digits = |group: &str| group.bytes().all(|digit| digit.is_ascii_digit());
    [',', '.', ' ', '_', '\'', '’', '\u{A0}', '\u{202F}'].into_iter().any(|mark| {
        let whole = text.strip_suffix(if mark == '.' { ",00" } else { ".00" }).unwrap_or(&text);
        let groups: Vec<&str> = whole.split(mark).collect();
        groups.len() > 1 + usize::from(mark == '.')
            && (1..=3).contains(&groups[0].len())
            && !text.starts_with('0')
            && groups[1..].iter().all(|group| group.len() == 3)
            && groups.into_iter().all(is_digits)
    })
}

impl<'a> Cell<'a> {
    /// Wraps a CSV field. Strips padding, and the quoting by which spreadsheets keep a value as
    /// text: `="…"`, `"…"` or a leading `'`.
    #[inline]
    pub fn of_csv(field: &'a [u8]) -> Self {
        match field.trim_ascii() {
            [] => Self::Null,
            [b'=', b'"', text @ .., b'"'] | [b'"', text @ .., b'"'] | [b'\'', text @ ..] => {
                Self::Text(text)
            }
            // In a binary value with DuckDB's escapes, a space at either end is one of the bytes.
            text if text.len() < field.len() && text.contains(&b'\\') => Self::Text(field),
            text => Self::Text(text),
        }
    }

    /// Wraps the raw text of a JSON scalar. A number is not parsed here, so a long one keeps all
    /// its digits. A string loses its quotes, but its escapes are not decoded.
    #[inline]
    pub fn of_json(raw: &'a [u8]) -> Self {
        match raw {
            b"null" => Self::Null,
            [b'"', text @ .., b'"'] if text.contains(&b'\\') => Self::Text(text),
            [b'"', text @ .., b'"'] => Self::Text(text.trim_ascii()),
            text => Self::Text(text),
        }
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// Whether the cell looks like a byte string rather than a decimal number.
    pub fn is_bytes(&self) -> bool {
        match self {
            Self::Text(text) => {
                text.is_empty() || strip_0x(text).is_some() || text.contains(&b'\\')
            }
            other => matches!(other, Self::Binary(_)),
        }
    }

    /// Makes the error "the `what` (its value) `problem`", or "the `what` is missing" for a null.
    #[cold]
    fn wrong(&self, what: &str, problem: &str) -> ReadError {
        let shown = match self {
            Self::Null => return ReadError::Bad(format!("the {what} is missing")),
            Self::Text(text) => excerpt(text, SHOWN_TEXT_LEN),
            Self::Binary(bytes) => {
                format!("0x{}", hex::encode(&bytes[..bytes.len().min(SHOWN_BINARY_LEN)]))
            }
            Self::Int(number) => number.to_string(),
            Self::Float(number) => format!("{number:e}"),
        };
        ReadError::Bad(format!("the {what} `{shown}` {problem}"))
    }

    /// Makes the error for a value that is not a whole number, with the likeliest cause.
    #[cold]
    fn not_a_number(&self, what: &str) -> ReadError {
        let is_float = |text: &[u8]| {
            let text = String::from_utf8_lossy(text).replace(',', ".");
            text.contains(['.', 'e', 'E']) && text.parse::<f64>().is_ok()
        };
        match self {
            Self::Text(text) if has_thousands(text) => self.wrong(what, "has a thousands separator, or is a fraction; save whole numbers as plain digits"),
            Self::Text(text) if !is_float(text) => self.wrong(what, "is not a whole number from 0 to 2^256 - 1"),
            Self::Text(_) | Self::Float(_) => self.wrong(what, "is a float, probably rounded by a spreadsheet or a data frame; export it again as text or binary"),
            _ => self.wrong(what, "is not a whole number from 0 to 2^256 - 1"),
        }
    }

    /// Parses an address: 20 bytes, or 40 hex digits with or without `0x`. The EIP-55 checksum is
    /// not checked.
    #[inline(always)]
    pub fn address(self) -> ReadResult<Address> {
        match self {
            Self::Binary(bytes) if let Ok(address) = Address::try_from(bytes) => Ok(address),
            _ => self.parse_address(),
        }
    }

    fn parse_address(self) -> ReadResult<Address> {
        let address = match self {
            Self::Text(text) | Self::Binary(text) => {
                let digits = strip_0x(text).unwrap_or(text);
                let decoded = Some(digits)
                    .filter(|digits| digits.len() == 40)
                    .and_then(|digits| alloy_primitives::hex::decode_to_array(digits).ok());
                decoded
                    .map(Address::new)
                    .or_else(|| Address::try_from(&unescape_blob(text)?[..]).ok())
            }
            _ => None,
        };
        address.ok_or_else(|| self.wrong("address", "is not 20 bytes (40 hex digits)"))
    }

    /// Parses a number of up to 256 bits: decimal, `0x` hex, or big-endian bytes. A float is always
    /// refused.
    #[inline]
    pub fn amount(self, what: &str) -> ReadResult<Word> {
        let word = match self {
            Self::Binary(bytes) => right_aligned(bytes),
            Self::Text(text) => match strip_0x(text) {
                Some(digits) => hex_word(digits),
                None => decimal_word(text).or_else(|| right_aligned(&unescape_blob(text)?)),
            },
            Self::Int(number) => {
                u128::try_from(number).ok().map(|number| U256::from(number).into())
            }
            Self::Null | Self::Float(_) => None,
        };
        word.ok_or_else(|| self.not_a_number(what))
    }

    /// Parses a slot, a slot's value or a hash. This is as `amount`, except that text of exactly 64
    /// digits is hex even without `0x`.
    #[inline(always)]
    pub fn word(self, what: &str) -> ReadResult<Word> {
        match self {
            Self::Binary(bytes) if let Ok(word) = Word::try_from(bytes) => Ok(word),
            _ => self.parse_word(what),
        }
    }

    fn parse_word(self, what: &str) -> ReadResult<Word> {
        match self {
            Self::Text(text)
                if text.len() == 64
                    && let Some(word) = hex_word(text) =>
            {
                Ok(word)
            }
            _ => self.amount(what),
        }
    }

    /// As [`word`](Self::word), for sources that write nothing but hex, with or without `0x`.
    pub fn hex(self, what: &str) -> ReadResult<Word> {
        let Self::Text(text) = self else { return self.word(what) };
        hex_word(strip_0x(text).unwrap_or(text))
            .ok_or_else(|| self.wrong(what, "is not hex of at most 32 bytes"))
    }

    /// Parses a number of up to 64 bits. A data frame may have converted it to a float, so a whole
    /// float is accepted if it is small enough to be exact.
    #[inline(always)]
    pub fn number(self, what: &str) -> ReadResult<u64> {
        match self {
            Self::Int(number) if let Ok(number) = u64::try_from(number) => Ok(number),
            _ => self.parse_number(what),
        }
    }

    fn parse_number(self, what: &str) -> ReadResult<u64> {
        let word = match self {
            Self::Int(_) => return Err(self.wrong(what, "is not from 0 to 2^64 - 1")),
            Self::Float(number)
                if number.fract() == 0.0 && (0.0..EXACT_FLOATS).contains(&number) =>
            {
                return Ok(number as u64);
            }
            Self::Text([whole @ .., b'.', b'0'] | [whole @ .., b'.', b'0', b'0'])
                if whole.len() < INEXACT_FLOAT_DIGITS =>
            {
                Self::Text(whole).amount(what)?
            }
            _ => self.amount(what)?,
        };
        if word[..24] == [0; 24] {
            Ok(encoding::u64_of(&word))
        } else {
            Err(self.wrong(what, "is not from 0 to 2^64 - 1"))
        }
    }

    #[inline]
    pub fn nonce(self) -> ReadResult<Word> {
        self.number("nonce").map(encoding::word_of_u64)
    }

    #[inline]
    pub fn block(self) -> ReadResult<u32> {
        u32::try_from(self.number("block")?)
            .map_err(|_| self.wrong("block", &format!("is above the limit of {MAX_BLOCK}")))
    }

    /// Parses a transaction's index in its block. The upper half of the range is reserved for the
    /// steps of rows that belong to no transaction.
    #[inline]
    pub fn step(self) -> ReadResult<u32> {
        let step =
            u32::try_from(self.number("transaction index")?).ok().filter(|step| *step < STEP_LIMIT);
        step.ok_or_else(|| self.wrong("transaction index", "is too large"))
    }

    pub fn code(self) -> ReadResult<Vec<u8>> {
        self.bytes("code", None)
    }

    /// Parses raw bytes or their hex. There must be exactly `len` if that is given, and never more
    /// than `MAX_CODE_SIZE`.
    pub fn bytes(self, what: &str, len: Option<usize>) -> ReadResult<Vec<u8>> {
        let too_large =
            || ReadError::Bad(format!("the {what} is over the limit of {MAX_CODE_SIZE} bytes"));
        let code = match self {
            Self::Text(text) | Self::Binary(text) if text.len() > MAX_CELL => {
                return Err(too_large());
            }
            Self::Binary(bytes) => Some(bytes.to_vec()),
            Self::Text(text) => {
                let digits = strip_0x(text).unwrap_or(text);
                alloy_primitives::hex::decode(digits)
                    .ok()
                    .filter(|code| 2 * code.len() == digits.len())
                    .or_else(|| unescape_blob(text))
            }
            _ => None,
        };
        let code =
            code.ok_or_else(|| self.wrong(what, "is not hex with an even number of digits"))?;
        if let Some(len) = len.filter(|len| *len != code.len()) {
            return Err(self.wrong(what, &format!("is not {len} bytes")));
        }
        if code.len() > MAX_CODE_SIZE { Err(too_large()) } else { Ok(code) }
    }

    /// Parses a boolean. A missing value is false.
    pub fn flag(self, what: &str) -> ReadResult<bool> {
        let is_any = |text: &[u8], words: [&str; 3]| {
            words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()))
        };
        match self {
            Self::Null | Self::Int(0) => Ok(false),
            Self::Int(1) => Ok(true),
            Self::Text(text) if is_any(text, ["true", "1", "yes"]) => Ok(true),
            Self::Text(text) if is_any(text, ["false", "0", "no"]) => Ok(false),
            _ => Err(self.wrong(what, "is neither true nor false")),
        }
    }

    pub fn text(self, what: &str) -> ReadResult<&'a str> {
        match self {
            Self::Text(text) | Self::Binary(text) => {
                str::from_utf8(text).map_err(|_| self.wrong(what, "is not UTF-8"))
            }
            _ => Err(self.wrong(what, "is not text")),
        }
    }

    /// Returns `None` for a missing value, and otherwise parses it with `read`.
    #[inline]
    pub fn optional<T>(self, read: impl FnOnce(Self) -> ReadResult<T>) -> ReadResult<Option<T>> {
        if self.is_null() { Ok(None) } else { read(self).map(Some) }
    }
}
