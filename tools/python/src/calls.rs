//! Calls and tokens, at a block and over many.

use alloy_dyn_abi::{DynSolType, DynSolValue};
use blockseek::archive::{Call, Called, Ending, Function};
use blockseek::frontend::{BlockArg, Horizon, no_balance};
use blockseek::{Bytes, Error, Snapshot};
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use serde_json::{Value, json};

use crate::cell::{Argument, block_or_head};
use crate::error::{Failure, Outcome};
use crate::index::Index;
use crate::job::Job;
use crate::table::{Amount, Columns, Table};
use crate::{abi, listings, values};

/// A call can return megabytes.
const CALLS_IN_A_BATCH: usize = 64;

struct Row {
    called: Called,
    time: Option<u64>,
    /// Empty unless the result has the signature's types.
    values: Vec<DynSolValue>,
    json: Vec<Value>,
}

fn mention_rules(called: &Called, job: &Job) {
    job.remark(called.assumed_fork.map(|fork| {
        format!("the index cannot tell the block's fork, so the call ran under the newest possible one, {fork}")
    }));
}

fn message(contract: &Argument, data: Bytes, caller: Option<Argument>, job: &Job) -> Outcome<Call> {
    let caller = caller.map(|it| it.address(job)).transpose()?.unwrap_or_default();
    Ok(Call::new(contract.address(job)?).data(data).caller(caller))
}

fn outcomes(
    call: &Call,
    function: Option<&Function>,
    ends: [Option<Argument>; 2],
    snapshot: &Snapshot,
    job: &Job,
) -> Outcome<Vec<Row>> {
    let goes_on = || job.goes_on();
    let (typed, first, last) = listings::bounds(&ends, snapshot, job)?;
    let first = first.or(snapshot.status()?.oldest_block).ok_or(Error::Empty)?;
    if let BlockArg::Time(_) = typed {
        job.remark(Horizon::cutting(typed, first, snapshot)?);
    }
    let archive = snapshot.archive().only_while(&goes_on);
    job.collect(archive.call_history(call, first..=last.unwrap_or(u64::MAX))?.map(|called| {
        let called = called?;
        mention_rules(&called, job);
        let typed = function.zip(called.output());
        Ok(Row {
            time: snapshot.header(called.block)?.timestamp,
            values: typed
                .and_then(|(it, output)| it.decode_values(output).ok())
                .unwrap_or_default(),
            json: typed.and_then(|(it, output)| it.decode(output).ok()).unwrap_or_default(),
            called,
        })
    }))
}

fn dated<'r>(rows: &'r [Row], job: &'r Job) -> Columns<'r, Row> {
    Columns::of(rows, job)
        .number("block", |it: &Row| Some(it.called.block))
        .time(|it: &Row| it.time)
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
            let (snapshot, goes_on) = (job.snapshot()?, || job.goes_on());
            let (call, block) =
                (message(&contract, data, caller, job)?, block_or_head(&block, &snapshot, job)?);
            let called = snapshot.archive().only_while(&goes_on).call(&call, block)?;
            mention_rules(&called, job);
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
    #[pyo3(signature = (contract, function, *arguments, start = None, end = None, caller = None))]
    fn call_history(
        &self,
        contract: Argument,
        function: Argument,
        arguments: &Bound<'_, PyTuple>,
        start: Option<Argument>,
        end: Option<Argument>,
        caller: Option<Argument>,
    ) -> PyResult<Table> {
        let (function, data) = abi::encode(function, arguments)?;
        self.job()?.run(arguments.py(), move |job| {
            let call = message(&contract, data, caller, job)?;
            let rows = outcomes(&call, function.as_ref(), [start, end], &job.snapshot()?, job)?;
            let (mut table, kinds) =
                (dated(&rows, job), function.as_ref().map_or(&[][..], |it| it.types()[1]));
            for (place, kind) in kinds.iter().enumerate() {
                let name =
                    if kinds.len() == 1 { "value".into() } else { format!("value_{}", place + 1) };
                table = value_column(table, &name, kind, place);
            }
            table
                .text("result", |it: &Row| it.called.output().map(Bytes::to_string))
                .text("error", |it: &Row| it.called.failure())
                .finish_in_batches_of(CALLS_IN_A_BATCH)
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
            let (snapshot, goes_on) = (job.snapshot()?, || job.goes_on());
            let (archive, token) = (snapshot.archive().only_while(&goes_on), token.address(job)?);
            let block = block_or_head(&block, &snapshot, job)?;
            let called =
                archive.call(&Call::balance_of(token, address.address(job)?).lenient(), block)?;
            let unit = archive.token(token, block)?;
            mention_rules(&called, job);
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

    /// That balance at `start`, by default the oldest block, and wherever it differs after.
    #[pyo3(signature = (address, token, *, start = None, end = None))]
    fn token_history(
        &self,
        py: Python<'_>,
        address: Argument,
        token: Argument,
        start: Option<Argument>,
        end: Option<Argument>,
    ) -> PyResult<Table> {
        self.job()?.run(py, move |job| {
            let (snapshot, token) = (job.snapshot()?, token.address(job)?);
            // An address that never had code would pass for a token that nobody holds.
            snapshot.archive().token(token, snapshot.head().unwrap_or(0))?;
            let call = Call::balance_of(token, address.address(job)?).lenient();
            let rows = outcomes(&call, None, [start, end], &snapshot, job)?;
            dated(&rows, job)
                .amount("balance", |it: &Row| it.called.number().map(Amount::Unsigned))
                .uncertain("", |it: &Row| Some(it.called.uncertain.as_ref().map(|_| "balance")))
                .text("error", |it: &Row| no_balance(&it.called))
                .finish_in_batches_of(CALLS_IN_A_BATCH)
        })
    }
}
