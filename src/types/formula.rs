//! Stops a spreadsheet from running text in our CSV output as a formula.
//!
//! Labels, token symbols and revert reasons come from strangers, and people open CSV in
//! spreadsheets.

use std::borrow::Cow;

/// Puts an apostrophe before text that begins like a formula, so that a spreadsheet shows it as
/// text.
pub fn escape_formula(text: &str) -> Cow<'_, str> {
    let is_formula =
        text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r', '\n']);
    if is_formula { format!("'{text}").into() } else { text.into() }
}
