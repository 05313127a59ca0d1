//! Histories, blocks' changes, and searches.

use blockseek::frontend::{self, BlockArg, Horizon, Zone};
use blockseek::search::Match;
use blockseek::{AccountChange, Address, SlotChange, Snapshot, Subject};
use pyo3::prelude::*;

use crate::cell::{self, Argument, Cell, block_or_head};
use crate::error::{Failure, Outcome};
use crate::index::Index;
use crate::job::Job;
use crate::table::{Columns, Table};

/// Labels have up to 1 MiB each.
const LABELS_IN_A_BATCH: usize = 2000;

struct Dated<T> {
    change: T,
    address: Address,
    block: u64,
    time: Option<u64>,
    transaction: Option<u64>,
}

fn dated<T>(
    changes: impl Iterator<Item = blockseek::Result<T>>,
    place: impl Fn(&T) -> (Subject, u64),
    snapshot: &Snapshot,
) -> impl Iterator<Item = blockseek::Result<Dated<T>>> {
    let mut cursor = snapshot.cursor();
    changes.map(move |change| {
        let change = change?;
        let (subject, block) = place(&change);
        let transaction = cursor.transaction(subject, block)?.map(u64::from);
        let time = snapshot.header(block)?.timestamp;
        Ok(Dated { change, address: subject.address, block, time, transaction })
    })
}

/// The columns that every table of changes begins with.
fn when_and_where<'r, T: Sync>(rows: &'r [Dated<T>], job: &'r Job) -> Columns<'r, Dated<T>> {
    Columns::of(rows, job)
        .number("block", |it: &Dated<T>| Some(it.block))
        .time(|it: &Dated<T>| it.time)
        .number("transaction", |it: &Dated<T>| it.transaction)
        .address(|it: &Dated<T>| Some(it.address))
}

fn account_table(
    changes: impl Iterator<Item = blockseek::Result<AccountChange>>,
    snapshot: &Snapshot,
    job: &Job,
) -> Outcome<Table> {
    type Row = Dated<AccountChange>;
    let rows = job.collect(dated(changes, |it| (it.address.into(), it.block), snapshot))?;
    when_and_where(&rows, job)
        .op(|it: &Row| Some(it.change.op))
        .account("", |it: &Row| Some(it.change.after))
        .account("before_", |it: &Row| Some(it.change.before))
        .finish()
}

fn slot_table(
    changes: impl Iterator<Item = blockseek::Result<SlotChange>>,
    snapshot: &Snapshot,
    job: &Job,
) -> Outcome<Table> {
    type Row = Dated<SlotChange>;
    let rows =
        job.collect(dated(changes, |it| ((it.address, it.slot).into(), it.block), snapshot))?;
    when_and_where(&rows, job)
        .word("slot", |it: &Row| Some(it.change.slot))
        .op(|it: &Row| Some(it.change.op))
        .slot_value("", |it: &Row| Some(it.change.after))
        .slot_value("before_", |it: &Row| Some(it.change.before))
        .finish()
}

/// The start as it was given, and both ends as far as they were.
pub fn bounds(
    ends: &[Option<Argument>; 2],
    snapshot: &Snapshot,
    job: &Job,
) -> Outcome<(BlockArg, Option<u64>, Option<u64>)> {
    let start = ends[0].as_ref().map(Cell::block).transpose()?;
    let end = ends[1].as_ref().map(|end| end.end_block(snapshot, job)).transpose()?;
    let (first, last) = frontend::resolve_range(start, end, snapshot, Failure::argument)?;
    Ok((start.unwrap_or(BlockArg::Earliest), first, last))
}

#[pymethods]
impl Index {
    /// The changes of an account or of one of its slots, each with the values after and before it.
    #[pyo3(signature = (
        address, *, slot = None, start = None, end = None, op = None, reverse = false, limit = None
    ))]
    #[allow(clippy::too_many_arguments, reason = "they are keywords in Python")]
    fn history(
        &self,
        py: Python<'_>,
        address: Argument,
        slot: Option<Argument>,
        start: Option<Argument>,
        end: Option<Argument>,
        op: Option<&str>,
        reverse: bool,
        limit: Option<usize>,
    ) -> PyResult<Table> {
        let (op, limit) = (cell::op(op)?, limit.unwrap_or(usize::MAX));
        self.job()?.run(py, move |job| {
            let (snapshot, slot) = (job.snapshot()?, slot.map(|it| it.slot(job)).transpose()?);
            let subject = Subject::from((address.address(job)?, slot));
            let (typed, first, last) = bounds(&[start, end], &snapshot, job)?;
            let history = snapshot.history(subject).from(first).to(last).op(op).reverse(reverse);
            job.remark(Horizon::cutting(typed, first.unwrap_or(0), &snapshot)?);
            job.remark(frontend::open_doubt(subject, &snapshot)?);
            match slot {
                Some(slot) => slot_table(history.of_slot(slot)?.take(limit), &snapshot, job),
                None => account_table(history.with_accounts()?.take(limit), &snapshot, job),
            }
        })
    }

    /// What a block, or the blocks from `start` to `end`, changed: accounts, or with `storage` slots.
    #[pyo3(signature = (start, end = None, *, storage = false))]
    fn changes(
        &self,
        py: Python<'_>,
        start: Argument,
        end: Option<Argument>,
        storage: bool,
    ) -> PyResult<Table> {
        self.job()?.run(py, move |job| {
            let snapshot = job.snapshot()?;
            let last = end.as_ref().unwrap_or(&start).end_block(&snapshot, job)?;
            let end = end.and(Some(last));
            let (blocks, cut) =
                frontend::changed_blocks(start.block()?, end, &snapshot, Failure::argument)?;
            job.remark(cut);
            job.remark(frontend::selection(&snapshot));
            if storage {
                let changes = blocks.map(|it| snapshot.storage_changes(it)).transpose()?;
                return slot_table(changes.into_iter().flatten(), &snapshot, job);
            }
            let changes = blocks.map(|it| snapshot.changes(it)).transpose()?;
            account_table(changes.into_iter().flatten(), &snapshot, job)
        })
    }

    /// The accounts that match a query of `blockseek find`, each with its label as JSON text.
    #[pyo3(signature = (query, block = None))]
    fn find(&self, py: Python<'_>, query: String, block: Option<Argument>) -> PyResult<Table> {
        self.job()?.run(py, move |job| {
            let snapshot = &job.snapshot()?;
            let (mut query, notes) = frontend::query(&query, &Zone::default(), snapshot)?;
            if block.is_some() {
                query = query.at(block_or_head(&block, snapshot, job)?);
            }
            let matches = snapshot.find(&query)?;
            job.remark(notes);
            job.remark(&matches.caveats);
            let rows = job.collect(snapshot.describe(&matches))?;
            Columns::of(&rows, job)
                .address(|it: &Match<'_>| Some(it.address))
                .account("", |it: &Match<'_>| Some(it.account))
                .text("label", |it: &Match<'_>| it.label.map(str::to_owned))
                .finish_in_batches_of(LABELS_IN_A_BATCH)
        })
    }
}
