//! Splits a JSON stream of any size into values of bounded size.
//!
//! serde_json cannot do this by itself: it has no limit on the length of a string, and a state dump
//! is a single object that may be far larger than memory. So the caller walks the outer objects and
//! arrays with `has_item` and `key`, and then either takes a value's raw text with `value` or
//! discards it with `skip_value`.
//!
//! To find where a value ends, the scanner only follows strings and counts brackets. It does not
//! validate the value. serde_json or `Cell` does that for the values that are used.

use std::io::Read;

use super::Stream;
use crate::dump::cell::excerpt;
use crate::dump::{MAX_NESTING, MAX_VALUE_SIZE, ReadError, ReadResult};

/// How many bytes are requested from the stream at a time.
const READ_SIZE: usize = 256 << 10;
/// The limit for a skipped value that is expected to be large, such as a `vmTrace`. It can be far
/// above `MAX_VALUE_SIZE` because a skipped value is not held in memory.
const MAX_SKIPPED_SIZE: usize = 1 << 30;
/// The limit for a member's name, in bytes. The longest useful names are addresses and slots.
const MAX_KEY_SIZE: usize = 1 << 10;

/// A cursor over a stream of JSON text. It keeps `start <= at <= end <= buffer.len()`.
pub(in crate::dump) struct Json<'a> {
    stream: Stream<'a>,
    buffer: Vec<u8>,
    /// Where the current value begins in the buffer. A refill discards everything before it.
    start: usize,
    /// The next byte to scan.
    at: usize,
    /// The end of the bytes that have been read into the buffer.
    end: usize,
    /// The line that the cursor is on, counted from 1.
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

    /// Moves the bytes that are still needed to the front of the buffer, and reads more after them.
    /// Returns false at the end of the stream.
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

    /// Skips white space and returns the next byte without consuming it, or `None` at the end of
    /// the stream.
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

    /// Consumes the next byte after any white space if it is `wanted`, and returns whether it was.
    #[inline]
    fn eat(&mut self, wanted: u8) -> ReadResult<bool> {
        let found = self.peek()? == Some(wanted);
        self.at += usize::from(found);
        Ok(found)
    }

    /// The error for finding something other than `wanted` at the cursor. Call it after `peek`.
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

    /// Moves to the next item of an object or an array, and returns false once it has ended.
    ///
    /// `brackets` is `b"{}"` or `b"[]"`. Set `is_first` to true before the first call, which
    /// consumes the opening bracket and clears the flag. Later calls consume a comma or the closing
    /// bracket.
    #[inline]
    pub fn has_item(&mut self, brackets: &[u8; 2], is_first: &mut bool) -> ReadResult<bool> {
        if std::mem::take(is_first) {
            self.expect(brackets[0])?;
            return Ok(!self.eat(brackets[1])?);
        }
        if self.eat(b',')? { Ok(true) } else { self.expect(brackets[1]).map(|()| false) }
    }

    /// Reads a member's name into `key`, and moves past the colon. Escapes are not decoded.
    #[inline]
    pub fn key(&mut self, key: &mut Vec<u8>) -> ReadResult<()> {
        if self.peek()? != Some(b'"') {
            return Err(self.unexpected("a name in quotes"));
        }
        self.scan_value(true, MAX_KEY_SIZE)?;
        self.buffer[self.start + 1..self.at - 1].clone_into(key);
        self.expect(b':')
    }

    /// Consumes the next value and returns its raw text, including any quotes or brackets.
    #[inline]
    pub fn value(&mut self) -> ReadResult<&[u8]> {
        self.scan_value(true, MAX_VALUE_SIZE)?;
        Ok(&self.buffer[self.start..self.at])
    }

    /// Consumes the next value without holding it in memory. `may_be_huge` raises the limit on its
    /// size from `MAX_VALUE_SIZE` to `MAX_SKIPPED_SIZE`.
    pub fn skip_value(&mut self, may_be_huge: bool) -> ReadResult<()> {
        self.scan_value(false, if may_be_huge { MAX_SKIPPED_SIZE } else { MAX_VALUE_SIZE })
    }

    /// Refills the buffer in the middle of a value, after checking the value's size so far against
    /// `limit`. Returns false at the end of the stream.
    ///
    /// Unless `keep` is set, the part that has been scanned is discarded. `dropped` counts those
    /// bytes, so that the limit still applies to the whole value.
    #[cold]
    fn refill_within_value(
        &mut self,
        keep: bool,
        limit: usize,
        dropped: &mut usize,
    ) -> ReadResult<bool> {
        if *dropped + self.at - self.start > limit {
            return Err(over_limit(limit));
        }
        if !keep {
            *dropped += self.at - std::mem::replace(&mut self.start, self.at);
        }
        self.refill()
    }

    /// Moves past the end of a string whose opening quote has been consumed.
    #[inline]
    fn scan_string(&mut self, keep: bool, limit: usize, dropped: &mut usize) -> ReadResult<()> {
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
                        // A backslash: skip it together with the byte that it escapes.
                        _ if self.at + 1 < self.end => {
                            self.at += 2;
                            continue;
                        }
                        // The backslash is the buffer's last byte. Scan it again after the refill.
                        _ => {}
                    }
                }
                None => self.at = self.end,
            }
            if !self.refill_within_value(keep, limit, dropped)? {
                return Err(truncated());
            }
        }
    }

    /// Moves past one value of at most `limit` bytes. If `keep` is set, the value's text is
    /// `buffer[start..at]` afterwards.
    #[inline]
    fn scan_value(&mut self, keep: bool, limit: usize) -> ReadResult<()> {
        let first = self.peek()?;
        // `N` admits `NaN`, which is not JSON but which Python's `json` module writes.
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
                match self.refill_within_value(keep, limit, &mut dropped)? {
                    true => continue,
                    false => return Err(truncated()),
                }
            };
            // A number or a literal has no closing character. It ends before the next separator.
            if depth == 0 && matches!(byte, b',' | b'}' | b']' | b' ' | b'\t' | b'\r' | b'\n') {
                break;
            }
            self.at += 1;
            match byte {
                b'"' => self.scan_string(keep, limit, &mut dropped)?,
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
