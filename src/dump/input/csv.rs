//! CSV as people save it: any common delimiter, a title above the header, blank rows.

use std::io::{self, Read};

use csv::ByteRecord;

use super::Stream;
use crate::dump::{MAX_VALUE_SIZE, ReadError, ReadResult};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down the header may be.
const MOST_TITLE_LINES: usize = 50;
const MOST_COLUMNS: usize = 1 << 14;

/// Stops a row from growing without end, which the CSV reader would let it.
struct Rationed<'a> {
    stream: Stream<'a>,
    /// Since the last whole row.
    bytes: usize,
    delimiters: usize,
    delimiter: u8,
    has_ended: bool,
}

impl Read for Rationed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // Each field costs the reader eight bytes, so those are rationed as well.
        if self.bytes > MAX_VALUE_SIZE || self.delimiters > MAX_VALUE_SIZE / 16 {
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

pub(in crate::dump) struct Csv<'a> {
    reader: csv::Reader<Rationed<'a>>,
    pub header: ByteRecord,
    pub row: ByteRecord,
    title_lines: u64,
    /// The line on which `row` ends.
    pub line: u64,
    /// With CRLF, the reader stops before the line feed; with CR alone it counts no lines.
    line_ending: &'static [u8],
}

fn builder(delimiter: u8) -> csv::ReaderBuilder {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).buffer_capacity(64 << 10);
    builder
}

impl<'a> Csv<'a> {
    /// The header is the first line of `start` for which `score` counts any known columns,
    /// split by the delimiter that gives the most.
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
            .take(MOST_TITLE_LINES)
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
            let reader = builder(delimiter).from_reader(Rationed {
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
            if csv.row.len() > MOST_COLUMNS {
                return Err(
                    format!("the header is over the limit of {MOST_COLUMNS} columns").into()
                );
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

    /// Neighbouring fields that could be one number, cut at its commas. Of several, one with a
    /// group such as `000`, which no number of its own would be.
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

    /// Moves to the next row that has anything, and is not the header again.
    pub fn next_row(&mut self) -> ReadResult<bool> {
        while self.read_row()? {
            let is_blank = |field: &[u8]| field.trim_ascii().is_empty();
            if self.row.iter().all(is_blank) || self.row == self.header {
                continue;
            }
            let (has, needs) = (self.row.len(), self.header.len());
            let is_short = has < needs && !self.header.iter().skip(has).all(is_blank);
            // `1,000` before an empty last cell pushes nothing but a blank out of the row.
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
                    format!("the row has {has} fields, and the header {needs}{hint}").into()
                );
            }
            return Ok(true);
        }
        Ok(false)
    }
}
