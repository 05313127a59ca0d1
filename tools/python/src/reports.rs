//! The methods `balances` and `diff`. `blockseek::frontend` computes their rows, and this module
//! makes tables of them.

use std::path::PathBuf;

use blockseek::frontend::{self, DiffRow, Report, ReportRow};
use blockseek::storage::Layout;
use blockseek::{Address, Snapshot};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyMapping;

use crate::calls::note_assumed_fork;
use crate::cell::{Argument, block_or_head};
use crate::column::Column;
use crate::error::{Failure, Outcome};
use crate::index::Index;
use crate::job::Job;
use crate::series::{self, Point};
use crate::table::{Amount, Columns, Table};

/// The wallets or the tokens of a report: a file, a dict that gives their names, or a column.
enum Addresses {
    File(PathBuf),
    Named(Vec<(Argument, Option<String>)>),
    Column(Column),
}

impl<'py> FromPyObject<'_, 'py> for Addresses {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        if let Ok(names) = object.cast::<PyMapping>() {
            return names.items()?.extract().map(Self::Named);
        }
        // A mistyped address should get the error of an address, not that of a missing file.
        let is_file = object.hasattr(intern!(object.py(), "__fspath__"))?
            || object.extract::<String>().is_ok_and(|text| {
                text.contains(['.', '/']) || std::path::Path::new(&text).is_file()
            });
        if is_file { object.extract().map(Self::File) } else { object.extract().map(Self::Column) }
    }
}

impl Addresses {
    /// The addresses that were passed directly. There are none if a file was named.
    fn given(&self, argument: &str, job: &Job) -> Outcome<Vec<(Address, Option<String>)>> {
        match self {
            Self::File(_) => Ok(Vec::new()),
            Self::Named(names) => {
                let named = names.iter().map(|(it, name)| Ok((it.address(job)?, name.clone())));
                named.collect::<Outcome<_>>().map_err(|failure| failure.at(argument))
            }
            Self::Column(column) => {
                let rows = Column::rows(&[(argument, column)])?;
                let addresses = column.read((argument, rows), job, |it| it.address(job))?;
                Ok(addresses.into_iter().flatten().map(|address| (address, None)).collect())
            }
        }
    }
}

fn report(
    wallets: &Addresses,
    tokens: Option<&Addresses>,
    snapshot: &Snapshot,
    job: &Job,
) -> Outcome<Report> {
    let (mut report, archive) = (Report::default(), job.archive(snapshot));
    if let Addresses::File(path) = wallets {
        report.add_wallets_from(path)?;
    }
    for (address, name) in wallets.given("addresses", job)? {
        report.add_wallet(address, name);
    }
    if let Some(Addresses::File(path)) = tokens {
        report.add_tokens_from(path, archive)?;
    }
    for (address, _) in tokens.map_or(Ok(Vec::new()), |tokens| tokens.given("tokens", job))? {
        report.add_token(address, archive)?;
    }
    job.remark(&report.warnings);
    Ok(report)
}

type Row<'p> = (&'p Point, ReportRow);

fn balance_table(rows: &[Row<'_>], has_periods: bool, job: &Job) -> Outcome<Table> {
    let missing = rows.iter().filter(|(_, row)| row.balance.units.is_none()).count();
    job.remark((missing > 0).then(|| {
        format!("{missing} of the balances are null, so totals would be too low; `error` gives each reason")
    }));
    series::dated(rows, job, has_periods, |row| row.0)
        .address("address", |it: &Row<'_>| Some(it.1.address))
        .text("name", |it: &Row<'_>| it.1.name.clone())
        .address("token", |it: &Row<'_>| it.1.token)
        .text("symbol", |it: &Row<'_>| it.1.unit.symbol.clone())
        .number("decimals", |it: &Row<'_>| it.1.unit.decimals.map(u64::from))
        .amount("balance", |it: &Row<'_>| it.1.balance.units.map(Amount::Unsigned))
        .text("amount", |it: &Row<'_>| it.1.amount())
        .uncertain("", |it: &Row<'_>| Some(it.1.balance.is_uncertain.then_some("balance")))
        .text("error", |it: &Row<'_>| it.1.balance.error.clone())
        .finish()
}

#[pymethods]
impl Index {
    /// What each address holds of ether and of each token, after `block` or at the end of each period.
    /// Addresses may be a file, or a dict that gives their names. Tokens may be a token list's file.
    #[pyo3(signature = (
        addresses, tokens = None, *, block = None, every = None, start = None, end = None,
        zone = None, nonzero = false
    ))]
    #[allow(clippy::too_many_arguments, reason = "they are keywords in Python")]
    fn balances(
        &self,
        py: Python<'_>,
        addresses: Addresses,
        tokens: Option<Addresses>,
        block: Option<Argument>,
        every: Option<Argument>,
        start: Option<Argument>,
        end: Option<Argument>,
        zone: Option<&str>,
        nonzero: bool,
    ) -> PyResult<Table> {
        let (job, every) = self.series_job(every, zone)?;
        if every.as_ref().map_or(start.is_some() || end.is_some(), |_| block.is_some()) {
            let why = "give either `block`, or `every` with any `start` and `end`";
            return Err(Failure::argument(why).into());
        }
        job.run(py, move |job| {
            let snapshot = &job.snapshot()?;
            let mut report = report(&addresses, tokens.as_ref(), snapshot, job)?;
            report.is_nonzero = nonzero;
            let points = match &every {
                Some(every) => series::points(every, &[start, end], snapshot, job)?,
                None => vec![Point::at(block_or_head(&block, snapshot, job)?, snapshot, job)?],
            };
            let rows = job.collect(points.iter().flat_map(|point| {
                let rows = report.rows(job.archive(snapshot), point.block);
                rows.map(move |row| row.map(|row| (point, row)))
            }))?;
            note_assumed_fork(rows.iter().find_map(|(_, row)| row.balance.assumed_fork), job);
            balance_table(&rows, every.is_some(), job)
        })
    }

    /// The values that differ between the states after two blocks, in the whole state or in one
    /// account. `layout` is a file with that contract's storage layout, to name its slots.
    #[pyo3(signature = (start, end, *, address = None, layout = None))]
    fn diff(
        &self,
        py: Python<'_>,
        start: Argument,
        end: Argument,
        address: Option<Argument>,
        layout: Option<PathBuf>,
    ) -> PyResult<Table> {
        self.job()?.run(py, move |job| {
            let (snapshot, layout) = (&job.snapshot()?, layout.map(Layout::read).transpose()?);
            let [start, end] = [start, end].map(|it| block_or_head(&Some(it), snapshot, job));
            let address = address.map(|address| address.address(job)).transpose()?;
            let (rows, notes) = frontend::diff(snapshot, [start?, end?], address, layout.as_ref())?;
            job.remark(notes);
            let value = |side: usize| move |it: &DiffRow| it.values()[side].take();
            Columns::of(&job.collect(rows)?, job)
                .address("address", |it: &DiffRow| Some(it.difference.address))
                .text("field", |it: &DiffRow| Some(it.difference.field.name()))
                .word("slot", |it: &DiffRow| it.difference.slot)
                .text("name", DiffRow::name)
                .text("before", value(0))
                .text("after", value(1))
                .flag("uncertain", |it: &DiffRow| Some(it.is_uncertain()))
                .finish()
        })
    }
}
