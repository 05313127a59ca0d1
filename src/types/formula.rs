//! Keeping text in CSV from being run.

use std::borrow::Cow;

/// A spreadsheet runs a cell that begins like a formula; an apostrophe keeps it text.
pub fn defused(text: &str) -> Cow<'_, str> {
    let is_formula =
        text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r', '\n']);
    if is_formula { format!("'{text}").into() } else { text.into() }
}
