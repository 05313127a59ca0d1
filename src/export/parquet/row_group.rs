//! Gathers rows into columns, and compresses those into a row group that any file of their table
//! can take.

use std::sync::Arc;

use alloy_primitives::{U256, hex};
use bytes::Bytes;
use parquet::basic::{Compression, Type, ZstdLevel};
use parquet::column::writer::{ColumnCloseResult, ColumnWriter, get_column_writer};
use parquet::data_type::ByteArray;
use parquet::errors::ParquetError;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::parser::parse_message_type;
use parquet::schema::types::SchemaDescriptor;

use crate::export::terms::PARQUET_MARK;

pub(super) const ROWS_PER_GROUP: usize = 1 << 16;
/// Only labels can make a column this large.
const LARGEST_COLUMN: usize = 32 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Number,
    Flag,
    /// Text that recurs, and that queries filter by. It gets a dictionary and statistics.
    Name,
    /// Text that seldom recurs, for which those would only cost time.
    Value,
}

/// The columns of a table, and how they are encoded.
pub(super) struct Schema {
    pub descriptor: SchemaDescriptor,
    pub properties: Arc<WriterProperties>,
}

impl Schema {
    pub fn new(columns: &[&[(&str, Kind)]]) -> Result<Self, ParquetError> {
        // Parquet allows a key without a value, but Spark cannot read a file that has one.
        let mark = KeyValue::new(PARQUET_MARK.into(), String::from("true"));
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            .set_key_value_metadata(Some(vec![mark]));
        let mut fields = String::new();
        for (name, kind) in columns.concat() {
            fields += &match kind {
                Kind::Number => format!("optional int64 {name} (INTEGER(64,false));"),
                Kind::Flag => format!("optional boolean {name};"),
                Kind::Name | Kind::Value => format!("optional binary {name} (STRING);"),
            };
            if kind == Kind::Value {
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

/// It uses the vectors that suit its kind.
#[derive(Default)]
struct Column {
    /// 1 for each row with a value, and 0 for a null.
    levels: Vec<i16>,
    numbers: Vec<i64>,
    flags: Vec<bool>,
    text: Vec<u8>,
    text_ends: Vec<usize>,
}

/// Takes the cells of one row after another, each row in the order of the schema.
pub(super) struct Rows<'s> {
    schema: &'s Schema,
    columns: Vec<Column>,
    next_column: usize,
}

/// A row group's compressed columns.
pub(super) struct RowGroup<'s> {
    pub schema: &'s Schema,
    pub rows: u64,
    pub columns: Vec<(Bytes, ColumnCloseResult)>,
}

impl<'s> Rows<'s> {
    pub fn new(schema: &'s Schema) -> Self {
        let columns = schema.descriptor.columns().iter().map(|it| Column::new(it.physical_type()));
        Self { schema, columns: columns.collect(), next_column: 0 }
    }

    pub fn len(&self) -> usize {
        self.columns[0].levels.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= ROWS_PER_GROUP
            || self.columns.iter().any(|it| it.text.len() >= LARGEST_COLUMN)
    }

    #[inline(always)]
    fn cell<T>(&mut self, value: Option<T>, put: impl FnOnce(&mut Column, T)) -> &mut Self {
        let column = &mut self.columns[self.next_column];
        column.levels.push(value.is_some().into());
        if let Some(value) = value {
            put(column, value);
        }
        self.next_column += 1;
        if self.next_column == self.columns.len() {
            self.next_column = 0;
        }
        self
    }

    #[inline]
    fn text_cell<T>(&mut self, value: Option<T>, put: impl FnOnce(&mut Vec<u8>, T)) -> &mut Self {
        self.cell(value, |column, value| {
            put(&mut column.text, value);
            column.text_ends.push(column.text.len());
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
        self.text_cell(number, |out, number| match u128::try_from(number) {
            Ok(small) => out.extend_from_slice(itoa::Buffer::new().format(small).as_bytes()),
            Err(_) => out.extend_from_slice(number.to_string().as_bytes()),
        })
    }

    pub fn compress(self) -> Result<RowGroup<'s>, ParquetError> {
        let (schema, rows) = (self.schema, self.len() as u64);
        let mut columns = Vec::new();
        for (column, descriptor) in self.columns.into_iter().zip(schema.descriptor.columns()) {
            let mut out = TrackedWrite::new(Vec::new());
            let pages = Box::new(SerializedPageWriter::new(&mut out));
            let mut writer =
                get_column_writer(descriptor.clone(), schema.properties.clone(), pages);
            column.write_to(&mut writer)?;
            let closed = writer.close()?;
            columns.push((out.into_inner()?.into(), closed));
        }
        Ok(RowGroup { schema, rows, columns })
    }
}

impl Column {
    /// It has room for a whole row group, since growing would copy it several times.
    fn new(kind: Type) -> Self {
        const HEX_WORD: usize = 66;
        let mut column = Self { levels: Vec::with_capacity(ROWS_PER_GROUP), ..Self::default() };
        match kind {
            Type::INT64 => column.numbers.reserve(ROWS_PER_GROUP),
            Type::BOOLEAN => column.flags.reserve(ROWS_PER_GROUP),
            _ => {
                column.text.reserve(ROWS_PER_GROUP * HEX_WORD);
                column.text_ends.reserve(ROWS_PER_GROUP);
            }
        }
        column
    }

    fn write_to(self, writer: &mut ColumnWriter<'_>) -> Result<usize, ParquetError> {
        let levels = Some(&self.levels[..]);
        match writer {
            ColumnWriter::Int64ColumnWriter(it) => it.write_batch(&self.numbers, levels, None),
            ColumnWriter::BoolColumnWriter(it) => it.write_batch(&self.flags, levels, None),
            ColumnWriter::ByteArrayColumnWriter(it) => {
                // The values are views of one buffer, made a few at a time to stay in the cache.
                let (text, mut start) = (Bytes::from(self.text), 0);
                let view = |end: usize| text.slice(std::mem::replace(&mut start, end)..end);
                let mut views = self.text_ends.into_iter().map(view).map(ByteArray::from);
                let mut values = Vec::new();
                self.levels.chunks(1024).try_fold(0, |written, levels| {
                    values.clear();
                    values.extend(views.by_ref().take(levels.iter().filter(|it| **it > 0).count()));
                    Ok(written + it.write_batch(&values, Some(levels), None)?)
                })
            }
            _ => Err(ParquetError::General("a column has a type that is never exported".into())),
        }
    }
}
