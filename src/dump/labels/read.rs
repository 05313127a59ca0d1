//! Parses label files into pairs of an address and a JSON label, and writes them to a sorter.
//!
//! A file is JSON keyed by address, JSON objects that each have an `address`, or CSV with an
//! `address` column. Such files are often edited by hand or in a spreadsheet. So a wrong EIP-55
//! checksum and text that is not UTF-8 are accepted, and are counted for a warning.

use std::borrow::Cow;
use std::path::Path;

use alloy_primitives::Address;

use super::RowCounter;
use crate::dump::cell::Cell;
use crate::dump::input::csv::Csv;
use crate::dump::input::json::Json;
use crate::dump::input::{Content, Input, Stream, decode_text};
use crate::dump::sink::Position;
use crate::dump::table::Column;
use crate::dump::{ReadError, ReadResult};
use crate::search::Label;
use crate::sort::SortWriter;
use crate::{Progress, Result};

/// Reads any number of label files, one after another.
pub(super) struct LabelReader<'s> {
    /// Takes each label, keyed by its address.
    labels: SortWriter<'s>,
    /// The place in the current file, for errors.
    position: Position,
    bad_checksums: RowCounter,
    not_utf8: RowCounter,
}

impl<'s> LabelReader<'s> {
    pub fn new(labels: SortWriter<'s>) -> Self {
        Self {
            labels,
            position: Position::Whole,
            bad_checksums: RowCounter::default(),
            not_utf8: RowCounter::default(),
        }
    }

    pub fn read(&mut self, input: &Input, spill_dir: &Path) -> Result<()> {
        self.position = Position::Whole;
        let progress = Progress::default();
        let read = input.open(&progress, spill_dir).and_then(|content| match content {
            Content::Json(stream) => {
                let mut json = Json::new(stream);
                self.read_json(&mut json).inspect_err(|_| self.position = Position::Line(json.line))
            }
            Content::Text(stream, start) => self.read_csv(stream, &start),
            Content::Parquet(_) => Err("labels are read from JSON or CSV, not Parquet".into()),
        });
        read.map_err(|fault| fault.at(self.position.within(input)))
    }

    /// Flushes the sorter's writer. Returns the counts of the rows whose address fails its
    /// checksum, and of those that were not UTF-8.
    pub fn finish(mut self) -> Result<[RowCounter; 2]> {
        self.labels.flush().map(|_| [self.bad_checksums, self.not_utf8])
    }

    /// Parses an address, and counts it if it fails its EIP-55 checksum. Only hex in mixed case has
    /// one.
    fn address(&mut self, cell: Cell<'_>) -> ReadResult<Address> {
        let address = cell.address()?;
        if let Cell::Text(text) = cell
            && let Some(digits) = text.last_chunk::<40>().filter(|_| text.len() <= 42)
            && digits.iter().all(u8::is_ascii_hexdigit)
            && digits.iter().any(u8::is_ascii_uppercase)
            && digits.iter().any(u8::is_ascii_lowercase)
            && !address.to_checksum_buffer(None).as_str().as_bytes().ends_with(digits)
        {
            self.bad_checksums.add(address);
        }
        Ok(address)
    }

    fn add(&mut self, address: Address, json: &[u8]) -> ReadResult<()> {
        let text = decode_text(json);
        if let Cow::Owned(_) = text {
            self.not_utf8.add(address);
        }
        let label: Label = text.parse().map_err(|error| format!("{address:#x}: {error}"))?;
        Ok(self.labels.push(
            |out| out.extend_from_slice(address.as_slice()),
            |out| out.extend_from_slice(label.as_str().as_bytes()),
        )?)
    }

    /// Reads a sequence of objects, or of arrays of objects.
    fn read_json(&mut self, json: &mut Json<'_>) -> ReadResult<()> {
        while let Some(first) = json.peek()? {
            if first != b'[' {
                self.read_object(json)?;
                continue;
            }
            let mut is_first = true;
            while json.has_item(b"[]", &mut is_first)? {
                self.read_object(json)?;
            }
        }
        Ok(())
    }

    /// Reads one object. If its first key looks like an address, each member is an address with its
    /// label. Otherwise it is one row, whose members other than `address` make up the label.
    fn read_object(&mut self, json: &mut Json<'_>) -> ReadResult<()> {
        let (mut is_first, mut key, mut is_keyed) = (true, Vec::new(), false);
        let (mut address, mut members, mut size) = (None, Vec::new(), 0);
        while json.has_item(b"{}", &mut is_first)? {
            json.key(&mut key)?;
            let (name, value) = (Cell::Text(key.trim_ascii()), json.value()?);
            is_keyed |= address.is_none()
                && members.is_empty()
                && (key.starts_with(b"0x") || key.len() >= 40 && name.address().is_ok());
            if is_keyed {
                let address = self.address(name)?;
                self.add(address, value)?;
            } else if Column::named(&key) == Some(Column::Address) && address.is_none() {
                address = Some(self.address(Cell::of_json(value))?);
            } else {
                size += key.len() + value.len();
                if size > Label::MAX_SIZE {
                    return Err(
                        format!("a label is over the limit of {} bytes", Label::MAX_SIZE).into()
                    );
                }
                members.push([b"\"", &key[..], b"\":", value].concat());
            }
        }
        match (address, &members[..]) {
            (None, []) => Ok(()),
            (None, _) => Err("the object is not keyed by address, and has no `address`".into()),
            // `find` and `export` write `{"address": …, "label": {…}}`. Unwrap that, so that their
            // output loads back as the same label.
            (Some(address), [only])
                if let Some(label) =
                    only.strip_prefix(b"\"label\":").filter(|label| label.starts_with(b"{")) =>
            {
                self.add(address, label)
            }
            (Some(address), _) => {
                self.add(address, &[b"{", &members.join(&b',')[..], b"}"].concat())
            }
        }
    }

    /// Reads a table. Each row becomes an object with a string for each named, non-empty cell other
    /// than the address. `start` is a copy of the stream's first bytes, in which the header is
    /// sought.
    fn read_csv(&mut self, stream: Stream<'_>, start: &[u8]) -> ReadResult<()> {
        let is_address = |name: &[u8]| Column::named(name) == Some(Column::Address);
        let opened =
            Csv::open(
                stream,
                start,
                |names| if names.iter().any(is_address) { names.len() } else { 0 },
            );
        let mut csv = opened.map_err(|fault| match fault {
            ReadError::Unrecognised(_) => {
                "it is neither JSON, nor CSV with an `address` column".into()
            }
            other => other,
        })?;
        let address_place = csv.header.iter().position(is_address).unwrap_or(0);
        let quoted = |field: &[u8]| {
            serde_json::Value::from(decode_text(field).trim().replace("\r\n", "\n")).to_string()
        };
        loop {
            let found = csv.next_row();
            self.position = Position::Line(csv.line);
            if !found? {
                return Ok(());
            }
            let mut members = Vec::new();
            for (place, (name, field)) in csv.header.iter().zip(&csv.row).enumerate() {
                if place != address_place
                    && !name.trim_ascii().is_empty()
                    && !field.trim_ascii().is_empty()
                {
                    members.push(format!("{}:{}", quoted(name), quoted(field)));
                }
            }
            let address = self.address(Cell::of_csv(&csv.row[address_place]))?;
            if [&csv.header, &csv.row].iter().any(|row| str::from_utf8(row.as_slice()).is_err()) {
                self.not_utf8.add(address);
            }
            self.add(address, format!("{{{}}}", members.join(",")).as_bytes())?;
        }
    }
}
