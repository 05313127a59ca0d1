//! The methods that run a contract: `call` and `token_balance` at one block, and `call_history` and
//! `token_history` over a range.

use alloy_dyn_abi::{DynSolType, DynSolValue};
use blockseek::archive::{Call, Called, Ending, Every, Function};
use blockseek::frontend::{TransactionRef, Transactions, no_balance};
use blockseek::{Bytes, Snapshot};
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use serde_json::{Value, json};

use crate::cell::{Argument, block_or_head};
use crate::error::{Failure, Outcome};
use crate::index::Index;
use crate::job::Job;
use crate::series::{self, Ends, Point};
use crate::table::{Amount, Columns, Table};
use crate::{abi, values};

/// The rows in one Arrow batch. They are few because a call can return megabytes, and a batch's
/// text must stay under 2 GiB.
const CALLS_IN_A_BATCH: usize = 64;

struct Row {
    called: Called,
    point: Point,
    made_by: TransactionRef,
    /// Empty unless the result has the signature's types.
    values: Vec<DynSolValue>,
    json: Vec<Value>,
}

/// Warns if the fork under which a call ran had to be assumed.
pub fn note_assumed_fork(assumed: Option<&str>, job: &Job) {
    job.remark(assumed.map(|fork| {
        format!("the index cannot tell the block's fork, so the call ran under the newest possible one, {fork}")
    }));
}

fn message(contract: &Argument, data: Bytes, caller: Option<Argument>, job: &Job) -> Outcome<Call> {
    let caller = caller.map(|it| it.address(job)).transpose()?.unwrap_or_default();
    Ok(Call::new(contract.address(job)?).data(data).caller(caller))
}

/// The call's result at the end of each period, or else at the start and wherever it differs.
fn outcomes(
    call: &Call,
    function: Option<&Function>,
    (ends, every): (&Ends, Option<&Every>),
    snapshot: &Snapshot,
    job: &Job,
) -> Outcome<Vec<Row>> {
    let archive = job.archive(snapshot);
    let row = |called: Called, point, made_by| {
        note_assumed_fork(called.assumed_fork, job);
        let typed = function.zip(called.output());
        let values = typed.and_then(|(it, output)| it.decode_values(output).ok());
        let json = typed.and_then(|(it, output)| it.decode(output).ok());
        let (values, json) = (values.unwrap_or_default(), json.unwrap_or_default());
        Ok(Row { called, point, made_by, values, json })
    };
    if let Some(every) = every {
        let points = series::points(every, ends, snapshot, job)?.into_iter();
        return job.collect(
            points.map(|it| row(archive.call(call, it.block)?, it, TransactionRef::default())),
        );
    }
    let (blocks, mut transactions) =
        (series::blocks(ends, snapshot, job)?, Transactions::new(snapshot));
    let first = *blocks.start();
    job.collect(archive.call_history(call, blocks)?.map(|called| {
        let called = called?;
        let block = called.block;
        // The first row is the result at the start, which need not be a change.
        let made_by = (block > first).then(|| transactions.of_call(archive, call, block));
        row(called, Point::at(block, snapshot, job)?, made_by.transpose()?.unwrap_or_default())
    }))
}

/// Adds the transaction of each change, unless the rows are those of periods.
fn finish(table: Columns<'_, Row>, has_periods: bool) -> Outcome<Table> {
    let table = match has_periods {
        true => table,
        false => table
            .number("transaction", |it: &Row| it.made_by.index.map(u64::from))
            .word("transaction_hash", |it: &Row| it.made_by.hash),
    };
    table.finish_in_batches_of(CALLS_IN_A_BATCH)
}

fn value_column<'r>(
    table: Columns<'r, Row>,
    name: &str,
    kind: &DynSolType,
    place: usize,
) -> Columns<'r, Row> {
    match kind {
        DynSolType::Bool => table.flag(name, move |it: &Row| it.values.get(place)?.as_bool()),
        DynSolType::Uint(_) => table.amount(name, move |it: &Row| {
            Some(Amount::Unsigned(it.values.get(place)?.as_uint()?.0))
        }),
        DynSolType::Int(_) => table
            .amount(name, move |it: &Row| Some(Amount::Signed(it.values.get(place)?.as_int()?.0))),
        _ => table.text(name, move |it: &Row| {
            let value = it.json.get(place)?;
            Some(value.as_str().map_or_else(|| value.to_string(), str::to_owned))
        }),
    }
}

#[pymethods]
impl Index {
    /// Runs a function such as `balanceOf(address)(uint256)` after `block`. It gives the value
    /// returned, a tuple of several, or bytes where no types are named.
    #[pyo3(signature = (contract, function, *arguments, block = None, caller = None))]
    fn call<'py>(
        &self,
        py: Python<'py>,
        contract: Argument,
        function: Argument,
        arguments: &Bound<'py, PyTuple>,
        block: Option<Argument>,
        caller: Option<Argument>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (function, data) = abi::encode(function, arguments)?;
        let value = self.job()?.run(py, move |job| {
            let snapshot = job.snapshot()?;
            let (call, block) =
                (message(&contract, data, caller, job)?, block_or_head(&block, &snapshot, job)?);
            let called = job.archive(&snapshot).call(&call, block)?;
            note_assumed_fork(called.assumed_fork, job);
            let output = called
                .output()
                .ok_or_else(|| Failure::call(called.failure().unwrap_or_default()))?;
            let values = function.map_or(Ok(Vec::new()), |it| it.decode_values(output));
            Ok(match <[_; 1]>::try_from(values.map_err(Failure::call)?) {
                Ok([only]) => only,
                Err(values) if values.is_empty() => DynSolValue::Bytes(output.to_vec()),
                Err(values) => DynSolValue::Tuple(values),
            })
        })?;
        abi::to_python(py, &value)
    }

    /// What `call` gives at `start`, by default the oldest block, and wherever that differs after.
    /// With `every`, what it gives at the end of each period instead.
    #[pyo3(signature = (
        contract, function, *arguments, start = None, end = None, caller = None, every = None,
        zone = None
    ))]
    #[allow(clippy::too_many_arguments, reason = "they are keywords in Python")]
    fn call_history(
        &self,
        contract: Argument,
        function: Argument,
        arguments: &Bound<'_, PyTuple>,
        start: Option<Argument>,
        end: Option<Argument>,
        caller: Option<Argument>,
        every: Option<Argument>,
        zone: Option<&str>,
    ) -> PyResult<Table> {
        let (function, data) = abi::encode(function, arguments)?;
        let (job, every) = self.series_job(every, zone)?;
        job.run(arguments.py(), move |job| {
            let call = message(&contract, data, caller, job)?;
            let when = (&[start, end], every.as_ref());
            let rows = outcomes(&call, function.as_ref(), when, &job.snapshot()?, job)?;
            let mut table = series::dated(&rows, job, every.is_some(), |row| &row.point);
            let kinds = function.as_ref().map_or(&[][..], |it| it.types()[1]);
            for (place, kind) in kinds.iter().enumerate() {
                let name =
                    if kinds.len() == 1 { "value".into() } else { format!("value_{}", place + 1) };
                table = value_column(table, &name, kind, place);
            }
            let table = table
                .text("result", |it: &Row| it.called.output().map(Bytes::to_string))
                .text("error", |it: &Row| it.called.failure());
            finish(table, every.is_some())
        })
    }

    /// The address's balance of an ERC-20 token after `block`, in base units; `None` if unknown.
    #[pyo3(signature = (address, token, block = None))]
    fn token_balance<'py>(
        &self,
        py: Python<'py>,
        address: Argument,
        token: Argument,
        block: Option<Argument>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let balance = self.job()?.run(py, move |job| {
            let snapshot = job.snapshot()?;
            let (archive, token) = (job.archive(&snapshot), token.address(job)?);
            let block = block_or_head(&block, &snapshot, job)?;
            let called =
                archive.call(&Call::balance_of(token, address.address(job)?).lenient(), block)?;
            let unit = archive.token(token, block)?;
            note_assumed_fork(called.assumed_fork, job);
            if called.number().is_none() && !matches!(called.ending, Ending::Unknown(_)) {
                return Err(Failure::call(no_balance(&called).unwrap_or_default()));
            }
            Ok(json!({
                "balance": called.number().map(|it| it.to_string()),
                "decimals": unit.decimals,
                "symbol": unit.symbol,
                "uncertain": called.uncertain.map(|_| "balance").as_slice(),
            }))
        })?;
        values::with_balance(py, &balance)
    }

    /// That balance at `start`, by default the oldest block, and wherever it differs after. With
    /// `every`, the balance at the end of each period instead.
    #[pyo3(signature = (address, token, *, start = None, end = None, every = None, zone = None))]
    #[allow(clippy::too_many_arguments, reason = "they are keywords in Python")]
    fn token_history(
        &self,
        py: Python<'_>,
        address: Argument,
        token: Argument,
        start: Option<Argument>,
        end: Option<Argument>,
        every: Option<Argument>,
        zone: Option<&str>,
    ) -> PyResult<Table> {
        let (job, every) = self.series_job(every, zone)?;
        job.run(py, move |job| {
            let (snapshot, token) = (job.snapshot()?, token.address(job)?);
            // An address that never had code would pass for a token that nobody holds.
            job.archive(&snapshot).token(token, snapshot.head().unwrap_or(0))?;
            let call = Call::balance_of(token, address.address(job)?).lenient();
            let rows = outcomes(&call, None, (&[start, end], every.as_ref()), &snapshot, job)?;
            let table = series::dated(&rows, job, every.is_some(), |row| &row.point)
                .amount("balance", |it: &Row| it.called.number().map(Amount::Unsigned))
                .uncertain("", |it: &Row| Some(it.called.uncertain.as_ref().map(|_| "balance")))
                .text("error", |it: &Row| no_balance(&it.called));
            finish(table, every.is_some())
        })
    }
}
