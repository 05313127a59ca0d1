//! Turns a mapping's key, as the user wrote it, into the bytes that are hashed with its slot.
//!
//! The encoding depends on the key's type: numbers and addresses are padded on the left, `bytesN`
//! on the right, and strings not at all. [`typed`] follows the type in a layout, and [`untyped`]
//! infers one from the spelling. A wrong inference would give a valid but unrelated slot, so an
//! ambiguous key comes with a note for the user. Each function returns `None` for text that it
//! cannot read.

use alloy_primitives::{I256, Sign, U256};

use super::location::ScalarKind;
use crate::types::{from_digits, strip_0x};

/// The numbers of hex digits in an address and in a 32-byte word. Tools print both without `0x`.
const BARE_HEX_LENGTHS: [usize; 2] = [40, 64];

/// A key's bytes, and a note if its spelling could have meant another key.
pub(super) struct MappingKey {
    pub bytes: Vec<u8>,
    pub note: Option<String>,
}

impl From<Vec<u8>> for MappingKey {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, note: None }
    }
}

fn bytes(text: &str) -> Option<Vec<u8>> {
    hex::decode(strip_0x(text).unwrap_or(text)).ok()
}

/// Whether it is written as a decimal number would be, which has no leading zero.
fn is_plain_decimal(text: &str) -> bool {
    !text.starts_with('0') && text.bytes().all(|digit| digit.is_ascii_digit() || digit == b'_')
}

/// Parses a decimal or `0x` hex number. Text of 40 or 64 digits is hex even without `0x`.
pub(super) fn word(text: &str) -> Option<U256> {
    match strip_0x(text) {
        Some(digits) => from_digits(digits, 16),
        None => from_digits(text, if BARE_HEX_LENGTHS.contains(&text.len()) { 16 } else { 10 }),
    }
}

/// As [`word`], for a key that is known to be a number, and so is not an address or a hash. Plain
/// decimal digits are then decimal at any length.
pub(super) fn number(text: &str) -> Option<U256> {
    if is_plain_decimal(text) { from_digits(text, 10) } else { word(text) }
}

fn signed(text: &str) -> Option<I256> {
    let (sign, digits) =
        text.strip_prefix('-').map_or((Sign::Positive, text), |it| (Sign::Negative, it));
    I256::checked_from_sign_and_abs(sign, number(digits)?)
}

fn boolean(text: &str) -> Option<U256> {
    text.parse::<bool>().ok().map(U256::from)
}

fn padded_on_the_right(bytes: &[u8]) -> Vec<u8> {
    [bytes, &[0; 32][bytes.len()..]].concat()
}

/// Says how a key without a type was read, if it could have been read another way.
fn ambiguity(text: &str, is_quoted: bool) -> Option<String> {
    let hex_bytes = strip_0x(text).and_then(bytes);
    Some(match hex_bytes {
        Some(bytes) if is_quoted && [20, 32].contains(&bytes.len()) => {
            format!(
                "the key \"{text}\" was read as text; for an address or a word, leave the quotes out"
            )
        }
        _ if is_quoted => return None,
        // A key of zero is the same wherever it is padded.
        Some(bytes) if bytes.len() < 32 && bytes.len() != 20 && bytes.iter().any(|it| *it != 0) => {
            format!(
                "the key {text} was read as a number; if it is a bytes{}, write 0x{}",
                bytes.len(),
                hex::encode(padded_on_the_right(&bytes))
            )
        }
        None if is_plain_decimal(text) && BARE_HEX_LENGTHS.contains(&text.len()) => format!(
            "the key {text} has {} digits, so it was read as hex; if it is a decimal number, write {:#x}",
            text.len(),
            number(text)?
        ),
        _ => return None,
    })
}

/// Encodes a key whose type is not known. Quoted text is a string, and anything else is a number,
/// an address or a boolean, padded on the left.
pub(super) fn untyped(text: &str, is_quoted: bool) -> Option<MappingKey> {
    let bytes = match is_quoted {
        true => text.into(),
        false => {
            (word(text).or_else(|| signed(text).map(I256::into_raw)).or_else(|| boolean(text)))?
                .to_be_bytes_vec()
        }
    };
    Some(MappingKey { bytes, note: ambiguity(text, is_quoted) })
}

/// Encodes a key of a user-defined value type of `size` bytes.
///
/// A layout gives that size but not the underlying type, so the spelling decides. Hex of exactly
/// that size is taken as `bytesN`, unless it has the size of an address or of a whole word.
fn user_defined(text: &str, size: usize) -> Option<MappingKey> {
    let is_own_size = |bytes: &Vec<u8>| bytes.len() == size && ![20, 32].contains(&size);
    let Some(bytes) = strip_0x(text).and_then(bytes).filter(is_own_size) else {
        return match size {
            20 | 32 => untyped(text, false),
            _ => {
                let word = number(text).or_else(|| signed(text).map(I256::into_raw));
                Some(word.or_else(|| boolean(text))?.to_be_bytes_vec().into())
            }
        };
    };
    let note = format!(
        "the layout does not say which type this key's type wraps, so {text} was read as a bytes{size}; if it is a number, write {}",
        U256::from_be_slice(&bytes)
    );
    Some(MappingKey { bytes: padded_on_the_right(&bytes), note: Some(note) })
}

/// Encodes a key whose type has this kind and a size of `size` bytes. The key must fit the type.
pub(super) fn typed(text: &str, kind: ScalarKind, size: usize) -> Option<MappingKey> {
    let word = match kind {
        ScalarKind::Text => return Some(Vec::from(text).into()),
        ScalarKind::Bytes => return bytes(text).map(MappingKey::from),
        ScalarKind::Opaque => return user_defined(text, size),
        ScalarKind::FixedBytes => {
            return Some(padded_on_the_right(&bytes(text).filter(|it| it.len() == size)?).into());
        }
        ScalarKind::Address => U256::from_be_slice(&bytes(text).filter(|it| it.len() == 20)?),
        ScalarKind::Bool => boolean(text)?,
        ScalarKind::Unsigned => number(text).filter(|number| number.byte_len() <= size)?,
        ScalarKind::Signed => signed(text).filter(|it| it.bits() as usize <= 8 * size)?.into_raw(),
    };
    Some(word.to_be_bytes_vec().into())
}
