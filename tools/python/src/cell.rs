//! One value that came from Python or from an Arrow column, and its reading as an address, a slot
//! or a block.
//!
//! A [`Cell`] holds no reference to a Python object, so it can be read without the GIL. Text is
//! parsed by `blockseek::frontend`, as on the command line.

use std::borrow::Cow;

use blockseek::frontend::{self, BlockArg};
use blockseek::{Address, B256, Op, Snapshot};
use pyo3::exceptions::PyTypeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyByteArray, PyBytes, PyFloat, PyString};

use crate::error::{Failure, Outcome};
use crate::job::Job;

/// Below this, a float can hold every whole number. Above it, it may have been rounded.
const MAX_EXACT: f64 = (1_u64 << 53) as f64;

pub enum Cell<'a> {
    Null,
    Number(u64),
    /// A whole number that is negative, or has more than 64 bits, in decimal.
    Digits(String),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
}

/// An argument of a method.
pub type Argument = Cell<'static>;

impl Cell<'_> {
    pub fn borrowed(&self) -> Cell<'_> {
        match self {
            Self::Null => Cell::Null,
            Self::Number(number) => Cell::Number(*number),
            Self::Digits(digits) => Cell::Digits(digits.clone()),
            Self::Text(text) => Cell::Text(Cow::Borrowed(text)),
            Self::Bytes(bytes) => Cell::Bytes(Cow::Borrowed(bytes)),
        }
    }

    /// Accepts a float that is exactly a whole number, because pandas turns a column of integers
    /// into floats if it has a null.
    pub fn of_float(float: f64) -> Self {
        match float {
            _ if float.is_nan() => Self::Null,
            0.0..MAX_EXACT if float.fract() == 0.0 => Self::Number(float as u64),
            _ => Self::Digits(format!("{float:?}")),
        }
    }

    pub fn address(&self, job: &Job) -> Outcome<Address> {
        match self {
            Self::Text(text) => {
                let (address, warning) =
                    frontend::checked_address(text).map_err(Failure::argument)?;
                job.remark(warning);
                Ok(address)
            }
            Self::Bytes(bytes) if bytes.len() == 20 => Ok(Address::from_slice(bytes)),
            _ => Err(Failure::argument("an address is 20 bytes, or 40 hex digits")),
        }
    }

    pub fn slot(&self, job: &Job) -> Outcome<B256> {
        match self {
            Self::Number(number) => Ok(B256::left_padding_from(&number.to_be_bytes())),
            Self::Digits(digits) => frontend::numbered_slot(digits).map_err(Failure::argument),
            Self::Text(text) => {
                let (location, warnings) = frontend::location(text, None)?;
                job.remark(warnings.iter().chain(location.notes()));
                Ok(location.slot())
            }
            Self::Bytes(bytes) if bytes.len() == 32 => Ok(B256::from_slice(bytes)),
            _ => Err(Failure::argument("a slot is a number, 32 bytes, or text such as 3[0xabc…]")),
        }
    }

    pub fn block(&self) -> Outcome<BlockArg> {
        match self {
            Self::Number(number) => Ok(BlockArg::Number(*number)),
            Self::Text(text) => text.parse().map_err(Failure::argument),
            Self::Bytes(bytes) if bytes.len() == 32 => Ok(BlockArg::Hash(B256::from_slice(bytes))),
            _ => Err(Failure::argument(
                "a block is a whole number from 0, `latest`, `earliest`, a hash, a date or a time",
            )),
        }
    }

    /// A block to read at, or that ends a range. It warns if a bare date leaves blocks out.
    #[inline]
    pub fn end_block(&self, snapshot: &Snapshot, job: &Job) -> Outcome<BlockArg> {
        let block = self.block()?.in_zone(&job.zone)?;
        job.remark(block.date_note(job.archive(snapshot))?);
        Ok(block)
    }
}

/// The head, unless a block is given.
pub fn block_or_head(block: &Option<Argument>, snapshot: &Snapshot, job: &Job) -> Outcome<u64> {
    let block = block.as_ref().map_or(Ok(BlockArg::Latest), |it| it.end_block(snapshot, job))?;
    Ok(block.resolve_in(job.archive(snapshot))?)
}

pub fn op(text: Option<&str>) -> Outcome<Option<Op>> {
    Ok(text.map(str::parse).transpose()?)
}

impl<'py> FromPyObject<'_, 'py> for Argument {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let py = object.py();
        if let Ok(text) = object.cast::<PyString>() {
            return Ok(Self::Text(text.to_cow()?.into_owned().into()));
        }
        if object.is_instance_of::<PyBytes>() || object.is_instance_of::<PyByteArray>() {
            return Ok(Self::Bytes(object.extract::<Cow<'_, [u8]>>()?.into_owned().into()));
        }
        if object.is_none() {
            return Ok(Self::Null);
        }
        if let Ok(float) = object.cast::<PyFloat>() {
            return Ok(Self::of_float(float.value()));
        }
        if !object.is_instance_of::<PyBool>() {
            if let Ok(number) = object.extract() {
                return Ok(Self::Number(number));
            }
            if let Ok(number) = object.call_method0(intern!(py, "__index__")) {
                return Ok(Self::Digits(number.str()?.to_string()));
            }
        }
        match object.call_method0(intern!(py, "isoformat")) {
            Ok(time) => time.extract(),
            Err(_) => Err(PyTypeError::new_err(format!(
                "expected text, bytes, a whole number or a date, not {}",
                object.get_type().name()?
            ))),
        }
    }
}
