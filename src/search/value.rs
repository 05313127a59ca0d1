//! Values, as bytes that sort in their order.
//!
//! No encoding is the start of another, so values in a row never bleed together.

use alloy_primitives::{B256, U256};

use crate::{Error, Result};

/// Begins the key of an address that has too many combinations of values to list.
pub(super) const OVERFLOW: u8 = 0;
/// Stands for a later part of a composite key that has no value, and ends a path.
pub(super) const MISSING: u8 = 1;
const NULL: u8 = 2;
const FALSE: u8 = 3;
const TRUE: u8 = 4;
const NEGATIVE: u8 = 5;
const ZERO: u8 = 6;
const POSITIVE: u8 = 7;
const TEXT: u8 = 8;
/// Sorts after every tag, and every byte of UTF-8.
pub(super) const BEYOND: u8 = 0xFF;

/// A decimal exponent must lie within this, either way.
const LARGEST_EXPONENT: i64 = 30_000;

pub(super) fn put_null(out: &mut Vec<u8>) {
    out.push(NULL);
}

pub(super) fn put_bool(out: &mut Vec<u8>, value: bool) {
    out.push(if value { TRUE } else { FALSE });
}

/// What every text that starts with `text` begins with.
pub(super) fn put_text_start(out: &mut Vec<u8>, text: &str) {
    out.push(TEXT);
    for byte in text.bytes() {
        out.push(byte);
        if byte == 0 {
            out.push(BEYOND);
        }
    }
}

pub(super) fn put_text(out: &mut Vec<u8>, text: &str) {
    put_text_start(out, text);
    out.extend_from_slice(&[0, 1]);
}

/// Writes 0.`digits` × 10^`exponent`: the exponent, then two digits a byte, inverted if negative.
fn put_digits(out: &mut Vec<u8>, negative: bool, digits: &[u8], exponent: i64) -> Option<()> {
    let Some(first) = digits.iter().position(|digit| *digit != b'0') else {
        out.push(ZERO);
        return Some(());
    };
    let last = digits.iter().rposition(|digit| *digit != b'0')?;
    let exponent =
        exponent.checked_sub(first as i64).filter(|exponent| exponent.abs() <= LARGEST_EXPONENT)?;
    out.push(if negative { NEGATIVE } else { POSITIVE });
    let start = out.len();
    out.extend_from_slice(&((exponent + 0x8000) as u16).to_be_bytes());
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

/// Writes `text` × 10^`scale`, if it is a decimal or a `0x` number.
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

/// The types that a label's values are mistaken for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Number,
    Text,
    Other,
}

impl Kind {
    /// Of a value, or of the start of a range of them.
    pub fn of(encoded: &[u8]) -> Self {
        match encoded.first() {
            Some(&(NEGATIVE..=POSITIVE)) => Self::Number,
            Some(&TEXT) => Self::Text,
            _ => Self::Other,
        }
    }
}

/// Something to compare with: null, a boolean, a number of any size and precision, or text.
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

    /// A number such as `-1.5`, `2e30` or `0xff`, exactly.
    pub fn number(text: &str) -> Result<Self> {
        let mut bytes = Vec::new();
        put_number(&mut bytes, text, 0)
            .ok_or_else(|| Error::invalid(format!("{text:?} is not a number")))?;
        Ok(Self(bytes))
    }

    /// The first tag of this value's type, and the one after its last.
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

/// A hash is its text, in lower-case `0x` hex.
impl From<B256> for Value {
    fn from(hash: B256) -> Self {
        hash.to_string().as_str().into()
    }
}
