//! Whole numbers in text.

use alloy_primitives::U256;

pub(crate) fn strip_0x(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or(text.strip_prefix("0X"))
}

/// Underscores may follow the first digit.
pub(crate) fn from_digits(digits: &str, radix: u32) -> Option<U256> {
    let is_number = digits.starts_with(|first: char| first.is_digit(radix))
        && digits.chars().all(|digit| digit.is_digit(radix) || digit == '_');
    U256::from_str_radix(digits, radix.into()).ok().filter(|_| is_number)
}
