//! Cuts a JSON stream of any size into values of bounded size.
//!
//! serde_json parses the values. It cannot do the cutting: it has no limit on a string's length,
//! and a state dump is one object far larger than memory.

use std::io::Read;

use super::Stream;
use crate::dump::cell::excerpt;
use crate::dump::{MAX_NESTING, MAX_VALUE_SIZE, ReadError, ReadResult};

const READ_SIZE: usize = 256 << 10;
/// A value that is only passed over costs no memory. A `vmTrace` can be this large.
const MAX_SKIPPED_SIZE: usize = 1 << 30;
const LONGEST_KEY: usize = 1 << 10;

pub(in crate::dump) struct Json<'a> {
    stream: Stream<'a>,
    buffer: Vec<u8>,
    /// The bytes from `start` are kept, and those from `at` to `end` not looked at yet.
    start: usize,
    at: usize,
    end: usize,
    pub line: u64,
}

fn truncated() -> ReadError {
    "the JSON ends early: the file is truncated".into()
}

fn over_limit(limit: usize) -> ReadError {
    format!("a JSON value is over the limit of {limit} bytes").into()
}

impl<'a> Json<'a> {
    pub fn new(stream: Stream<'a>) -> Self {
        Self { stream, buffer: Vec::new(), start: 0, at: 0, end: 0, line: 1 }
    }

    #[cold]
    fn refill(&mut self) -> ReadResult<bool> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.at, self.end, self.start) = (self.at - self.start, self.end - self.start, 0);
        }
        self.buffer.resize(self.buffer.len().max(self.end + READ_SIZE), 0);
        let len = self.stream.read(&mut self.buffer[self.end..self.end + READ_SIZE])?;
        self.end += len;
        Ok(len > 0)
    }

    /// The next byte that is not white space.
    #[inline]
    pub fn peek(&mut self) -> ReadResult<Option<u8>> {
        loop {
            while let Some(byte) = self.buffer[..self.end].get(self.at) {
                match byte {
                    b'\n' => self.line += 1,
                    b' ' | b'\t' | b'\r' => {}
                    _ => return Ok(Some(*byte)),
                }
                self.at += 1;
            }
            self.start = self.at;
            if !self.refill()? {
                return Ok(None);
            }
        }
    }

    #[inline]
    fn eat(&mut self, wanted: u8) -> ReadResult<bool> {
        let found = self.peek()? == Some(wanted);
        self.at += usize::from(found);
        Ok(found)
    }

    #[cold]
    pub fn unexpected(&self, wanted: &str) -> ReadError {
        match &self.buffer[self.at..self.end] {
            [] => truncated(),
            found => format!(
                "the JSON is malformed or truncated: expected {wanted} at `{}`",
                excerpt(found, 20)
            )
            .into(),
        }
    }

    #[inline]
    fn expect(&mut self, wanted: u8) -> ReadResult<()> {
        if self.eat(wanted)? {
            Ok(())
        } else {
            Err(self.unexpected(&format!("`{}`", wanted as char)))
        }
    }

    /// Whether the object or array that `brackets` enclose has another item. Give `is_first`
    /// as true before its opening bracket.
    #[inline]
    pub fn has_item(&mut self, brackets: &[u8; 2], is_first: &mut bool) -> ReadResult<bool> {
        if std::mem::take(is_first) {
            self.expect(brackets[0])?;
            return Ok(!self.eat(brackets[1])?);
        }
        if self.eat(b',')? { Ok(true) } else { self.expect(brackets[1]).map(|()| false) }
    }

    /// Reads a member's name into `key`, escapes and all, and moves on to its value.
    #[inline]
    pub fn key(&mut self, key: &mut Vec<u8>) -> ReadResult<()> {
        if self.peek()? != Some(b'"') {
            return Err(self.unexpected("a name in quotes"));
        }
        self.pass_value(true, LONGEST_KEY)?;
        self.buffer[self.start + 1..self.at - 1].clone_into(key);
        self.expect(b':')
    }

    /// The next value, as written.
    #[inline]
    pub fn value(&mut self) -> ReadResult<&[u8]> {
        self.pass_value(true, MAX_VALUE_SIZE)?;
        Ok(&self.buffer[self.start..self.at])
    }

    pub fn skip_value(&mut self, may_be_huge: bool) -> ReadResult<()> {
        self.pass_value(false, if may_be_huge { MAX_SKIPPED_SIZE } else { MAX_VALUE_SIZE })
    }

    /// Reads on, within a value of which `dropped` bytes are no longer in the buffer.
    #[cold]
    fn more(&mut self, keep: bool, limit: usize, dropped: &mut usize) -> ReadResult<bool> {
        if *dropped + self.at - self.start > limit {
            return Err(over_limit(limit));
        }
        if !keep {
            *dropped += self.at - std::mem::replace(&mut self.start, self.at);
        }
        self.refill()
    }

    /// Moves past a string whose opening quote is behind.
    #[inline]
    fn pass_string(&mut self, keep: bool, limit: usize, dropped: &mut usize) -> ReadResult<()> {
        loop {
            match memchr::memchr3(b'"', b'\\', b'\n', &self.buffer[self.at..self.end]) {
                Some(found) => {
                    self.at += found;
                    match self.buffer[self.at] {
                        b'"' => {
                            self.at += 1;
                            return Ok(());
                        }
                        b'\n' => {
                            return Err(
                                "a JSON string is not closed on its line: the line is truncated"
                                    .into(),
                            );
                        }
                        _ if self.at + 1 < self.end => {
                            self.at += 2;
                            continue;
                        }
                        _ => {}
                    }
                }
                None => self.at = self.end,
            }
            if !self.more(keep, limit, dropped)? {
                return Err(truncated());
            }
        }
    }

    #[inline]
    fn pass_value(&mut self, keep: bool, limit: usize) -> ReadResult<()> {
        let first = self.peek()?;
        if !matches!(
            first,
            Some(b'"' | b'{' | b'[' | b'-' | b'0'..=b'9' | b't' | b'f' | b'n' | b'N')
        ) {
            return Err(self.unexpected("a value"));
        }
        self.start = self.at;
        let (mut depth, mut dropped) = (0, 0);
        loop {
            let Some(byte) = self.buffer[..self.end].get(self.at).copied() else {
                match self.more(keep, limit, &mut dropped)? {
                    true => continue,
                    false => return Err(truncated()),
                }
            };
            if depth == 0 && matches!(byte, b',' | b'}' | b']' | b' ' | b'\t' | b'\r' | b'\n') {
                break;
            }
            self.at += 1;
            match byte {
                b'"' => self.pass_string(keep, limit, &mut dropped)?,
                b'{' | b'[' if depth == MAX_NESTING => {
                    return Err(format!(
                        "the JSON is nested deeper than the limit of {MAX_NESTING}"
                    )
                    .into());
                }
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth -= 1,
                b'\n' => self.line += 1,
                _ => continue,
            }
            if depth == 0 {
                break;
            }
        }
        if dropped + self.at - self.start > limit { Err(over_limit(limit)) } else { Ok(()) }
    }
}
