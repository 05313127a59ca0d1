//! Reads CSV as tools and spreadsheets save it.
//!
//! The `csv` crate splits the rows. This module adds what files from people need: it detects the
//! delimiter, skips a title above the header, and ignores blank rows and repeated headers. It also
//! limits the size of a row and keeps the line number for errors. `dump::table` and the reader of
//! labels interpret the fields.
//!
//! A row that does not fit the header is an error, because its values could land in the wrong
//! columns. A file that was cut between two rows, or inside a row's last field, cannot be detected.

use std::io::{self, Read};

use csv::ByteRecord;

use super::Stream;
use crate::dump::{MAX_VALUE_SIZE, ReadError, ReadResult};

/// The delimiters that are tried. If several fit the header equally well, the earliest wins.
const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many lines are searched for the header.
const MAX_TITLE_LINES: usize = 50;
/// The most columns that a header may have. It is also the limit of an Excel sheet.
const MAX_COLUMNS: usize = 1 << 14;
/// The most delimiters in one row. The `csv` crate keeps an eight-byte offset for each field, so a
/// row of nothing but delimiters takes far more memory than its length.
const MAX_DELIMITERS: usize = MAX_VALUE_SIZE / 16;
/// How far the `csv` crate reads ahead. A larger buffer means fewer reads, but makes the limits on
/// a row less exact.
const BUFFER_SIZE: usize = 64 << 10;

/// A stream that fails once the current row is too large.
///
/// The `csv` crate has no limit of its own, so one unclosed quote would make it buffer the rest of
/// the file. The counts are approximate, because the crate reads ahead by a buffer at a time.
struct RowLimiter<'a> {
    stream: Stream<'a>,
    /// The bytes read since the last complete row.
    bytes: usize,
    /// The delimiters among those bytes, apart from the first buffer. Rows that fit in one buffer
    /// are therefore never scanned for them.
    delimiters: usize,
    delimiter: u8,
    /// Whether the last read reached the end of the stream.
    has_ended: bool,
}

impl Read for RowLimiter<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.bytes > MAX_VALUE_SIZE || self.delimiters > MAX_DELIMITERS {
            return Err(io::Error::other(format!(
                "the row is over the limit of {} MiB, or a quote is not closed",
                MAX_VALUE_SIZE >> 20
            )));
        }
        let len = self.stream.read(buffer)?;
        if self.bytes > 0 {
            self.delimiters += memchr::memchr_iter(self.delimiter, &buffer[..len]).count();
        }
        self.bytes += len;
        self.has_ended = len == 0;
        Ok(len)
    }
}

/// A CSV file whose header has been found, positioned at one row.
pub(in crate::dump) struct Csv<'a> {
    reader: csv::Reader<RowLimiter<'a>>,
    pub header: ByteRecord,
    /// The current row. After `next_row` it has a field for every named column of the header.
    pub row: ByteRecord,
    /// The lines above the header, which the `csv` crate never sees and so does not count.
    title_lines: u64,
    /// The line of the file on which `row` ends, counted from 1.
    pub line: u64,
    /// The file's first line ending, which is needed to correct the crate's line count. With LF the
    /// crate has passed the line feed when it returns a row, and with CRLF it stops before it. With
    /// CR alone it counts no lines at all.
    line_ending: &'static [u8],
}

fn builder(delimiter: u8) -> csv::ReaderBuilder {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).buffer_capacity(BUFFER_SIZE);
    builder
}

impl<'a> Csv<'a> {
    /// Finds the header and the delimiter, and moves past the header.
    ///
    /// `start` is a copy of the first bytes of `stream`. Each of its lines is split by each
    /// delimiter, and `score` rates the result as a header, with zero for "not a header". The first
    /// line that scores above zero is the header, and the delimiter with the best score is used.
    pub fn open(
        mut stream: Stream<'a>,
        start: &[u8],
        score: impl Fn(&ByteRecord) -> usize,
    ) -> ReadResult<Self> {
        let line_ending: &[u8] = match memchr::memchr2(b'\r', b'\n', start).map(|at| &start[at..]) {
            Some([b'\r', b'\n', ..]) => b"\r\n",
            Some([b'\r', ..]) => b"\r",
            _ => b"\n",
        };
        let mut offset = 0;
        for (title_lines, line) in start
            .split_inclusive(|byte| Some(byte) == line_ending.last())
            .take(MAX_TITLE_LINES)
            .enumerate()
        {
            let split = |delimiter| {
                builder(delimiter)
                    .from_reader(line)
                    .byte_records()
                    .next()
                    .and_then(Result::ok)
                    .unwrap_or_default()
            };
            let (best, delimiter) = DELIMITERS
                .into_iter()
                .rev()
                .map(|delimiter| (score(&split(delimiter)), delimiter))
                .max_by_key(|(score, _)| *score)
                .unwrap_or_default();
            if best == 0 {
                offset += line.len() as u64;
                continue;
            }
            io::copy(&mut stream.by_ref().take(offset), &mut io::sink())?;
            let reader = builder(delimiter).from_reader(RowLimiter {
                stream,
                bytes: 0,
                delimiters: 0,
                delimiter,
                has_ended: false,
            });
            let mut csv = Self {
                reader,
                header: ByteRecord::new(),
                row: ByteRecord::new(),
                title_lines: title_lines as u64,
                line: title_lines as u64,
                line_ending,
            };
            csv.read_row()?;
            if csv.row.len() > MAX_COLUMNS {
                return Err(format!("the header is over the limit of {MAX_COLUMNS} columns").into());
            }
            csv.header = csv.row.clone();
            return Ok(csv);
        }
        Err(ReadError::Unrecognised(
            match start.len() >= super::SAMPLE_SIZE && !start.contains(&b'\n') {
                true => format!(
                    "its first line is too long for a header: the limit is {} KiB",
                    super::SAMPLE_SIZE >> 10
                ),
                false => {
                    "it is neither Parquet nor JSON, nor CSV with a header of known columns".into()
                }
            },
        ))
    }

    /// Reads the next row, whatever it holds, and updates `line`. Returns false at the end of the
    /// file.
    fn read_row(&mut self) -> ReadResult<bool> {
        self.line += 1;
        let found = self.reader.read_byte_record(&mut self.row).map_err(|error| {
            match error.into_kind() {
                csv::ErrorKind::Io(error) => error.into(),
                other => ReadError::Bad(format!("{other:?}")),
            }
        })?;
        let is_past_line_feed = self.line_ending == b"\n" && !self.reader.get_ref().has_ended;
        let counted = self.reader.position().line() - u64::from(is_past_line_feed);
        self.line = self.line.max(self.title_lines + counted);
        let rationed = self.reader.get_mut();
        (rationed.bytes, rationed.delimiters) = (0, 0);
        Ok(found)
    }

    /// Looks for two neighbouring fields that could be one number with an unquoted thousands
    /// separator, such as `1,000`, and returns that number for the error message.
    ///
    /// If there are several such pairs, it prefers one whose second field has a leading zero, since
    /// a number of its own would not be written that way.
    fn split_number(&self) -> Option<String> {
        let is_digits = |field: &[u8]| field.iter().all(u8::is_ascii_digit);
        let pairs = self.row.iter().zip(self.row.iter().skip(1));
        let (high, low) = pairs
            .filter(|(high, low)| (1..=3).contains(&high.len()) && low.len() == 3)
            .filter(|(high, low)| high[0] != b'0' && is_digits(high) && is_digits(low))
            .min_by_key(|(_, low)| low[0] != b'0')
            .filter(|_| self.reader.get_ref().delimiter == b',')?;
        Some(format!("{},{}", high.escape_ascii(), low.escape_ascii()))
    }

    /// Moves to the next row that is neither blank nor a repeat of the header. Returns false at the
    /// end of the file.
    ///
    /// A row may differ from the header in length only by blank fields or unnamed columns at its
    /// end.
    pub fn next_row(&mut self) -> ReadResult<bool> {
        while self.read_row()? {
            let is_blank = |field: &[u8]| field.trim_ascii().is_empty();
            if self.row.iter().all(is_blank) || self.row == self.header {
                continue;
            }
            let (has, needs) = (self.row.len(), self.header.len());
            let is_short = has < needs && !self.header.iter().skip(has).all(is_blank);
            // Extra blank fields are normally harmless. But if a row has `1,000` and ends in an
            // empty field, the only extra field is that blank one, while the values have shifted by
            // a column. So a long row is also rejected if it has a pair that must be a split
            // number.
            let split = if has > needs { self.split_number() } else { None };
            let is_surely_split = split.as_ref().is_some_and(|number| number.contains(",0"));
            if is_short || is_surely_split || !self.row.iter().skip(needs).all(is_blank) {
                let hint = match split {
                    Some(number) => format!(
                        "; if `{number}` is one number, save it without a thousands separator"
                    ),
                    None if is_short => "; is the file truncated?".into(),
                    None => String::new(),
                };
                return Err(
                    format!("the row has {has} fields, but the header has {needs}{hint}").into()
                );
            }
            return Ok(true);
        }
        Ok(false)
    }
}
