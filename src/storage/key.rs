//! A mapping's key, as the bytes that are hashed with its slot.

use alloy_primitives::{I256, Sign, U256};

use super::location::Kind;
use crate::types::{from_digits, strip_0x};

fn bytes(text: &str) -> Option<Vec<u8>> {
    hex::decode(strip_0x(text).unwrap_or(text)).ok()
}

/// Decimal or `0x` hex. As many digits as an address or a word has are hex even without `0x`.
pub(super) fn number(text: &str) -> Option<U256> {
    let (digits, radix) = match strip_0x(text) {
        Some(digits) => (digits, 16),
        None => (text, if [40, 64].contains(&text.len()) { 16 } else { 10 }),
    };
    from_digits(digits, radix)
}

fn signed(text: &str) -> Option<I256> {
    let (sign, digits) =
        text.strip_prefix('-').map_or((Sign::Positive, text), |it| (Sign::Negative, it));
    I256::checked_from_sign_and_abs(sign, number(digits)?)
}

fn truth(text: &str) -> Option<U256> {
    text.parse::<bool>().ok().map(U256::from)
}

/// For a mapping whose key's type is not known.
pub(super) fn untyped(text: &str, is_quoted: bool) -> Option<Vec<u8>> {
    if is_quoted {
        return Some(text.into());
    }
    let word = number(text).or_else(|| signed(text).map(I256::into_raw)).or_else(|| truth(text));
    word.map(|word| word.to_be_bytes_vec())
}

/// `size` is that of the type, in bytes.
pub(super) fn typed(text: &str, kind: Kind, size: usize) -> Option<Vec<u8>> {
    let word = match kind {
        Kind::Text => return Some(text.into()),
        Kind::Bytes => return bytes(text),
        Kind::Opaque => return untyped(text, false),
        Kind::FixedBytes => {
            return Some([bytes(text).filter(|it| it.len() == size)?, vec![0; 32 - size]].concat());
        }
        Kind::Address => U256::from_be_slice(&bytes(text).filter(|it| it.len() == 20)?),
        Kind::Bool => truth(text)?,
        Kind::Unsigned => number(text).filter(|number| number.byte_len() <= size)?,
        Kind::Signed => signed(text).filter(|it| it.bits() as usize <= 8 * size)?.into_raw(),
    };
    Some(word.to_be_bytes_vec())
}
