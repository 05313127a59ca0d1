//! The methods that give a single answer: `status`, `seek`, `account`, `slot` and `code`. Their
//! dicts have the keys of the command line's JSON.

use blockseek::frontend::{self, IndexStart};
use blockseek::{Seek, Subject};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use serde_json::{Value, json};

use crate::abi::integer;
use crate::cell::{self, Argument, block_or_head};
use crate::index::Index;

pub fn from_json<'py>(py: Python<'py>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    Ok(match value {
        Value::Null => py.None().into_bound(py),
        Value::Bool(truth) => truth.into_pyobject(py)?.to_owned().into_any(),
        Value::Number(number) => number.as_u64().into_pyobject(py)?,
        Value::String(text) => text.into_pyobject(py)?.into_any(),
        Value::Array(items) => items
            .iter()
            .map(|it| from_json(py, it))
            .collect::<PyResult<Vec<_>>>()?
            .into_pyobject(py)?,
        Value::Object(members) => {
            let dict = PyDict::new(py);
            members.iter().try_for_each(|(key, it)| dict.set_item(key, from_json(py, it)?))?;
            dict.into_any()
        }
    })
}

/// As [`from_json`], for an object whose `balance` is a number in text.
pub fn with_balance<'py>(py: Python<'py>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    let dict = from_json(py, value)?;
    dict.set_item("balance", value["balance"].as_str().map(|it| integer(py, it)).transpose()?)?;
    Ok(dict)
}

#[pymethods]
impl Index {
    /// The blocks, fields and totals that the index holds.
    fn status<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        from_json(py, &self.job()?.run_here(py, |job| Ok(json!(job.snapshot()?.status()?)))?)
    }

    /// The first change at or after `block`, or with `back` the last at or before it, or `None`.
    #[pyo3(signature = (address, block, *, slot = None, op = None, back = false))]
    fn seek<'py>(
        &self,
        py: Python<'py>,
        address: Argument,
        block: Argument,
        slot: Option<Argument>,
        op: Option<&str>,
        back: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        let found = self.job()?.run_here(py, |job| {
            let (snapshot, slot) = (job.snapshot()?, slot.map(|it| it.slot(job)).transpose()?);
            let subject = Subject::from((address.address(job)?, slot));
            let typed = if back { block.end_block(&snapshot, job)? } else { block.block()? };
            let block = typed.resolve_seek(back, &snapshot)?;
            let seek =
                if back { Seek::back(subject, block) } else { Seek::forward(subject, block) };
            let found = snapshot.seek(seek.op(cell::op(op)?))?;
            let start = (!back).then_some((typed, block));
            job.remark(IndexStart::of(&snapshot)?.filter(|it| it.is_reached_by_seek(start, found)));
            job.remark(frontend::open_doubt_note(subject, &snapshot)?);
            Ok(json!(found))
        })?;
        from_json(py, &found)
    }

    /// The account after `block`, by default the head. An unknown value is `None`.
    #[pyo3(signature = (address, block = None))]
    fn account<'py>(
        &self,
        py: Python<'py>,
        address: Argument,
        block: Option<Argument>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let account = self.job()?.run_read(py, move |job| {
            let snapshot = job.snapshot()?;
            let (address, block) = (address.address(job)?, block_or_head(&block, &snapshot, job)?);
            Ok(json!(job.archive(&snapshot).account(address, block)?))
        })?;
        with_balance(py, &account)
    }

    /// A storage slot after `block`, by default the head. An unknown value is `None`.
    #[pyo3(signature = (address, slot, block = None))]
    fn slot<'py>(
        &self,
        py: Python<'py>,
        address: Argument,
        slot: Argument,
        block: Option<Argument>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let value = self.job()?.run_read(py, move |job| {
            let snapshot = job.snapshot()?;
            let block = block_or_head(&block, &snapshot, job)?;
            Ok(json!(job.archive(&snapshot).storage(
                address.address(job)?,
                slot.slot(job)?,
                block
            )?))
        })?;
        from_json(py, &value)
    }

    /// The account's code after `block`. Code that is unknown or uncertain raises.
    #[pyo3(signature = (address, block = None))]
    fn code<'py>(
        &self,
        py: Python<'py>,
        address: Argument,
        block: Option<Argument>,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let code = self.job()?.run_read(py, move |job| {
            let snapshot = job.snapshot()?;
            Ok(job
                .archive(&snapshot)
                .code(address.address(job)?, block_or_head(&block, &snapshot, job)?)?
                .to_vec())
        })?;
        Ok(PyBytes::new(py, &code))
    }
}
