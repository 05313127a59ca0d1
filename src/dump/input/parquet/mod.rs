//! Reads chosen columns of a Parquet file as `Cell`s, whatever types its writer gave them.
//!
//! cryo and Xatu write Parquet, and their files often pass through DuckDB, Polars or pandas, which
//! change the columns' types. This module hides those differences from `dump::table`, which asks
//! for one `ColumnBatch` for each column and row group that it needs. Nested columns and the INT96
//! type are not read.
//!
//! The `parquet` crate does the decoding. It trusts the sizes that a file states, so each page is
//! checked before the crate allocates for it. A page goes through these modules:
//!
//! - `page_headers` reads the page's header without its body.
//! - `pages` checks the stated sizes against limits, and then lets the crate decompress the page.
//! - `lengths` checks the value lengths in a page that uses a delta encoding.
//! - `spans` is a fast path that reads byte arrays in place in the decompressed page.
//!
//! The terms are Parquet's. A file is split by rows into *row groups*. One column of one row group
//! is a *column chunk*, which is stored as *pages*. A page of a nullable column begins with
//! *definition levels*, one for each row, where 0 means null. Only values that are not null are
//! stored after them.

mod lengths;
mod page_headers;
mod pages;
mod spans;

use std::fs::File;
use std::sync::Arc;

use parquet::basic::{ConvertedType, Encoding, LogicalType, Type};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::{self as types, ByteArray, DataType, FixedLenByteArray};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;

use self::pages::{CheckedPages, OverLimit};
use self::spans::Spans;
use crate::dump::cell::{Cell, MAX_CELL};
use crate::dump::{ReadError, ReadResult};

/// The most rows that are decoded at a time. They are few enough to stay in the CPU's cache.
const BATCH: usize = 1024;
/// The target size of one column's batch. A batch keeps alive the pages that its values point into,
/// so a row group with long values is decoded in smaller batches.
const BATCH_BYTES: usize = 16 << 20;
/// 2^24. Beyond it, a 32-bit float can no longer hold every whole number.
const EXACT_F32_LIMIT: f32 = 16_777_216.0;

impl From<ParquetError> for ReadError {
    fn from(error: ParquetError) -> Self {
        match error {
            ParquetError::External(cause) if cause.is::<OverLimit>() => cause.to_string(),
            _ => format!("the file is truncated or damaged ({error})"),
        }
        .into()
    }
}

/// How to interpret a column's physical values, according to the type annotation in the schema.
#[derive(Clone, Copy, PartialEq)]
enum Annotation {
    /// No annotation that matters here: a signed integer, a float or raw bytes.
    Plain,
    Unsigned,
    Text,
    /// A decimal with this scale, which is the number of digits after the point.
    Decimal(i32),
}

impl Annotation {
    fn of(column: &ColumnDescriptor) -> Self {
        use ConvertedType::*;
        match (column.converted_type(), column.logical_type_ref()) {
            (UINT_8 | UINT_16 | UINT_32 | UINT_64, _) => Self::Unsigned,
            (UTF8 | ENUM | JSON, _) | (_, Some(LogicalType::String)) => Self::Text,
            (DECIMAL, _) => Self::Decimal(column.type_scale()),
            _ => Self::Plain,
        }
    }

    /// Converts a stored integer. A decimal is divided by its scale, and becomes a float if it is
    /// not a whole number. `Cell` rejects a float wherever that could lose exactness.
    #[inline]
    fn integer(self, number: i128) -> Cell<'static> {
        let Self::Decimal(scale @ 1..) = self else { return Cell::Int(number) };
        match 10i128.checked_pow(scale as u32) {
            Some(unit) if number % unit == 0 => Cell::Int(number / unit),
            _ => Cell::Float(number as f64 / 10f64.powi(scale)),
        }
    }

    #[inline(always)]
    fn bytes(self, bytes: &[u8]) -> Cell<'_> {
        match self {
            Self::Text => Cell::Text(bytes),
            Self::Decimal(scale) => Self::decimal(scale, bytes),
            _ => Cell::Binary(bytes),
        }
    }

    /// Converts a decimal that is stored as big-endian two's complement bytes.
    ///
    /// No valid cell is negative, so every negative number becomes -1, to be rejected later. A
    /// number too large for `i128` is passed on as bytes if the scale is zero. Otherwise it becomes
    /// infinity, which is rejected too.
    #[inline(never)]
    fn decimal(scale: i32, bytes: &[u8]) -> Cell<'_> {
        if bytes.first().is_some_and(|high| *high >= 0x80) {
            return Cell::Int(-1);
        }
        let digits = &bytes[bytes.iter().take_while(|byte| **byte == 0).count()..];
        let number = digits.iter().try_fold(0i128, |number, byte| {
            number.checked_mul(256).map(|high| high + i128::from(*byte))
        });
        number.map_or(
            if scale == 0 { Cell::Binary(digits) } else { Cell::Float(f64::INFINITY) },
            |number| Self::Decimal(scale).integer(number),
        )
    }
}

/// The reader of a column chunk and the current batch of its non-null values, by physical type.
enum Values {
    Bool(ColumnReaderImpl<types::BoolType>, Vec<bool>),
    Int32(ColumnReaderImpl<types::Int32Type>, Vec<i32>),
    Int64(ColumnReaderImpl<types::Int64Type>, Vec<i64>),
    Float(ColumnReaderImpl<types::FloatType>, Vec<f32>),
    Double(ColumnReaderImpl<types::DoubleType>, Vec<f64>),
    /// Byte arrays in an encoding that the `spans` module does not support.
    Bytes(ColumnReaderImpl<types::ByteArrayType>, Vec<ByteArray>),
    /// Byte arrays that are read in place. Each integer locates a value in the pages of `Spans`.
    Spans(ColumnReaderImpl<types::Int64Type>, Vec<i64>, Spans),
    Fixed(ColumnReaderImpl<types::FixedLenByteArrayType>, Vec<FixedLenByteArray>),
}

impl Values {
    fn new(pages: CheckedPages, chunk: &ColumnChunkMetaData) -> ReadResult<Self> {
        if spans::fits(chunk) {
            let (reader, spans) = Spans::new(pages, chunk.column_descr())?;
            return Ok(Self::Spans(reader, Vec::new(), spans));
        }
        Ok(match get_column_reader(chunk.column_descr_ptr(), Box::new(pages)) {
            ColumnReader::BoolColumnReader(reader) => Self::Bool(reader, Vec::new()),
            ColumnReader::Int32ColumnReader(reader) => Self::Int32(reader, Vec::new()),
            ColumnReader::Int64ColumnReader(reader) => Self::Int64(reader, Vec::new()),
            ColumnReader::FloatColumnReader(reader) => Self::Float(reader, Vec::new()),
            ColumnReader::DoubleColumnReader(reader) => Self::Double(reader, Vec::new()),
            ColumnReader::ByteArrayColumnReader(reader) => Self::Bytes(reader, Vec::new()),
            ColumnReader::FixedLenByteArrayColumnReader(reader) => Self::Fixed(reader, Vec::new()),
            ColumnReader::Int96ColumnReader(_) => return Err("a column has the type INT96".into()),
        })
    }
}

/// A reader of one column of one row group, which holds one batch of decoded rows at a time.
pub(in crate::dump) struct ColumnBatch {
    values: Values,
    annotation: Annotation,
    /// The definition level of each row in the batch, if the column is nullable. 0 means null.
    levels: Vec<i16>,
    /// For each row, the index of its value in `values`, or `usize::MAX` for a null. It is empty if
    /// the batch has no nulls, since row and index are then the same.
    places: Vec<usize>,
    /// How many rows to decode for each batch.
    rows: usize,
}

/// How many values ahead a dictionary entry is prefetched into the CPU's cache.
const PREFETCH_DISTANCE: usize = 8;

/// How many rows to decode at a time. The widest column decides for the whole row group, so that
/// the batches of all its columns cover the same rows.
fn batch_rows(group: &RowGroupMetaData) -> usize {
    let rows = group.num_rows().max(1);
    let widths = group.columns().iter().map(|chunk| {
        // `DELTA_BYTE_ARRAY` stores only the suffix in which a value differs from the one before,
        // so the average says nothing: each value may be as long as the whole chunk. That worst
        // case is rare enough that such a batch is allowed eight times `BATCH_BYTES`.
        match chunk.encodings_mask().is_set(Encoding::DELTA_BYTE_ARRAY) {
            true => chunk.uncompressed_size().min(MAX_CELL as i64) / 8,
            false => chunk.uncompressed_size() / rows,
        }
    });
    (BATCH_BYTES / widths.max().unwrap_or(0).max(1) as usize).clamp(1, BATCH)
}

impl ColumnBatch {
    /// Replaces the batch with the next rows. Returns how many there are, or 0 at the end.
    pub fn advance(&mut self) -> ReadResult<usize> {
        /// Returns the numbers of rows, of non-null values and of levels that were read.
        fn read<T: DataType>(
            reader: &mut ColumnReaderImpl<T>,
            values: &mut Vec<T::T>,
            levels: &mut Vec<i16>,
            rows: usize,
        ) -> ReadResult<(usize, usize, usize)> {
            values.clear();
            levels.clear();
            Ok(reader.read_records(rows, Some(levels), None, values)?)
        }
        let levels = &mut self.levels;
        let (rows, values, _) = match &mut self.values {
            Values::Bool(reader, values) => read(reader, values, levels, self.rows),
            Values::Int32(reader, values) => read(reader, values, levels, self.rows),
            Values::Int64(reader, values) => read(reader, values, levels, self.rows),
            Values::Float(reader, values) => read(reader, values, levels, self.rows),
            Values::Double(reader, values) => read(reader, values, levels, self.rows),
            Values::Bytes(reader, values) => read(reader, values, levels, self.rows),
            Values::Spans(reader, places, spans) => {
                read(reader, places, levels, self.rows).inspect(|_| spans.receive_pages())
            }
            Values::Fixed(reader, values) => read(reader, values, levels, self.rows),
        }?;
        self.places.clear();
        if values < rows {
            let mut places = 0..;
            self.places.extend(
                self.levels.iter().map(|level| {
                    if *level > 0 { places.next() } else { None }.unwrap_or(usize::MAX)
                }),
            );
        }
        Ok(rows)
    }

    /// Treats a column of raw bytes as text from here on. Not every writer annotates text as such.
    pub fn take_as_text(&mut self) {
        if self.annotation == Annotation::Plain {
            self.annotation = Annotation::Text;
        }
    }

    /// The value in the given row of the current batch.
    ///
    /// This is always inlined. Otherwise the call would return the cell through memory, and the
    /// caller would stall when it copied what had only just been stored.
    #[inline(always)]
    pub fn cell(&self, row: usize) -> Cell<'_> {
        let (place, annotation) = (self.places.get(row).copied().unwrap_or(row), self.annotation);
        let is_unsigned = annotation == Annotation::Unsigned;
        let cell = match &self.values {
            Values::Bool(_, values) => values.get(place).map(|flag| Cell::Int((*flag).into())),
            Values::Int32(_, values) => values.get(place).map(|number| {
                annotation.integer(if is_unsigned {
                    number.cast_unsigned().into()
                } else {
                    (*number).into()
                })
            }),
            Values::Int64(_, values) => values.get(place).map(|number| {
                annotation.integer(if is_unsigned {
                    number.cast_unsigned().into()
                } else {
                    (*number).into()
                })
            }),
            // From 2^24 on, a 32-bit float may have been rounded. Such a value becomes infinity, so
            // that it is rejected and not taken for an exact 64-bit float.
            Values::Float(_, values) => values.get(place).map(|number| {
                Cell::Float(if *number < EXACT_F32_LIMIT {
                    (*number).into()
                } else {
                    f64::INFINITY
                })
            }),
            Values::Double(_, values) => values.get(place).map(|number| Cell::Float(*number)),
            Values::Bytes(_, values) => {
                values.get(place).map(|bytes| annotation.bytes(bytes.data()))
            }
            Values::Spans(_, places, spans) => {
                places
                    .get(place.wrapping_add(PREFETCH_DISTANCE))
                    .into_iter()
                    .for_each(|later| spans.prefetch(*later));
                places
                    .get(place)
                    .and_then(|place| spans.value(*place))
                    .map(|it| annotation.bytes(it))
            }
            Values::Fixed(_, values) => {
                values.get(place).map(|bytes| annotation.bytes(bytes.data()))
            }
        };
        cell.unwrap_or_default()
    }
}

/// Describes a column that can be read: one that is neither nested, repeated nor INT96.
pub(in crate::dump) struct ColumnInfo {
    /// The column's index in the schema, to pass to `ParquetFile::column`.
    pub place: usize,
    pub name: String,
    pub physical: Type,
    pub is_text: bool,
    pub is_float: bool,
    pub is_decimal: bool,
}

/// An open Parquet file: the crate's reader, and a second handle with which pages are checked.
pub(in crate::dump) struct ParquetFile(SerializedFileReader<File>, Arc<File>);

impl ParquetFile {
    pub fn open(file: File) -> ReadResult<Self> {
        Ok(Self(SerializedFileReader::new(file.try_clone()?)?, Arc::new(file)))
    }

    /// Whether the key-value metadata in the file's footer has this key.
    pub fn has_metadata(&self, key: &str) -> bool {
        self.0
            .metadata()
            .file_metadata()
            .key_value_metadata()
            .is_some_and(|pairs| pairs.iter().any(|pair| pair.key == key))
    }

    /// Returns the columns that can be read, and the top-level names of those that cannot.
    pub fn columns(&self) -> (Vec<ColumnInfo>, Vec<String>) {
        let (mut flat, mut nested) = (Vec::new(), Vec::new());
        for (place, column) in
            self.0.metadata().file_metadata().schema_descr().columns().iter().enumerate()
        {
            let (annotation, physical) = (Annotation::of(column), column.physical_type());
            match column.path().parts() {
                [name] if column.max_rep_level() == 0 && physical != Type::INT96 => {
                    flat.push(ColumnInfo {
                        place,
                        name: name.clone(),
                        physical,
                        is_text: annotation == Annotation::Text,
                        is_float: matches!(physical, Type::FLOAT | Type::DOUBLE),
                        is_decimal: matches!(annotation, Annotation::Decimal(_)),
                    })
                }
                path => nested.extend(path.first().cloned()),
            }
        }
        (flat, nested)
    }

    /// The number of rows and the compressed size in bytes of each row group.
    pub fn groups(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0
            .metadata()
            .row_groups()
            .iter()
            .map(|group| (group.num_rows().max(0) as u64, group.compressed_size().max(0) as u64))
    }

    /// Opens the column with the index `place` in a row group. Call `advance` for its first batch.
    pub fn column(&self, group: usize, place: usize) -> ReadResult<ColumnBatch> {
        let group = self.0.get_row_group(group)?;
        let chunk = group.metadata().column(place);
        let pages = CheckedPages::new(group.get_column_page_reader(place)?, &self.1, chunk)?;
        let values = Values::new(pages, chunk)?;
        let (annotation, rows) =
            (Annotation::of(chunk.column_descr()), batch_rows(group.metadata()));
        Ok(ColumnBatch { values, annotation, levels: Vec::new(), places: Vec::new(), rows })
    }
}
