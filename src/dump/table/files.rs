//! Feeds the rows of a CSV or a Parquet file to a [`TableReader`].
//!
//! Both readers map the file's column names to `Column`s, let `TableReader::recognise` pick the
//! kind of table, and then build a `Record` for each row from only the columns that the table uses.
//! They keep `sink.position` at the current line or row, so that an error can name it.

use std::fs::File;

use parquet::basic::Type;

use super::unknown_names::UnknownNames;
use super::{Blocks, Column, Columns, Diffs, Record, TableReader, ValueType};
use crate::Fields;
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::coverage::RangeEvidence;
use crate::dump::input::Stream;
use crate::dump::input::csv::Csv;
use crate::dump::input::parquet::{ColumnBatch, ColumnInfo, ParquetFile};
use crate::dump::sink::{Position, Sink};
use crate::export::terms::PARQUET_MARK;

/// How many known columns make a CSV line the header. A title above it might match one by chance.
const MIN_HEADER_COLUMNS: usize = 2;

/// Picks out the known columns from pairs of an index and a name. Returns them as a set, and as a
/// list with the index of each.
fn known_columns<'n>(
    names: impl IntoIterator<Item = (usize, &'n [u8])>,
) -> ReadResult<(Columns, Vec<(Column, usize)>)> {
    let (mut columns, mut places) = (Columns::default(), Vec::new());
    for (place, name) in names {
        if let Some(column) = Column::named(name) {
            columns.add(column, name)?;
            places.push((column, place));
        }
    }
    Ok((columns, places))
}

/// The name and the index of each column that `table` reads as a further header field. There are
/// none unless it is a table of blocks.
fn header_columns<'n>(
    table: &TableReader,
    names: impl IntoIterator<Item = (usize, &'n [u8])>,
) -> Vec<(Vec<u8>, usize)> {
    let is_wanted =
        |(_, name): &(_, &[u8])| matches!(table, TableReader::Blocks(_)) && Blocks::is_field(name);
    names.into_iter().filter(is_wanted).map(|(place, name)| (name.into(), place)).collect()
}

/// Reports the unknown columns of a native dump, where they are probably typos. Other tools' tables
/// normally have many columns that are of no use here, so they are not checked.
fn check_names<'n>(
    table: &TableReader,
    names: impl IntoIterator<Item = &'n [u8]>,
    sink: &mut Sink<'_, '_>,
) -> ReadResult<()> {
    if let TableReader::Native(_) = table {
        let mut unknown_names = UnknownNames::default();
        names.into_iter().try_for_each(|name| unknown_names.note(name, sink))?;
        unknown_names.warn(sink);
    }
    Ok(())
}

/// Reads a whole CSV file into `sink`. `start` is a copy of the first bytes of `stream`.
pub(in crate::dump) fn read_csv(
    stream: Stream<'_>,
    start: &[u8],
    sink: &mut Sink<'_, '_>,
) -> ReadResult<()> {
    let mut csv = Csv::open(stream, start, |names| {
        Some(names.iter().filter_map(Column::named).count())
            .filter(|known| *known >= MIN_HEADER_COLUMNS)
            .unwrap_or(0)
    })?;
    sink.position = Position::Line(csv.line);
    let (columns, mut places) = known_columns(csv.header.iter().enumerate())?;
    if csv.header.iter().any(|name| name.trim_ascii().eq_ignore_ascii_case(b"storage")) {
        return Err(
            "in CSV, storage goes in the columns `slot` and `value`, not in `storage`".into()
        );
    }
    let mut table = TableReader::recognise(columns, ValueType::Unknown, sink)?;
    check_names(&table, &csv.header, sink)?;
    places.retain(|(column, _)| table.uses(*column));
    let fields = header_columns(&table, csv.header.iter().enumerate());
    loop {
        let found = csv.next_row();
        sink.position = Position::Line(csv.line);
        if !found? {
            break;
        }
        let mut record = Record::default();
        for (column, place) in &places {
            record[*column] = Cell::of_csv(&csv.row[*place]);
        }
        match &mut table {
            TableReader::Blocks(blocks) => {
                let cells =
                    fields.iter().map(|(name, place)| (&name[..], Cell::of_csv(&csv.row[*place])));
                blocks.row(&record, cells, sink)?
            }
            table => table.row(&record, sink)?,
        }
    }
    sink.position = Position::Whole;
    table.finish(sink)
}

/// Classifies the Parquet type of a diff table's `to_value` column.
fn value_type(column: &ColumnInfo) -> ValueType {
    match column.physical {
        _ if column.is_decimal => ValueType::Decimal,
        _ if column.is_text => ValueType::Unknown,
        Type::INT32 | Type::INT64 => ValueType::Integer,
        Type::FIXED_LEN_BYTE_ARRAY => ValueType::Wide,
        Type::BYTE_ARRAY => ValueType::Bytes,
        _ => ValueType::Unknown,
    }
}

/// Finds the columns of raw bytes that really hold text, and has them read as text.
///
/// Some writers do not annotate their strings. A column is judged by its name, or by its first
/// non-null value: that is text if it starts with `0x` and is as long as an address or a word in
/// hex. `batches` begins with one batch of `rows` rows for each item of `places`.
fn find_unmarked_text(
    places: &[(Column, usize)],
    batches: &mut [ColumnBatch],
    rows: usize,
    has_code_diffs: bool,
) {
    use Column::*;
    let is_hex_of = |batch: &ColumnBatch, bytes: usize| match (0..rows)
        .map(|row| batch.cell(row))
        .find(|cell| !cell.is_null())
    {
        Some(Cell::Binary([b'0', b'x', digits @ ..])) => digits.len() == 2 * bytes,
        _ => false,
    };
    let mut named = places.iter().map(|(column, _)| *column).zip(&*batches);
    let has_text_address = named.any(|(column, batch)| column == Address && is_hex_of(batch, 20));
    for ((column, _), batch) in places.iter().zip(batches) {
        let is_text = match column {
            FromString | ToString => true,
            // Code can be any bytes, even ones that look like hex. So it is taken to be text if the
            // addresses are.
            Address | Code | BeforeCode => has_text_address,
            From | To if has_code_diffs => has_text_address,
            _ => is_hex_of(batch, 32),
        };
        if is_text {
            batch.take_as_text();
        }
    }
}

/// Reads one share of a Parquet file into `sink`.
///
/// Several threads can share a file. This call reads every `parts`-th row group, starting with the
/// one numbered `part`.
pub(in crate::dump) fn read_parquet(
    file: File,
    part: usize,
    parts: usize,
    sink: &mut Sink<'_, '_>,
) -> ReadResult<()> {
    let file = ParquetFile::open(file)?;
    if file.has_metadata(PARQUET_MARK) {
        return Err("this Parquet export is meant for other tools, and lacks what an index needs; export the native dump (a .jsonl or .csv file) instead".into());
    }
    let (flat, nested) = file.columns();
    if let Some(name) =
        nested.iter().find(|name| *name == "storage" || Column::named(name.as_bytes()).is_some())
    {
        return Err(format!(
            "its column `{name}` is nested or of a type that blockseek does not read"
        )
        .into());
    }
    // A data frame may have turned one of cryo's exact columns into floats and left the other
    // intact. The float column is treated as one of the lossy forms, so that the other is used.
    let is_lossy =
        |column: &ColumnInfo| column.is_float && column.name.to_lowercase().contains("value_");
    let names = flat.iter().map(|column| {
        (column.place, if is_lossy(column) { &b"to_value_f64"[..] } else { column.name.as_bytes() })
    });
    let (columns, mut places) = known_columns(names)?;
    // Xatu publishes some files without rows, and those may lack the table's columns too.
    if let Some((blocks, field)) = sink.name.xatu_blocks().zip(sink.name.field)
        && !Diffs::fits(columns)
        && file.groups().all(|(rows, _)| rows == 0)
    {
        sink.warn("it has neither rows nor diff columns; its blocks were taken as empty");
        sink.cover(Fields::from_iter([field]), Some(blocks), RangeEvidence::Stated);
        return Ok(());
    }
    let values =
        flat.iter().find(|column| Column::named(column.name.as_bytes()) == Some(Column::To));
    let mut table =
        TableReader::recognise(columns, values.map(value_type).unwrap_or_default(), sink)?;
    places.retain(|(column, _)| table.uses(*column));
    // An export is checked from its first line to its last, so a native dump cannot be shared: the
    // first task reads all of it. Other tasks also stop here if they have no row group.
    let (part, parts) = match table {
        TableReader::Native(_) if part > 0 => return Ok(()),
        TableReader::Native(_) => (0, 1),
        _ if part > 0 && part >= file.groups().count() => return Ok(()),
        _ => (part, parts),
    };
    let names = flat.iter().map(|column| &column.name).chain(&nested);
    check_names(&table, names.map(|name| name.as_bytes()), sink)?;
    let fields = header_columns(&table, flat.iter().map(|it| (it.place, it.name.as_bytes())));

    let mut rows_before = 0;
    for (group, (rows, bytes)) in file.groups().enumerate() {
        let mut row_number = rows_before;
        rows_before += rows;
        if group % parts != part {
            continue;
        }
        // The batches of the `Record`'s columns come first, and then those of the header fields.
        let mut batches = places
            .iter()
            .map(|(_, place)| place)
            .chain(fields.iter().map(|(_, place)| place))
            .map(|place| file.column(group, *place))
            .collect::<ReadResult<Vec<_>>>()?;
        while row_number < rows_before {
            sink.progress.check()?;
            let counts =
                batches.iter_mut().map(|batch| batch.advance()).collect::<ReadResult<Vec<_>>>()?;
            let count = counts
                .first()
                .filter(|count| **count > 0 && counts.iter().all(|other| other == *count));
            let count = *count.ok_or("the file is truncated or damaged: a column lacks rows")?;
            find_unmarked_text(&places, &mut batches, count, table.has_code_diffs());
            let mut record = Record::default();
            for row in 0..count {
                for ((column, _), batch) in places.iter().zip(&batches) {
                    record[*column] = batch.cell(row);
                }
                row_number += 1;
                sink.position = Position::Row(row_number);
                match &mut table {
                    TableReader::Blocks(blocks) => {
                        let cells = fields.iter().zip(&batches[places.len()..]);
                        let cells = cells.map(|((name, _), batch)| (&name[..], batch.cell(row)));
                        blocks.row(&record, cells, sink)?
                    }
                    table => table.row(&record, sink)?,
                }
            }
            sink.progress.add(bytes.saturating_mul(count as u64) / rows);
        }
    }
    sink.position = Position::Whole;
    table.finish(sink)
}
