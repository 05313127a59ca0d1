//! Prints the lines of the native dump as JSON Lines or as CSV.
//!
//! `native/` decides what each [`Line`] says, and both syntaxes carry all of it. A JSON line can
//! hold many slots, whereas CSV needs a row for each. `dump/table/native.rs` reads both back, so
//! keys and column names are part of the format.

use std::io::{self, BufWriter, Write};

use super::line::{Line, LineSink, Scalar};
use super::terms::{END_MARK, Preamble};
use crate::error::IoContext;
use crate::schema::encoding;
use crate::types::escape_formula;
use crate::{Field, Result, U256};

/// The context of an I/O error in any export's output.
pub(super) const WRITING: &str = "writing the export";
/// A JSON line is printed in many small pieces, which are collected into writes of this size.
const JSON_BUFFER_BYTES: usize = 1 << 16;

/// Calls `write` with `number` in decimal. Nearly every balance fits in 128 bits, and such a number
/// is several times quicker to convert.
#[inline]
pub(super) fn with_decimal<T>(number: U256, write: impl FnOnce(&str) -> T) -> T {
    match u128::try_from(number) {
        Ok(small) => write(itoa::Buffer::new().format(small)),
        Err(_) => write(&number.to_string()),
    }
}

impl std::fmt::Display for Scalar<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Balance(wei) => with_decimal(encoding::u256_of(wei), |text| f.write_str(text)),
            Self::Nonce(nonce) => nonce.fmt(f),
            Self::Code(code) => write!(f, "0x{}", hex::encode(code)),
        }
    }
}

fn json(preamble: &Preamble) -> io::Result<String> {
    Ok(serde_json::to_string(preamble)?)
}

pub(super) struct JsonLines<W: Write>(BufWriter<W>);

impl<W: Write> JsonLines<W> {
    pub fn new(out: W) -> Self {
        Self(BufWriter::with_capacity(JSON_BUFFER_BYTES, out))
    }

    fn write(&mut self, line: &Line<'_>) -> io::Result<()> {
        let out = &mut self.0;
        write!(out, "{{\"block\":{}", line.block)?;
        line.address.map_or(Ok(()), |address| write!(out, ",\"address\":\"{address:#x}\""))?;
        line.header.hash.map_or(Ok(()), |hash| write!(out, ",\"block_hash\":\"{hash}\""))?;
        line.header.timestamp.map_or(Ok(()), |time| write!(out, ",\"timestamp\":{time}"))?;
        let state_root = line.header.state_root;
        state_root.map_or(Ok(()), |root| write!(out, ",\"state_root\":\"{root}\""))?;
        line.header_fields.iter().try_for_each(|json| write!(out, ",\"header\":{json}"))?;
        line.op.map_or(Ok(()), |op| write!(out, ",\"op\":\"{op}\""))?;
        line.transaction.map_or(Ok(()), |index| write!(out, ",\"transaction\":{index}"))?;
        for (is_set, member) in
            [(line.is_early, ",\"step\":0"), (line.deleted, ",\"deleted\":true")]
        {
            out.write_all(if is_set { member.as_bytes() } else { b"" })?;
        }
        for (field, pair) in Field::SCALAR.into_iter().zip(&line.fields) {
            let Some(pair) = pair else { continue };
            let quote = if field == Field::Nonce { "" } else { "\"" };
            pair.before.map_or(Ok(()), |before| {
                write!(out, ",\"before_{field}\":{quote}{before}{quote}")
            })?;
            write!(out, ",\"{field}\":{quote}{}{quote}", pair.after)?;
        }
        for is_before in [true, false] {
            // The object is opened by its first slot, so that an empty one is left out.
            let mut opening = if is_before { ",\"before_storage\":{" } else { ",\"storage\":{" };
            for (slot, value) in line.slots.iter().filter_map(|(slot, pair)| {
                Some((slot, if is_before { pair.before? } else { pair.after }))
            }) {
                write!(out, "{}\"{slot}\":\"{value}\"", std::mem::replace(&mut opening, ","))?;
            }
            out.write_all(if opening == "," { b"}" } else { b"" })?;
        }
        line.unlisted_slots
            .map_or(Ok(()), |state| write!(out, ",\"unlisted_slots\":\"{state}\""))?;
        if !line.uncertain.is_empty() {
            write!(
                out,
                ",\"uncertain\":{}",
                serde_json::Value::from_iter(line.uncertain.iter().map(Field::name))
            )?;
        }
        line.doubt.iter().try_for_each(|doubt| write!(out, ",\"doubt\":{doubt}"))?;
        line.label.map_or(Ok(()), |label| write!(out, ",\"label\":{label}"))?;
        out.write_all(b"}\n")
    }
}

impl<W: Write> LineSink for JsonLines<W> {
    fn begin(&mut self, preamble: &Preamble) -> Result<()> {
        json(preamble)
            .and_then(|preamble| writeln!(self.0, "{{\"blockseek\":{preamble}}}"))
            .context(WRITING)
    }

    fn line(&mut self, line: &Line<'_>) -> Result<u64> {
        self.write(line).context(WRITING).map(|()| 1)
    }

    fn end(&mut self) -> Result<()> {
        writeln!(self.0, "{{\"blockseek\":\"{END_MARK}\"}}").context(WRITING)
    }

    fn flush(&mut self) -> Result<()> {
        self.0.flush().context(WRITING)
    }
}

const COLUMNS: [&str; 24] = [
    "block",
    "address",
    "op",
    "balance",
    "nonce",
    "code",
    "slot",
    "value",
    "deleted",
    "before_balance",
    "before_nonce",
    "before_code",
    "before_value",
    "step",
    "unlisted_slots",
    "uncertain",
    "block_hash",
    "timestamp",
    "label",
    "blockseek",
    "state_root",
    "doubt",
    "header",
    "transaction",
];

pub(super) struct CsvLines<W: Write>(csv::Writer<W>);

impl<W: Write> CsvLines<W> {
    pub fn new(out: W) -> Self {
        Self(csv::Writer::from_writer(out))
    }

    /// Writes a row from cells that are named by their columns. The other columns stay empty.
    fn row(&mut self, cells: &[(&str, Option<String>)]) -> Result<()> {
        let mut row = [""; COLUMNS.len()];
        for (name, text) in cells.iter().filter_map(|(name, text)| Some((name, text.as_deref()?))) {
            let place = COLUMNS.iter().position(|column| column == name);
            place.into_iter().for_each(|place| row[place] = text);
        }
        let written =
            row.into_iter().try_for_each(|text| self.0.write_field(&*escape_formula(text)));
        // Unwrap the I/O error to keep its kind, by which callers recognise a closed pipe.
        written
            .and_then(|()| self.0.write_record(None::<&[u8]>))
            .map_err(|error| match error.into_kind() {
                csv::ErrorKind::Io(error) => error,
                other => io::Error::other(format!("{other:?}")),
            })
            .context(WRITING)
    }
}

fn text(value: Option<impl ToString>) -> Option<String> {
    value.map(|value| value.to_string())
}

impl<W: Write> LineSink for CsvLines<W> {
    fn begin(&mut self, preamble: &Preamble) -> Result<()> {
        self.row(&COLUMNS.map(|column| (column, text(Some(column)))))?;
        self.row(&[("blockseek", Some(json(preamble).context(WRITING)?))])
    }

    fn line(&mut self, line: &Line<'_>) -> Result<u64> {
        let mut cells = vec![
            ("block", text(Some(line.block))),
            ("address", line.address.map(|address| format!("{address:#x}"))),
            ("step", text(line.is_early.then_some(0))),
            ("transaction", text(line.transaction)),
            ("uncertain", text(Some(line.uncertain).filter(|fields| !fields.is_empty()))),
        ];
        // The cells so far are repeated in every row of this line.
        let shared = cells.len();
        cells.extend([
            ("op", text(line.op)),
            ("deleted", text(line.deleted.then_some(true))),
            ("unlisted_slots", text(line.unlisted_slots)),
            ("block_hash", text(line.header.hash)),
            ("timestamp", text(line.header.timestamp)),
            ("state_root", text(line.header.state_root)),
            ("header", line.header_fields.clone()),
            ("doubt", line.doubt.clone()),
            ("label", text(line.label)),
        ]);
        for ((field, before), pair) in Field::SCALAR
            .into_iter()
            .zip(["before_balance", "before_nonce", "before_code"])
            .zip(line.fields)
        {
            cells.extend([
                (field.name(), text(pair.map(|pair| pair.after))),
                (before, text(pair.and_then(|pair| pair.before))),
            ]);
        }
        // The first slot shares the account's row, and each further one has its own.
        for (slot, pair) in &line.slots {
            cells.extend([
                ("slot", text(Some(slot))),
                ("value", text(Some(pair.after))),
                ("before_value", text(pair.before)),
            ]);
            self.row(&cells)?;
            cells.truncate(shared);
        }
        if line.slots.is_empty() {
            self.row(&cells)?;
        }
        Ok(line.slots.len().max(1) as u64)
    }

    fn end(&mut self) -> Result<()> {
        self.row(&[("blockseek", text(Some(END_MARK)))])
    }

    fn flush(&mut self) -> Result<()> {
        self.0.flush().context(WRITING)
    }
}
