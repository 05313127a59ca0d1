//! Splits query text into tokens.

use super::expr::is_word_letter;
use crate::{Error, Result};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token<'a> {
    Word(&'a str),
    Number(&'a str),
    Text(String),
    Symbol(&'static str),
    End,
}

/// Longer ones first, so that `<=` is not read as `<`.
const SYMBOLS: [&str; 12] = ["<=", ">=", "==", "..", "<", ">", "=", "(", ")", ",", ".", "*"];

pub(super) fn syntax(offset: usize, cause: impl Into<String>) -> Error {
    Error::Syntax { offset, cause: cause.into() }
}

/// The tokens with their byte offsets, the last being [`Token::End`].
pub(super) fn tokens(text: &str) -> Result<Vec<(usize, Token<'_>)>> {
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let offset = text.len() - rest.len();
        let (len, token) = if first == '"' || first == '\'' {
            quoted(rest, first)
                .map(|(len, text)| (len, Token::Text(text)))
                .map_err(|cause| syntax(offset, cause))?
        } else if rest
            .strip_prefix(['-', '+'])
            .unwrap_or(rest)
            .starts_with(|digit: char| digit.is_ascii_digit())
        {
            let len = number_len(rest.as_bytes());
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
        tokens.push((offset, token));
        rest = rest[len..].trim_start();
    }
    tokens.push((text.len(), Token::End));
    Ok(tokens)
}

/// Stops before a unit, as in `5ether`, and before the `..` of a range.
fn number_len(text: &[u8]) -> usize {
    let run = |from: usize, is_digit: fn(&u8) -> bool| {
        from + text[from..].iter().take_while(|byte| is_digit(byte) || **byte == b'_').count()
    };
    let is_digit_at = |at: usize| text.get(at).is_some_and(u8::is_ascii_digit);
    let start = usize::from(!is_digit_at(0));
    if matches!(text[start..], [b'0', b'x' | b'X', ..]) {
        return run(start + 2, u8::is_ascii_hexdigit);
    }
    let mut end = run(start, u8::is_ascii_digit);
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

/// Double quotes take JSON's escapes; single quotes take none.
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
