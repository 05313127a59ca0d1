//! Splits a path, such as `3[0xabc…]+1` or `config.owner`, into its first word and its steps.
//!
//! This is syntax only. Keys and numbers stay text, because their meaning depends on the types that
//! `location.rs` finds in the layout. White space is allowed between the parts.

use crate::{Error, Result};

/// The limit on a path's length, in bytes.
const MAX_PATH_BYTES: usize = 64 << 10;

/// One step of a path, after its first word.
pub(super) enum PathStep<'a> {
    /// `[key]`: the text of a mapping's key or an array's index, and whether it was in quotes.
    Key(String, bool),
    /// `.name`: a struct's member, or an array's length.
    Member(&'a str),
    /// `+n`: that many slots further.
    Plus(&'a str),
}

pub(super) fn syntax_error(offset: usize, cause: impl Into<String>) -> Error {
    Error::Syntax { offset, cause: cause.into() }
}

/// Reads a path from left to right.
pub(super) struct PathParser<'a> {
    text: &'a str,
    /// The end of `text` that is not read yet. It never starts with white space.
    rest: &'a str,
}

impl<'a> PathParser<'a> {
    pub fn new(text: &'a str) -> Result<Self> {
        match text.len() {
            ..=MAX_PATH_BYTES => Ok(Self { text, rest: text.trim_start() }),
            _ => Err(syntax_error(
                0,
                format!("the slot's text is over the limit of {MAX_PATH_BYTES} bytes"),
            )),
        }
    }

    /// The byte offset of the next part, for errors.
    pub fn offset(&self) -> usize {
        self.text.len() - self.rest.len()
    }

    fn take(&mut self, len: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(len);
        self.rest = rest.trim_start();
        taken
    }

    /// Consumes `character` if it comes next, and returns whether it did.
    fn skip(&mut self, character: char) -> bool {
        self.rest.starts_with(character) && !self.take(character.len_utf8()).is_empty()
    }

    /// Consumes `prefix`, in any letter case, if it comes next, and returns whether it did.
    pub fn skip_prefix(&mut self, prefix: &str) -> bool {
        let start = self.rest.get(..prefix.len());
        start.is_some_and(|it| it.eq_ignore_ascii_case(prefix))
            && !self.take(prefix.len()).is_empty()
    }

    /// A name or a number.
    pub fn word(&mut self) -> Result<&'a str> {
        let is_end =
            |character: char| !character.is_ascii_alphanumeric() && !"_$".contains(character);
        match self.rest.find(is_end).unwrap_or(self.rest.len()) {
            0 => Err(syntax_error(self.offset(), "expected a number or a name")),
            len => Ok(self.take(len)),
        }
    }

    /// Reads text in quotes. A backslash makes the next character literal.
    fn quoted(&mut self, quote: char) -> Result<String> {
        let (mut text, mut characters) = (String::new(), self.rest.char_indices().skip(1));
        while let Some((place, character)) = characters.next() {
            match character {
                '\\' => text.extend(characters.next().map(|(_, escaped)| escaped)),
                _ if character == quote => return Ok(text).inspect(|_| _ = self.take(place + 1)),
                _ => text.push(character),
            }
        }
        Err(syntax_error(self.offset(), "this quote is never closed"))
    }

    fn key(&mut self) -> Result<PathStep<'a>> {
        let key = match self.rest.chars().next() {
            Some(quote @ ('"' | '\'')) => PathStep::Key(self.quoted(quote)?, true),
            _ => {
                let len = self.rest.find(']').unwrap_or(self.rest.len());
                PathStep::Key(self.take(len).trim_end().into(), false)
            }
        };
        if self.skip(']') { Ok(key) } else { Err(syntax_error(self.offset(), "expected `]`")) }
    }

    /// Reads the next step, and returns it with the offset of its operand. `None` is the path's
    /// end.
    pub fn step(&mut self) -> Result<Option<(usize, PathStep<'a>)>> {
        Ok(Some(match () {
            () if self.rest.is_empty() => return Ok(None),
            () if self.skip('[') => (self.offset(), self.key()?),
            () if self.skip('.') => (self.offset(), PathStep::Member(self.word()?)),
            () if self.skip('+') => (self.offset(), PathStep::Plus(self.word()?)),
            () => return Err(syntax_error(self.offset(), "expected `[`, `.`, `+` or the end")),
        }))
    }
}
