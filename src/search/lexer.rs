//! Splits query text into tokens for the parser.
//!
//! Each token keeps its byte offset, so that a syntax error can point at it. Numbers and times are
//! only delimited here, and interpreted later. The one ambiguous character is the comma: within the
//! list after `in` it separates values, and elsewhere it may separate a number's thousands.

use super::expr::is_word_letter;
use crate::{Error, Result};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token<'a> {
    /// A keyword or a name.
    Word(&'a str),
    /// A decimal or hex number as it was written, without its unit. A hash can be one too.
    Number(&'a str),
    /// A date or a time, such as `2024-03-13T13:55`.
    Time(&'a str),
    /// Quoted text, without its quotes and with its escapes resolved.
    Text(String),
    Symbol(&'static str),
    End,
}

/// The longer symbols come first, so that `<=` is not read as `<`.
const SYMBOLS: [&str; 12] = ["<=", ">=", "==", "..", "<", ">", "=", "(", ")", ",", ".", "*"];

pub(super) fn syntax(offset: usize, cause: impl Into<String>) -> Error {
    Error::Syntax { offset, cause: cause.into() }
}

/// The tokens with their byte offsets, the last being [`Token::End`].
pub(super) fn tokens(text: &str) -> Result<Vec<(usize, Token<'_>)>> {
    let mut tokens: Vec<(usize, Token<'_>)> = Vec::new();
    let mut rest = text.trim_start();
    // The number of open parentheses of the list after an `in`. It is zero outside such a list.
    let mut list_depth = 0;
    while let Some(first) = rest.chars().next() {
        let offset = text.len() - rest.len();
        let (len, token) = if first == '"' || first == '\'' {
            quoted(rest, first)
                .map(|(len, text)| (len, Token::Text(text)))
                .map_err(|cause| syntax(offset, cause))?
        } else if let Some(len) = time_len(rest.as_bytes()) {
            (len, Token::Time(&rest[..len]))
        } else if rest
            .strip_prefix(['-', '+'])
            .unwrap_or(rest)
            .starts_with(|digit: char| digit.is_ascii_digit())
        {
            let len = number_len(rest.as_bytes(), list_depth == 0);
            if list_depth == 0 && matches!(rest.as_bytes()[len..], [b',', b'0'..=b'9', ..]) {
                return Err(syntax(
                    offset + len,
                    "in a number, commas are allowed only between thousands",
                ));
            }
            (len, Token::Number(&rest[..len]))
        } else if first.is_alphabetic() || first == '_' {
            let len = rest.find(|letter| !is_word_letter(letter)).unwrap_or(rest.len());
            (len, Token::Word(&rest[..len]))
        } else {
            let symbol = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol));
            let symbol =
                symbol.ok_or_else(|| syntax(offset, format!("unexpected character {first:?}")))?;
            (symbol.len(), Token::Symbol(symbol))
        };
        let follows_in = || matches!(tokens.last(), Some((_, Token::Word(word))) if word.eq_ignore_ascii_case("in"));
        match token {
            Token::Symbol("(") if list_depth > 0 || follows_in() => list_depth += 1,
            Token::Symbol(")") if list_depth > 0 => list_depth -= 1,
            _ => {}
        }
        tokens.push((offset, token));
        rest = rest[len..].trim_start();
    }
    tokens.push((text.len(), Token::End));
    Ok(tokens)
}

/// The length of the date or time that `text` starts with, if it starts with four digits and then
/// `-` or `/`. A `.` belongs to it only before a digit, so it ends before the `..` of a range.
fn time_len(text: &[u8]) -> Option<usize> {
    let (year, rest) = text.split_at_checked(4)?;
    let is_part = |at: &usize| match text[*at..] {
        [b'.', next, ..] => next.is_ascii_digit(),
        [character, ..] => character.is_ascii_digit() || b"-/+:TtZzQq".contains(&character),
        [] => false,
    };
    (year.iter().all(u8::is_ascii_digit) && matches!(rest, [b'-' | b'/', ..]))
        .then(|| (0..).take_while(is_part).count())
}

/// The length of the `,000` groups that follow the first `lead` digits of `text`. It is zero unless
/// they can be thousands: one to three digits without a leading zero must come before them, and no
/// digit or `_` after them.
fn groups_len(text: &[u8], lead: usize) -> usize {
    let is_digits = |digits: &[u8]| digits.iter().all(u8::is_ascii_digit);
    let groups = text[lead..].chunks_exact(4);
    let len = 4 * groups.take_while(|group| group[0] == b',' && is_digits(&group[1..])).count();
    let has_more_digits = matches!(text.get(lead + len), Some(b'0'..=b'9' | b'_'));
    if lead <= 3 && text[0] != b'0' && is_digits(&text[..lead]) && !has_more_digits {
        len
    } else {
        0
    }
}

/// The length of the number that `text` starts with. It ends before a unit, as in `5ether`, and
/// before the `..` of a range.
fn number_len(text: &[u8], may_have_commas: bool) -> usize {
    let run = |from: usize, is_digit: fn(&u8) -> bool| {
        from + text[from..].iter().take_while(|byte| is_digit(byte) || **byte == b'_').count()
    };
    let is_digit_at = |at: usize| text.get(at).is_some_and(u8::is_ascii_digit);
    let start = usize::from(!is_digit_at(0));
    if matches!(text[start..], [b'0', b'x' | b'X', ..]) {
        return run(start + 2, u8::is_ascii_hexdigit);
    }
    // Exactly 64 hex digits, with a letter among them, are a hash without its `0x`.
    if text.iter().take(65).take_while(|byte| byte.is_ascii_hexdigit()).count() == 64
        && !text.get(64).is_some_and(u8::is_ascii_alphabetic)
        && text[..64].iter().any(u8::is_ascii_alphabetic)
    {
        return 64;
    }
    let mut end = run(start, u8::is_ascii_digit);
    if may_have_commas {
        end += groups_len(&text[start..], end - start);
    }
    if text.get(end) == Some(&b'.') && is_digit_at(end + 1) {
        end = run(end + 1, u8::is_ascii_digit);
    }
    if matches!(text.get(end), Some(b'e' | b'E')) {
        let digits = end + 1 + usize::from(matches!(text.get(end + 1), Some(b'-' | b'+')));
        if is_digit_at(digits) {
            end = run(digits, u8::is_ascii_digit);
        }
    }
    end
}

/// Reads the quoted text at the start of `text`, and returns its length with the quotes, and its
/// content. Double quotes allow JSON's escapes, and single quotes allow none.
fn quoted(text: &str, quote: char) -> Result<(usize, String), &'static str> {
    const UNCLOSED: &str = "this text has no closing quote";
    if quote == '\'' {
        let inner = text[1..].split_once('\'').ok_or(UNCLOSED)?.0;
        return Ok((inner.len() + 2, inner.into()));
    }
    let mut strings = serde_json::Deserializer::from_str(text).into_iter::<String>();
    match strings.next() {
        Some(Ok(inner)) => Ok((strings.byte_offset(), inner)),
        Some(Err(error)) if !error.is_eof() => {
            Err("this text has a bad escape or a control character")
        }
        _ => Err(UNCLOSED),
    }
}
