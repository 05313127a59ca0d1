//! Builds the Arrow tables that methods return.
//!
//! A method collects its rows, and then names each column with a function that reads it from a row.
//! The column types are ones that pandas, Polars and DuckDB all take without losing digits. An
//! unknown value is a null.

use std::sync::Arc;

use alloy_primitives::{I256, hex};
use arrow_array::builder::{ListBuilder, StringBuilder};
use arrow_array::types::Date32Type;
use arrow_array::{
    ArrayRef, BooleanArray, Date32Array, Decimal128Array, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray, UInt64Array,
};
use arrow_cast::parse::Parser;
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use blockseek::{Account, Address, B256, Op, SlotValue, U256};
use pyo3::prelude::*;
use pyo3_arrow::PyTable;
use rayon::prelude::*;

use crate::error::{Failure, Outcome};
use crate::job::Job;

const BATCH_ROWS: usize = 1 << 16;
/// The digits of a decimal column. Polars and DuckDB have no wider decimal type.
const DIGITS: u8 = 38;

/// A whole number, of either sign.
#[derive(Clone, Copy)]
pub enum Amount {
    Unsigned(U256),
    Signed(I256),
}

impl Amount {
    fn decimal(self) -> Option<i128> {
        let number: i128 = match self {
            Self::Unsigned(number) => number.try_into().ok()?,
            Self::Signed(number) => number.try_into().ok()?,
        };
        (number.unsigned_abs() < 10_u128.pow(DIGITS.into())).then_some(number)
    }

    fn text(self) -> String {
        match self {
            Self::Unsigned(number) => number.to_string(),
            Self::Signed(number) => number.to_string(),
        }
    }
}

pub struct Table(SchemaRef, Vec<RecordBatch>);

impl<'py> IntoPyObject<'py> for Table {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let class = py.import("blockseek.table")?.getattr("Table")?;
        class.call1((PyTable::try_new(self.1, self.0)?,))
    }
}

type Build<'r, R> = Box<dyn Fn(&[R]) -> ArrayRef + Sync + 'r>;

/// Reads one value of a row, or `None` for a null.
pub trait Reader<'r, R, T>: Fn(&R) -> Option<T> + Copy + Sync + 'r {}
impl<'r, R, T, F: Fn(&R) -> Option<T> + Copy + Sync + 'r> Reader<'r, R, T> for F {}

#[must_use]
pub struct Columns<'r, R> {
    job: &'r Job,
    rows: &'r [R],
    columns: Vec<(String, Build<'r, R>)>,
}

impl<'r, R: Sync> Columns<'r, R> {
    pub fn of(rows: &'r [R], job: &'r Job) -> Self {
        Self { job, rows, columns: Vec::new() }
    }

    fn with(mut self, name: &str, build: impl Fn(&[R]) -> ArrayRef + Sync + 'r) -> Self {
        self.columns.push((name.into(), Box::new(build)));
        self
    }

    /// A column of whole numbers. They are signed, so that subtracting them does not wrap around.
    pub fn number(self, name: &str, read: impl Reader<'r, R, u64>) -> Self {
        let read = move |row: &R| i64::try_from(read(row)?).ok();
        self.with(name, move |rows| Arc::new(Int64Array::from_iter(rows.iter().map(read))))
    }

    pub fn flag(self, name: &str, read: impl Reader<'r, R, bool>) -> Self {
        self.with(name, move |rows| Arc::new(BooleanArray::from_iter(rows.iter().map(read))))
    }

    pub fn text<T: AsRef<str>>(self, name: &str, read: impl Reader<'r, R, T>) -> Self {
        self.with(name, move |rows| Arc::new(StringArray::from_iter(rows.iter().map(read))))
    }

    fn hex<const N: usize>(self, name: &str, read: impl Reader<'r, R, [u8; N]>) -> Self {
        self.with(name, move |rows| {
            let mut texts = StringBuilder::with_capacity(rows.len(), rows.len() * (2 + 2 * N));
            let mut buffer = hex::Buffer::<N, true>::new();
            rows.iter().for_each(|row| texts.append_option(read(row).map(|it| buffer.format(&it))));
            Arc::new(texts.finish())
        })
    }

    pub fn address(self, name: &str, read: impl Reader<'r, R, Address>) -> Self {
        self.hex(name, move |row: &R| Some(read(row)?.0.0))
    }

    pub fn word(self, name: &str, read: impl Reader<'r, R, B256>) -> Self {
        self.hex(name, move |row: &R| Some(read(row)?.0))
    }

    pub fn op(self, read: impl Reader<'r, R, Op>) -> Self {
        self.text("op", move |row: &R| Some(read(row)?.to_string()))
    }

    /// The `time` column. It is in UTC but has no zone, because DuckDB would show a zoned time as
    /// local time, and would need pytz for that.
    pub fn time(self, read: impl Reader<'r, R, u64>) -> Self {
        let read = move |row: &R| i64::try_from(read(row)?).ok()?.checked_mul(1_000_000);
        self.with("time", move |rows| {
            Arc::new(TimestampMicrosecondArray::from_iter(rows.iter().map(read)))
        })
    }

    /// From text such as `2024-01-31`.
    pub fn date(self, read: impl Reader<'r, R, String>) -> Self {
        let read = move |row: &R| Date32Type::parse(&read(row)?);
        self.with("date", move |rows| Arc::new(Date32Array::from_iter(rows.iter().map(read))))
    }

    /// A column of exact amounts. It has decimals, or text if any value has too many digits for
    /// those.
    pub fn amount(self, name: &str, read: impl Reader<'r, R, Amount>) -> Self {
        if self.rows.par_iter().any(|row| read(row).is_some_and(|it| it.decimal().is_none())) {
            self.job.remark([format!("`{name}` is text, since a value has over {DIGITS} digits")]);
            return self.text(name, move |row: &R| Some(read(row)?.text()));
        }
        self.with(name, move |rows| {
            let decimals = Decimal128Array::from_iter(rows.iter().map(|row| read(row)?.decimal()));
            Arc::new(decimals.with_data_type(DataType::Decimal128(DIGITS, 0)))
        })
    }

    pub fn uncertain<I: IntoIterator<Item = &'static str>>(
        self,
        prefix: &str,
        read: impl Reader<'r, R, I>,
    ) -> Self {
        self.with(&format!("{prefix}uncertain"), move |rows| {
            let mut lists = ListBuilder::with_capacity(StringBuilder::new(), rows.len());
            rows.iter()
                .for_each(|row| lists.append_option(read(row).map(|it| it.into_iter().map(Some))));
            Arc::new(lists.finish())
        })
    }

    /// The columns of `blockseek get`.
    pub fn account(self, prefix: &str, of: impl Reader<'r, R, Account>) -> Self {
        let name = |name: &str| format!("{prefix}{name}");
        self.flag(&name("exists"), move |row: &R| of(row)?.exists)
            .amount(&name("balance"), move |row: &R| of(row)?.balance.map(Amount::Unsigned))
            .with(&name("nonce"), move |rows| {
                Arc::new(UInt64Array::from_iter(rows.iter().map(|row| of(row)?.nonce)))
            })
            .word(&name("code_hash"), move |row: &R| of(row)?.code_hash)
            .uncertain(prefix, move |row: &R| Some(of(row)?.uncertain.iter().map(|it| it.name())))
    }

    /// The columns of `blockseek get --slot`.
    pub fn slot_value(self, prefix: &str, of: impl Reader<'r, R, SlotValue>) -> Self {
        self.word(&format!("{prefix}value"), move |row: &R| of(row)?.value)
            .uncertain(prefix, move |row: &R| Some(of(row)?.uncertain.then_some("value")))
    }

    pub fn finish(self) -> Outcome<Table> {
        self.finish_in_batches_of(BATCH_ROWS)
    }

    /// A batch's text must stay under 2 GiB, so rows that may be long take smaller ones.
    pub fn finish_in_batches_of(self, rows: usize) -> Outcome<Table> {
        let field = |(name, build): &(String, Build<'r, R>)| {
            Field::new(name, build(&[]).data_type().clone(), true)
        };
        let schema = Arc::new(Schema::new(Vec::from_iter(self.columns.iter().map(field))));
        let batch = |rows: &[R]| {
            self.job.check_cancelled()?;
            let arrays = self.columns.iter().map(|(_, build)| build(rows)).collect();
            RecordBatch::try_new(schema.clone(), arrays).map_err(Failure::other)
        };
        let batches = self.rows.par_chunks(rows).map(batch).collect::<Outcome<_>>()?;
        Ok(Table(schema, batches))
    }
}
