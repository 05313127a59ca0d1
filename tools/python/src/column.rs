//! An argument that has a value for each row of a join.
//!
//! It can be any iterable, an Arrow column from pandas, Polars or DuckDB, or a single value that is
//! repeated for every row. Arrow data is read in place, on all cores.

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type, UInt64Type};
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PyString};
use pyo3_arrow::input::AnyArray;
use rayon::prelude::*;

use crate::cell::{Argument, Cell};
use crate::error::{Failure, Outcome};
use crate::job::Job;

/// A list is read while the GIL is held, so Ctrl-C is checked for after this many rows.
const ROWS_UNWATCHED: usize = 1 << 16;

pub enum Column {
    One(Argument),
    List(Vec<Argument>),
    Arrow(Vec<ArrayRef>),
}

impl<'py> FromPyObject<'_, 'py> for Column {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let py = object.py();
        let is_arrow = object.hasattr(intern!(py, "__arrow_c_stream__"))?
            || object.hasattr(intern!(py, "__arrow_c_array__"))?;
        let as_arrow =
            || -> PyResult<_> { Ok(object.extract::<AnyArray>()?.into_chunked_array()?) };
        // pandas cannot convert a column to Arrow without pyarrow, or if its numbers have more than
        // 64 bits. Such a column is then iterated like a list.
        let (arrow, items) = (is_arrow.then(as_arrow), object.try_iter());
        let is_one = object.is_instance_of::<PyString>()
            || object.is_instance_of::<PyBytes>()
            || object.is_instance_of::<PyByteArray>();
        match (arrow, items) {
            (Some(Ok(chunks)), _) => Ok(Self::Arrow(chunks.into_inner().0)),
            (_, Ok(items)) if !is_one => {
                let cell = |(row, item): (usize, PyResult<Bound<'py, PyAny>>)| {
                    if row.is_multiple_of(ROWS_UNWATCHED) {
                        py.check_signals()?;
                    }
                    let item = item?;
                    item.extract().map_err(|wrong: PyErr| {
                        PyErr::from_type(
                            wrong.get_type(py),
                            format!("row {row}: {}", wrong.value(py)),
                        )
                    })
                };
                items.enumerate().map(cell).collect::<PyResult<_>>().map(Self::List)
            }
            (Some(Err(error)), _) => Err(error),
            _ => object.extract().map(Self::One),
        }
    }
}

/// Casts an array to one of the few types that [`cell`] reads. A date or a time becomes text.
fn simplified(array: &ArrayRef) -> Outcome<ArrayRef> {
    let wanted = match array.data_type() {
        DataType::Struct(fields) if fields.len() == 1 => {
            return simplified(array.as_struct().column(0));
        }
        DataType::Struct(_) => return Err(Failure::argument("expected one column, not a table")),
        DataType::Dictionary(_, values) => {
            return simplified(&arrow_cast::cast(array, values).map_err(Failure::argument)?);
        }
        kind if kind.is_unsigned_integer() => DataType::UInt64,
        kind if kind.is_signed_integer() => DataType::Int64,
        kind if kind.is_floating() => DataType::Float64,
        DataType::Binary
        | DataType::LargeBinary
        | DataType::BinaryView
        | DataType::FixedSizeBinary(_) => DataType::LargeBinary,
        _ => DataType::LargeUtf8,
    };
    arrow_cast::cast(array, &wanted).map_err(Failure::argument)
}

fn cell(array: &dyn Array, row: usize) -> Cell<'_> {
    match array.data_type() {
        _ if array.is_null(row) => Cell::Null,
        DataType::UInt64 => Cell::Number(array.as_primitive::<UInt64Type>().value(row)),
        DataType::Int64 => {
            let number = array.as_primitive::<Int64Type>().value(row);
            number.try_into().map_or_else(|_| Cell::Digits(number.to_string()), Cell::Number)
        }
        DataType::Float64 => Cell::of_float(array.as_primitive::<Float64Type>().value(row)),
        DataType::LargeBinary => Cell::Bytes(array.as_binary::<i64>().value(row).into()),
        _ => Cell::Text(array.as_string::<i64>().value(row).into()),
    }
}

impl Column {
    fn len(&self) -> Option<usize> {
        match self {
            Self::One(_) => None,
            Self::List(cells) => Some(cells.len()),
            Self::Arrow(chunks) => Some(chunks.iter().map(|chunk| chunk.len()).sum()),
        }
    }

    /// The length that the named columns must share. It is 1 if all of them are single values.
    pub fn rows(columns: &[(&str, &Self)]) -> Outcome<usize> {
        let mut lengths = columns.iter().filter_map(|(name, column)| Some((name, column.len()?)));
        let Some((first, rows)) = lengths.next() else { return Ok(1) };
        match lengths.find(|(_, length)| *length != rows) {
            Some((other, length)) => {
                Err(Failure::argument(format!("{first} has {rows} rows, but {other} has {length}")))
            }
            None => Ok(rows),
        }
    }

    /// Converts each of the `rows` cells with `read`, and gives `None` for a null. An error names
    /// the column and the row.
    pub fn read<T: Copy + Send + Sync>(
        &self,
        (name, rows): (&str, usize),
        job: &Job,
        read: impl Fn(&Cell<'_>) -> Outcome<T> + Sync,
    ) -> Outcome<Vec<Option<T>>> {
        let read = |cell: Cell<'_>| match cell {
            Cell::Null => Ok(None),
            _ => job.check_cancelled().map_err(Failure::from).and_then(|()| read(&cell).map(Some)),
        };
        let mut values = Vec::with_capacity(rows);
        let mut add = |count: usize, at: &(dyn Fn(usize) -> Outcome<Option<T>> + Sync)| {
            let start = values.len();
            values.resize(start + count, None);
            let places = values[start..].par_iter_mut().enumerate().with_min_len(4096);
            let failed = places.find_map_first(|(row, place)| {
                let outcome = at(row).map(|value| *place = value);
                outcome.err().map(|failure| failure.at(format_args!("{name}, row {}", start + row)))
            });
            failed.map_or(Ok(()), Err)
        };
        match self {
            // In other methods a block of `None` means the head, so a table of nulls would be a
            // surprise.
            Self::One(Cell::Null) => return Err(Failure::argument("it is None").at(name)),
            Self::One(cell) => {
                return Ok(vec![read(cell.borrowed()).map_err(|failure| failure.at(name))?; rows]);
            }
            Self::List(cells) => add(cells.len(), &|row| read(cells[row].borrowed()))?,
            Self::Arrow(chunks) => {
                for chunk in chunks {
                    let chunk = simplified(chunk).map_err(|failure| failure.at(name))?;
                    add(chunk.len(), &|row| read(cell(&*chunk, row)))?;
                }
            }
        }
        Ok(values)
    }
}
