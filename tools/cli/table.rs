//! Writes a listing as a table for people, as CSV or as JSON Lines.
//!
//! A command declares its columns once, each with a function that reads its cell from a row. Some
//! columns are only for people, and some only for CSV. JSON ignores the columns, and serialises the
//! row itself. Rows are streamed, so a listing may be of any length.

mod columns;
mod layout;

use std::fmt::Display;
use std::io::{IsTerminal, Write};

use anyhow::Result;
use serde::Serialize;

use self::layout::TableLayout;
use crate::args::WrongUsage;
use crate::output::{Output, escape_controls};

/// This many rows are read before the first is printed, to choose the widths of the columns.
const SAMPLE_ROWS: usize = 1000;

#[derive(clap::Args)]
pub struct Csv {
    /// Write CSV, with exact numbers
    #[arg(long)]
    pub csv: bool,
}

/// How a column is aligned or wrapped for people.
#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Left,
    Right,
    /// Aligned right, and left out if the whole row would not fit on a line.
    Optional,
    /// Aligned on the decimal point.
    Decimal,
    /// Sentences, which may wrap between words. Such a column must be the last.
    Prose,
    /// Text from outside, which may wrap anywhere. Such a column must be the last.
    Untrusted,
}

/// Who gets a column: people in the table, programs in CSV, or both.
#[derive(Clone, Copy, PartialEq)]
enum Audience {
    All,
    People,
    Programs,
}

/// One value of a row. People see an unknown one as `unknown`, and an uncertain one after a `?`.
pub enum Cell {
    Blank,
    Unknown,
    Certain(String),
    Uncertain(String),
}

impl Cell {
    pub fn of(value: impl Display) -> Self {
        Self::Certain(value.to_string())
    }

    pub fn or_blank(value: Option<impl Display>) -> Self {
        value.map_or(Self::Blank, Self::of)
    }

    pub fn value(value: Option<impl Display>, is_uncertain: bool) -> Self {
        match value {
            Some(value) if is_uncertain => Self::Uncertain(value.to_string()),
            value => value.map_or(Self::Unknown, Self::of),
        }
    }

    fn into_csv(self) -> String {
        let (Self::Certain(text) | Self::Uncertain(text)) = self else { return String::new() };
        let digits = text.strip_prefix('-').filter(|digits| !digits.is_empty());
        let is_number = digits.is_some_and(|digits| digits.bytes().all(|it| it.is_ascii_digit()));
        // A negative number begins like a formula, but must stay a number.
        if is_number { text } else { blockseek::frontend::escape_formula(&text).into() }
    }
}

type Read<'a, T> = Box<dyn Fn(&T) -> Result<Cell> + 'a>;

struct Column<'a, T> {
    name: String,
    style: Style,
    audience: Audience,
    read: Read<'a, T>,
}

/// The columns of a listing of `T`s. The table for people leaves out a column whose cells are all
/// blank.
#[must_use]
pub struct Table<'a, T> {
    columns: Vec<Column<'a, T>>,
    /// What is printed for people if there are no rows.
    none: &'static str,
    has_heading: bool,
}

impl<'a, T: Serialize> Table<'a, T> {
    pub fn new(none: &'static str) -> Self {
        Self { columns: Vec::new(), none, has_heading: true }
    }

    /// For a list whose lines explain themselves.
    pub fn without_heading(self) -> Self {
        Self { has_heading: false, ..self }
    }

    fn with(mut self, audience: Audience, name: &str, style: Style, read: Read<'a, T>) -> Self {
        self.columns.push(Column { name: name.into(), style, audience, read });
        self
    }

    pub fn column(self, name: &str, style: Style, read: impl Fn(&T) -> Cell + 'a) -> Self {
        self.with(Audience::All, name, style, Box::new(move |row| Ok(read(row))))
    }

    pub fn for_people(self, name: &str, style: Style, read: impl Fn(&T) -> Cell + 'a) -> Self {
        self.with(Audience::People, name, style, Box::new(move |row| Ok(read(row))))
    }

    pub fn for_csv(self, name: &str, read: impl Fn(&T) -> Cell + 'a) -> Self {
        self.with(Audience::Programs, name, Style::Left, Box::new(move |row| Ok(read(row))))
    }

    pub fn write(
        mut self,
        mut rows: impl Iterator<Item = Result<T>>,
        form: &Csv,
        output: &mut Output,
    ) -> Result<()> {
        if output.is_json && form.csv {
            return Err(WrongUsage("give --json or --csv, not both".into()).into());
        }
        if output.is_json {
            return rows.try_for_each(|row| Ok(output.json(&row?)?));
        }
        let others = if form.csv { Audience::People } else { Audience::Programs };
        self.columns.retain(|column| column.audience != others);
        let rows = rows.map(|row| {
            let row = row?;
            self.columns.iter().map(|column| (column.read)(&row)).collect()
        });
        if form.csv { self.write_csv(rows, output) } else { self.write_text(rows, output) }
    }

    fn write_csv(
        &self,
        rows: impl Iterator<Item = Result<Vec<Cell>>>,
        output: &mut Output,
    ) -> Result<()> {
        let names = self.columns.iter().map(|column| Cell::of(&column.name)).collect();
        let mut rows = rows.peekable();
        // If the first row fails, no heading is written, since a heading alone would look like an
        // empty listing.
        let heading = (!matches!(rows.peek(), Some(Err(_)))).then_some(Ok(names));
        let (mut line, is_terminal) = (Vec::new(), std::io::stdout().is_terminal());
        for row in heading.into_iter().chain(rows) {
            let mut writer = csv::WriterBuilder::new().buffer_capacity(256).from_writer(&mut line);
            let cells = row?.into_iter().map(Cell::into_csv);
            writer.write_record(
                cells.map(|it| if is_terminal { escape_controls(&it) } else { it }),
            )?;
            drop(writer);
            output.write_all(&line)?;
            line.clear();
        }
        Ok(())
    }

    fn write_text(
        &self,
        mut rows: impl Iterator<Item = Result<Vec<Cell>>>,
        output: &mut Output,
    ) -> Result<()> {
        let mut sample = Vec::new();
        let sampled =
            rows.by_ref().take(SAMPLE_ROWS).try_for_each(|it| it.map(|it| sample.push(it)));
        if sample.is_empty() {
            return sampled.and_then(|()| Ok(output.text(self.none)?));
        }
        let columns = self
            .columns
            .iter()
            .map(|column| (if self.has_heading { column.name.as_str() } else { "" }, column.style));
        let mut layout = TableLayout::new(columns, &sample, sample.len() == SAMPLE_ROWS);
        if self.has_heading {
            output.text(layout.heading())?;
        }
        sample.into_iter().try_for_each(|row| output.text(layout.row(&row)))?;
        sampled?;
        rows.try_for_each(|row| Ok(output.text(layout.row(&row?))?))
    }
}
