//! Converts a contract call's arguments from Python values, and its results to Python values, by
//! the types in the function's signature.

use alloy_dyn_abi::{DynSolType, DynSolValue};
use alloy_primitives::hex;
use blockseek::Bytes;
use blockseek::archive::Function;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyInt, PyList, PyString, PyTuple};

use crate::cell::{Argument, Cell};
use crate::error::Failure;

/// A Python `int` of any size, from its decimal digits.
pub fn integer<'py>(py: Python<'py>, digits: &str) -> PyResult<Bound<'py, PyAny>> {
    py.get_type::<PyInt>().call1((digits,))
}

/// Converts a Python object to the ABI type `kind`, or returns `None` if it does not fit. Text is
/// accepted for any type, as `cast` spells it.
fn value(kind: &DynSolType, object: &Bound<'_, PyAny>) -> Option<DynSolValue> {
    let items = || object.try_iter().ok()?.collect::<PyResult<Vec<_>>>().ok();
    let each = |inner| items()?.iter().map(|it| value(inner, it)).collect::<Option<Vec<_>>>();
    let text = match kind {
        DynSolType::String => return object.extract().ok().map(DynSolValue::String),
        _ if object.is_instance_of::<PyString>() => object.to_string(),
        DynSolType::Array(inner) => return each(inner).map(DynSolValue::Array),
        DynSolType::FixedArray(inner, len) => {
            return each(inner).filter(|it| it.len() == *len).map(DynSolValue::FixedArray);
        }
        DynSolType::Tuple(kinds) => {
            let items = items().filter(|items| items.len() == kinds.len())?;
            let values = kinds.iter().zip(&items).map(|(kind, it)| value(kind, it));
            return values.collect::<Option<_>>().map(DynSolValue::Tuple);
        }
        _ if object.is_instance_of::<PyBool>() => object.is_truthy().ok()?.to_string(),
        _ => match (object.extract::<Argument>().ok()?, kind) {
            (Cell::Number(number), DynSolType::Int(_) | DynSolType::Uint(_)) => number.to_string(),
            (Cell::Digits(digits), DynSolType::Int(_) | DynSolType::Uint(_))
                if !object.is_instance_of::<pyo3::types::PyFloat>() =>
            {
                digits
            }
            (Cell::Bytes(bytes), _) => hex::encode_prefixed(bytes),
            _ => return None,
        },
    };
    kind.coerce_str(&text).ok()
}

/// Encodes a call. `function` is a signature, or the call's raw data. It returns the parsed
/// signature, if there is one, and the data.
pub fn encode(
    function: Argument,
    arguments: &Bound<'_, PyTuple>,
) -> PyResult<(Option<Function>, Bytes)> {
    let function: Function = match function {
        Cell::Bytes(data) if arguments.is_empty() => return Ok((None, data.into_owned().into())),
        Cell::Text(text) => match hex::decode(text.trim()) {
            Ok(data) if arguments.is_empty() => return Ok((None, data.into())),
            _ => text.parse().map_err(Failure::from)?,
        },
        _ => {
            return Err(
                Failure::argument("give a signature and its arguments, or data alone").into()
            );
        }
    };
    let ([kinds, _], given) = (function.types(), arguments.len());
    if kinds.len() != given {
        let plural = if kinds.len() == 1 { "" } else { "s" };
        let why = format!("the function takes {} argument{plural}, not {given}", kinds.len());
        return Err(Failure::argument(why).into());
    }
    let values = kinds.iter().zip(arguments).zip(1..).map(|((kind, object), place)| {
        value(kind, &object)
            .ok_or_else(|| Failure::argument(format!("argument {place} is not of type {kind}")))
    });
    let data = function.encode_values(values.collect::<Result<_, _>>()?);
    Ok((Some(function), data))
}

pub fn to_python<'py>(py: Python<'py>, value: &DynSolValue) -> PyResult<Bound<'py, PyAny>> {
    let all = |values: &[DynSolValue]| -> PyResult<Vec<_>> {
        values.iter().map(|it| to_python(py, it)).collect()
    };
    Ok(match value {
        DynSolValue::Bool(truth) => PyBool::new(py, *truth).to_owned().into_any(),
        DynSolValue::Int(number, _) => integer(py, &number.to_string())?,
        DynSolValue::Uint(number, _) => integer(py, &number.to_string())?,
        DynSolValue::String(text) => PyString::new(py, text).into_any(),
        DynSolValue::Address(address) => PyString::new(py, &format!("{address:#x}")).into_any(),
        DynSolValue::Array(values) | DynSolValue::FixedArray(values) => {
            PyList::new(py, all(values)?)?.into_any()
        }
        DynSolValue::Tuple(values) => PyTuple::new(py, all(values)?)?.into_any(),
        bytes => PyBytes::new(py, &bytes.abi_encode_packed()).into_any(),
    })
}
