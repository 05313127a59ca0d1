//! Parses addresses, slots and whole numbers as people type or paste them.
//!
//! Ambiguous text is refused, because a wrong guess would give a plausible answer about something
//! else.

use crate::storage::{Layout, Location};
use crate::types::{from_digits, strip_0x};
use crate::{Address, B256, U256};

/// Exactly `N` bytes of hex, with or without `0x`.
pub(super) fn hex_bytes<const N: usize>(text: &str) -> Option<[u8; N]> {
    let digits = Some(strip_0x(text).unwrap_or(text)).filter(|digits| digits.len() == 2 * N)?;
    alloy_primitives::hex::decode_to_array(digits).ok()
}

/// An address, and a warning if its letter case suggests a typing mistake.
pub fn checked_address(text: &str) -> Result<(Address, Option<String>), &'static str> {
    let text = text.trim();
    let address =
        Address::new(hex_bytes(text).ok_or("an address is 40 hex digits, with or without 0x")?);
    let digits = &text[text.len() - 40..];
    let is_mixed = digits.bytes().any(|digit| digit.is_ascii_uppercase())
        && digits.bytes().any(|digit| digit.is_ascii_lowercase());
    // The right checksum is not shown: pasting it would only hide the mistake.
    let warning = (is_mixed && !address.to_checksum_buffer(None).as_str().ends_with(digits))
        .then(|| format!("{text} fails its EIP-55 checksum; is a digit mistyped?"));
    Ok((address, warning))
}

/// Whether the commas in `digits` separate thousands. In `1,5` and `0,500` they are more likely
/// decimal marks.
fn is_grouped(digits: &str) -> bool {
    let mut groups = digits.split(',');
    groups.next().is_some_and(|first| first.len() <= 3 && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3)
        && !digits.contains('_')
}

/// Parses a decimal number, which may have underscores or commas, or a hex number after `0x`.
fn whole_number(text: &str) -> Option<U256> {
    let (digits, radix) = strip_0x(text).map_or((text, 10), |digits| (digits, 16));
    match radix == 10 && digits.contains(',') && is_grouped(digits) {
        true => from_digits(&digits.replace(',', "_"), radix),
        false => from_digits(digits, radix),
    }
}

/// Parses a slot. Exactly 64 digits are read as hex even without `0x`, because tools print slots
/// that way.
pub fn slot(text: &str) -> Result<B256, &'static str> {
    hex_bytes(text.trim()).map_or_else(|| numbered_slot(text), |bytes| Ok(B256::new(bytes)))
}

/// Parses a slot from text that is known to be a number, such as a JSON number, so that 64 digits
/// stay decimal.
pub fn numbered_slot(text: &str) -> Result<B256, &'static str> {
    whole_number(text.trim())
        .map(B256::from)
        .ok_or("a slot is a decimal or 0x hex number below 2^256, or 64 hex digits")
}

pub fn number(text: &str) -> Result<u64, &'static str> {
    whole_number(text.trim()).and_then(|number| number.try_into().ok()).ok_or(
        match text.contains(',') {
            true => "expected a whole number below 2^64, with commas only between thousands",
            false => "expected a decimal or 0x hex number below 2^64",
        },
    )
}

/// Parses a slot, given as a number or as a variable's path. It also returns a warning for each
/// address in the path that fails its checksum.
pub fn location(text: &str, layout: Option<&Layout>) -> crate::Result<(Location, Vec<String>)> {
    if let Ok(slot) = slot(text) {
        return Ok((slot.into(), Vec::new()));
    }
    let warnings = text.split(['[', ']']).filter_map(|key| checked_address(key).ok()?.1);
    Ok((Location::parse(text, layout)?, warnings.collect()))
}
