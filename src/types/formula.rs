//! Keeping text in CSV from being run.

use std::borrow::Cow;

/// A spreadsheet runs a cell that begins like a formula; an apostrophe keeps it text.
pub fn defused(text: &str) -> Cow<'_, str> {
    let digits = text.strip_prefix('-').filter(|digits| !digits.is_empty());
    let is_number = digits.is_some_and(|digits| digits.bytes().all(|it| it.is_ascii_digit()));
    let is_formula =
        text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r', '\n']);
    if is_formula && !is_number { format!("'{text}").into() } else { text.into() }
}
