//! Compresses rows into a Parquet row group in memory.
//!
//! The result is not tied to a file, so worker threads can build groups independently, and the
//! writing thread only has to append their bytes. Callers add cells row by row, and this module
//! collects them into the batches of single columns that Parquet's writers take.

use std::sync::Arc;

use alloy_primitives::{U256, hex};
use bytes::Bytes;
use parquet::basic::{Compression, ZstdLevel};
use parquet::column::writer::{ColumnCloseResult, ColumnWriter, get_column_writer};
use parquet::data_type::ByteArray;
use parquet::errors::ParquetError;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::parser::parse_message_type;
use parquet::schema::types::SchemaDescriptor;

use super::io;
use crate::Result;
use crate::export::terms::PARQUET_MARK;
use crate::export::text::with_decimal;

/// The most rows in a row group. Larger groups have less overhead in the file, but each thread
/// holds whole groups in memory.
pub(super) const ROWS_PER_GROUP: usize = 1 << 16;
/// Rows are handed to the columns' writers this many at a time, while they are still in the
/// processor's cache.
const ROWS_PER_BATCH: usize = 1024;

/// The type and the encoding of a column. Every column may have nulls.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ColumnKind {
    Number,
    Flag,
    /// Text that recurs, and that queries filter by. It gets a dictionary and statistics.
    RepeatedText,
    /// Text that seldom recurs. A dictionary and statistics would only cost time, so it gets
    /// neither.
    UniqueText,
}

/// The columns of a table, and how they are encoded.
pub(super) struct TableSchema {
    pub descriptor: SchemaDescriptor,
    pub properties: Arc<WriterProperties>,
}

impl TableSchema {
    pub fn new(columns: &[&[(&str, ColumnKind)]]) -> Result<Self, ParquetError> {
        // Parquet allows a key without a value, but Spark cannot read a file that has one.
        let mark = KeyValue::new(PARQUET_MARK.into(), String::from("true"));
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            .set_key_value_metadata(Some(vec![mark]));
        let mut fields = String::new();
        for (name, kind) in columns.concat() {
            fields += &match kind {
                ColumnKind::Number => format!("optional int64 {name} (INTEGER(64,false));"),
                ColumnKind::Flag => format!("optional boolean {name};"),
                ColumnKind::RepeatedText | ColumnKind::UniqueText => {
                    format!("optional binary {name} (STRING);")
                }
            };
            if kind == ColumnKind::UniqueText {
                properties = properties
                    .set_column_dictionary_enabled(name.into(), false)
                    .set_column_statistics_enabled(name.into(), EnabledStatistics::None);
            }
        }
        let message = parse_message_type(&format!("message blockseek {{ {fields} }}"))?;
        let descriptor = SchemaDescriptor::new(Arc::new(message));
        Ok(Self { descriptor, properties: Arc::new(properties.build()) })
    }
}

/// The current batch of one column. Besides `levels`, it uses only the vectors for its type.
#[derive(Default)]
struct Column {
    /// Parquet's definition levels: 1 for each row with a value, and 0 for a null.
    levels: Vec<i16>,
    numbers: Vec<i64>,
    flags: Vec<bool>,
    /// The text values, concatenated.
    text: Vec<u8>,
    text_lens: Vec<usize>,
}

/// A row group's compressed columns.
pub(super) struct RowGroup<'s> {
    pub schema: &'s TableSchema,
    pub rows: u64,
    pub columns: Vec<(Bytes, ColumnCloseResult)>,
}

impl<'s> RowGroup<'s> {
    /// Builds a group from the rows that `fill` adds.
    pub fn of(
        schema: &'s TableSchema,
        fill: impl FnOnce(&mut RowGroupWriter<'_>) -> Result<()>,
    ) -> Result<Self> {
        let descriptors = schema.descriptor.columns();
        let mut outputs = Vec::from_iter(descriptors.iter().map(|_| TrackedWrite::new(Vec::new())));
        let mut rows =
            RowGroupWriter { columns: Vec::new(), writers: Vec::new(), next_column: 0, count: 0 };
        for (descriptor, output) in descriptors.iter().zip(&mut outputs) {
            let (pages, properties) =
                (SerializedPageWriter::new(output), schema.properties.clone());
            rows.writers.push(get_column_writer(descriptor.clone(), properties, Box::new(pages)));
            rows.columns.push(Column::default());
        }
        fill(&mut rows)?;
        let (count, closed) = (rows.count, rows.close()?);
        let columns = outputs.into_iter().zip(closed);
        let columns = columns.map(|(output, closed)| Ok((output.into_inner()?.into(), closed)));
        Ok(Self { schema, rows: count as u64, columns: io(columns.collect())? })
    }
}

/// Collects the rows of a group. Add a cell for every column, in the order of the schema, and then
/// call [`end_row`](Self::end_row). `None` is a null.
pub(super) struct RowGroupWriter<'w> {
    columns: Vec<Column>,
    writers: Vec<ColumnWriter<'w>>,
    next_column: usize,
    count: usize,
}

impl RowGroupWriter<'_> {
    #[inline]
    pub fn end_row(&mut self) -> Result<()> {
        (self.next_column, self.count) = (0, self.count + 1);
        if self.count.is_multiple_of(ROWS_PER_BATCH) { self.write_batch() } else { Ok(()) }
    }

    fn close(mut self) -> Result<Vec<ColumnCloseResult>> {
        self.write_batch()?;
        io(self.writers.into_iter().map(ColumnWriter::close).collect())
    }

    fn write_batch(&mut self) -> Result<()> {
        let mut columns = self.columns.iter_mut().zip(&mut self.writers);
        io(columns.try_for_each(|(column, writer)| column.drain_to(writer)))
    }

    #[inline(always)]
    fn cell<T>(&mut self, value: Option<T>, put: impl FnOnce(&mut Column, T)) -> &mut Self {
        let column = &mut self.columns[self.next_column];
        column.levels.push(value.is_some().into());
        if let Some(value) = value {
            put(column, value);
        }
        self.next_column += 1;
        self
    }

    #[inline]
    fn text_cell<T>(&mut self, value: Option<T>, put: impl FnOnce(&mut Vec<u8>, T)) -> &mut Self {
        self.cell(value, |column, value| {
            let start = column.text.len();
            put(&mut column.text, value);
            column.text_lens.push(column.text.len() - start);
        })
    }

    #[inline]
    pub fn number(&mut self, number: Option<u64>) -> &mut Self {
        self.cell(number, |column, number| column.numbers.push(number.cast_signed()))
    }

    #[inline]
    pub fn flag(&mut self, flag: Option<bool>) -> &mut Self {
        self.cell(flag, |column, flag| column.flags.push(flag))
    }

    #[inline]
    pub fn text(&mut self, text: Option<&str>) -> &mut Self {
        self.text_cell(text, |out, text| out.extend_from_slice(text.as_bytes()))
    }

    #[inline]
    pub fn hex<const N: usize>(&mut self, bytes: Option<&[u8; N]>) -> &mut Self {
        self.text_cell(bytes, |out, bytes| {
            out.extend_from_slice(hex::Buffer::<N, true>::new().format(bytes).as_bytes());
        })
    }

    #[inline]
    pub fn decimal(&mut self, number: Option<U256>) -> &mut Self {
        self.text_cell(number, |out, number| {
            with_decimal(number, |text| out.extend_from_slice(text.as_bytes()));
        })
    }
}

impl Column {
    /// Writes the batch, and empties it.
    fn drain_to(&mut self, writer: &mut ColumnWriter<'_>) -> Result<(), ParquetError> {
        let levels = Some(&self.levels[..]);
        match writer {
            ColumnWriter::Int64ColumnWriter(it) => it.write_batch(&self.numbers, levels, None)?,
            ColumnWriter::BoolColumnWriter(it) => it.write_batch(&self.flags, levels, None)?,
            ColumnWriter::ByteArrayColumnWriter(it) => {
                // The values are views of one buffer, to avoid copies. The writer's dictionary may
                // keep them, so the next batch needs a new buffer.
                let next = Vec::with_capacity(self.text.len());
                let mut text = Bytes::from(std::mem::replace(&mut self.text, next));
                let values =
                    self.text_lens.drain(..).map(|len| ByteArray::from(text.split_to(len)));
                it.write_batch(&Vec::from_iter(values), levels, None)?
            }
            _ => return Err(ParquetError::General("no column of this type is exported".into())),
        };
        self.levels.clear();
        self.numbers.clear();
        self.flags.clear();
        Ok(())
    }
}
