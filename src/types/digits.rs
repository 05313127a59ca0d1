//! Parses whole numbers of up to 256 bits from text, for every module that reads what people or
//! tools wrote.

use alloy_primitives::U256;

/// The text after a leading `0x` or `0X`, or `None` if it has no such prefix.
pub(crate) fn strip_0x(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or(text.strip_prefix("0X"))
}

/// Parses digits without a sign or a prefix. Underscores may follow the first digit. It returns
/// `None` for anything else, including empty text and numbers above 256 bits.
pub(crate) fn from_digits(digits: &str, radix: u32) -> Option<U256> {
    let is_number = digits.starts_with(|first: char| first.is_digit(radix))
        && digits.chars().all(|digit| digit.is_digit(radix) || digit == '_');
    U256::from_str_radix(digits, radix.into()).ok().filter(|_| is_number)
}
