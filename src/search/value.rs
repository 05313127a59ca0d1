//! Encodes values as bytes that sort in the order of the values.
//!
//! An encoding starts with a tag for its type. No encoding is a prefix of another, so the values of
//! a composite index key can be concatenated, and inverting the bytes reverses the order. Values
//! are never decoded: index keys, conditions and `order by` all compare the bytes. The encodings
//! are stored in the `posting` table, so they are part of the file format in `docs/format.md`.

use alloy_primitives::{B256, U256};

use crate::{Error, Result};

/// Follows an index's id in its *overflow key*. That key lists the addresses that have too many
/// combinations of values to get a posting for each.
pub(super) const OVERFLOW: u8 = 0;
/// Stands in a composite key for an expression, other than the first, that has no value. It also
/// ends the path in a key of a `label.*` index.
pub(super) const MISSING: u8 = 1;
const NULL: u8 = 2;
const FALSE: u8 = 3;
const TRUE: u8 = 4;
const NEGATIVE: u8 = 5;
const ZERO: u8 = 6;
const POSITIVE: u8 = 7;
const TEXT: u8 = 8;
/// Sorts after every tag and every byte of UTF-8, so appending it to a prefix gives an upper bound.
pub(super) const ABOVE_ALL: u8 = 0xFF;

/// The largest magnitude of a decimal exponent. It has to fit in the encoding's two bytes.
const MAX_EXPONENT: i64 = 30_000;
/// Is added to an exponent, so that negative ones sort first as unsigned bytes.
const EXPONENT_BIAS: i64 = 0x8000;

pub(super) fn put_null(out: &mut Vec<u8>) {
    out.push(NULL);
}

pub(super) fn put_bool(out: &mut Vec<u8>, value: bool) {
    out.push(if value { TRUE } else { FALSE });
}

/// Writes text without its terminator, which is a prefix of the encoding of every text that starts
/// with `text`. A zero byte is escaped as `00 FF`, so that it sorts after the terminator, `00 01`.
pub(super) fn put_text_start(out: &mut Vec<u8>, text: &str) {
    out.push(TEXT);
    for byte in text.bytes() {
        out.push(byte);
        if byte == 0 {
            out.push(ABOVE_ALL);
        }
    }
}

pub(super) fn put_text(out: &mut Vec<u8>, text: &str) {
    put_text_start(out, text);
    out.extend_from_slice(&[0, 1]);
}

/// Writes the number 0.`digits` × 10^`exponent`, where `digits` are ASCII. Returns `None` if the
/// exponent is out of range.
///
/// Leading and trailing zeros are dropped, so that equal numbers have equal bytes. The exponent
/// comes first, because it decides the order before any digit does. Each pair of digits becomes a
/// byte from 1 to 100, and a zero byte ends them. For a negative number all of that is inverted, so
/// that a greater magnitude sorts first.
fn put_digits(out: &mut Vec<u8>, negative: bool, digits: &[u8], exponent: i64) -> Option<()> {
    let Some(first) = digits.iter().position(|digit| *digit != b'0') else {
        out.push(ZERO);
        return Some(());
    };
    let last = digits.iter().rposition(|digit| *digit != b'0')?;
    let exponent =
        exponent.checked_sub(first as i64).filter(|exponent| exponent.abs() <= MAX_EXPONENT)?;
    out.push(if negative { NEGATIVE } else { POSITIVE });
    let start = out.len();
    out.extend_from_slice(&((exponent + EXPONENT_BIAS) as u16).to_be_bytes());
    out.extend(
        digits[first..=last]
            .chunks(2)
            .map(|pair| 1 + (pair[0] - b'0') * 10 + pair.get(1).map_or(0, |low| low - b'0')),
    );
    out.push(0);
    if negative {
        out[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
    Some(())
}

pub(super) fn put_integer(out: &mut Vec<u8>, number: U256) {
    let mut put = |digits: &str| put_digits(out, false, digits.as_bytes(), digits.len() as i64);
    match u128::try_from(number) {
        Ok(small) => put(itoa::Buffer::new().format(small)),
        Err(_) => put(&number.to_string()),
    };
}

/// Writes `text` × 10^`scale`. Returns `None` unless `text` is a decimal or `0x` hex number within
/// range.
pub(super) fn put_number(out: &mut Vec<u8>, text: &str, scale: i64) -> Option<()> {
    let (negative, text) = match text.strip_prefix('-') {
        Some(rest) => (true, rest),
        None => (false, text.strip_prefix('+').unwrap_or(text)),
    };
    if let Some(hex) = text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        let is_hex = !hex.is_empty() && hex.bytes().all(|digit| digit.is_ascii_hexdigit());
        let digits = U256::from_str_radix(hex, 16).ok().filter(|_| is_hex)?.to_string();
        return put_digits(out, negative, digits.as_bytes(), digits.len() as i64 + scale);
    }
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole.as_bytes(), fraction.as_bytes()].concat();
    if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    put_digits(
        out,
        negative,
        &digits,
        i64::from(exponent.parse::<i32>().ok()?) + whole.len() as i64 + scale,
    )
}

/// The type of a value, as far as the warnings about a query need it. Numbers and text are the two
/// types that users confuse in labels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ValueType {
    Number,
    Text,
    Other,
}

impl ValueType {
    /// The type of an encoded value, or of a range that starts at `encoded`.
    pub fn of(encoded: &[u8]) -> Self {
        match encoded.first() {
            Some(&(NEGATIVE..=POSITIVE)) => Self::Number,
            Some(&TEXT) => Self::Text,
            _ => Self::Other,
        }
    }
}

/// A constant to compare with: null, a boolean, a number of any size and precision, or text.
///
/// Values order as null, `false`, `true`, numbers, then text by its UTF-8 bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value(pub(super) Vec<u8>);

impl Value {
    pub(super) fn build(put: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut bytes = Vec::new();
        put(&mut bytes);
        Self(bytes)
    }

    /// JSON's `null`.
    pub fn null() -> Self {
        Self::build(put_null)
    }

    /// Parses a number such as `-1.5`, `2e30` or `0xff`, without rounding.
    ///
    /// # Errors
    /// [`Error::Invalid`] if `text` is not a number, is hex of more than 256 bits, or has a decimal
    /// exponent beyond ±30,000.
    pub fn number(text: &str) -> Result<Self> {
        let mut bytes = Vec::new();
        put_number(&mut bytes, text, 0)
            .ok_or_else(|| Error::invalid(format!("{text:?} is not a number")))?;
        Ok(Self(bytes))
    }

    /// The first tag of this value's type, and the tag after its last. They close the open end of a
    /// comparison such as `<`, so that it matches no value of another type.
    pub(super) fn type_bounds(&self) -> (u8, u8) {
        match self.0.first() {
            Some(&(FALSE | TRUE)) => (FALSE, NEGATIVE),
            Some(&(NEGATIVE..=POSITIVE)) => (NEGATIVE, TEXT),
            Some(&TEXT) => (TEXT, TEXT + 1),
            _ => (NULL, FALSE),
        }
    }
}

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::build(|out| put_bool(out, value))
    }
}

impl From<U256> for Value {
    fn from(number: U256) -> Self {
        Self::build(|out| put_integer(out, number))
    }
}

impl From<u64> for Value {
    fn from(number: u64) -> Self {
        U256::from(number).into()
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::build(|out| put_text(out, text))
    }
}

/// A hash is compared as text, in lower-case `0x` hex.
impl From<B256> for Value {
    fn from(hash: B256) -> Self {
        hash.to_string().as_str().into()
    }
}
