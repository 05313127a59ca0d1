//! The methods `history`, `changes` and `find`, which list changes or accounts as tables.

use blockseek::archive::Archive;
use blockseek::frontend::{self, IndexStart, TransactionRef, Transactions, Zone};
use blockseek::search::Match;
use blockseek::{
    Account, AccountChange, Address, History, SlotChange, SlotValue, Snapshot, Subject,
};
use pyo3::prelude::*;

use crate::cell::{self, Argument, block_or_head};
use crate::error::{Failure, Outcome};
use crate::index::Index;
use crate::job::Job;
use crate::series::{self, Point};
use crate::table::{Columns, Table};

/// The rows in one Arrow batch. A label can have 1 MiB, and a batch's text must stay under 2 GiB.
const LABELS_IN_A_BATCH: usize = 2000;

/// A change, with the time of its block and its transaction.
struct Dated<T> {
    change: T,
    address: Address,
    block: u64,
    time: Option<u64>,
    made_by: TransactionRef,
}

fn dated<T>(
    changes: impl Iterator<Item = blockseek::Result<T>>,
    place: impl Fn(&T) -> (Subject, u64),
    snapshot: &Snapshot,
) -> impl Iterator<Item = blockseek::Result<Dated<T>>> {
    let mut transactions = Transactions::new(snapshot);
    changes.map(move |change| {
        let change = change?;
        let (subject, block) = place(&change);
        let made_by = transactions.of(subject, block)?;
        let time = snapshot.header(block)?.timestamp;
        Ok(Dated { change, address: subject.address, block, time, made_by })
    })
}

/// The columns that every table of changes begins with.
fn when_and_where<'r, T: Sync>(rows: &'r [Dated<T>], job: &'r Job) -> Columns<'r, Dated<T>> {
    Columns::of(rows, job)
        .number("block", |it: &Dated<T>| Some(it.block))
        .time(|it: &Dated<T>| it.time)
        .number("transaction", |it: &Dated<T>| it.made_by.index.map(u64::from))
        .address("address", |it: &Dated<T>| Some(it.address))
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
        .word("transaction_hash", |it: &Row| it.made_by.hash)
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
        .word("transaction_hash", |it: &Row| it.made_by.hash)
        .finish()
}

/// An account or a slot at each of `points`.
fn series_table(
    Subject { address, slot, .. }: Subject,
    points: impl Iterator<Item = Point>,
    archive: Archive<'_>,
    job: &Job,
) -> Outcome<Table> {
    let Some(slot) = slot else {
        let rows = job.collect(points.map(|it| Ok((archive.account(address, it.block)?, it))))?;
        let table = series::dated(&rows, job, true, |row| &row.1);
        return table.account("", |row: &(Account, Point)| Some(row.0)).finish();
    };
    let rows = job.collect(points.map(|it| Ok((archive.storage(address, slot, it.block)?, it))))?;
    let table = series::dated(&rows, job, true, |row| &row.1);
    table.slot_value("", |row: &(SlotValue, Point)| Some(row.0)).finish()
}

/// The changes in `history`, with values from the node of `fill_from` where the index has none.
fn history_table(
    history: History<'_>,
    Subject { address, slot, .. }: Subject,
    limit: usize,
    snapshot: &Snapshot,
    job: &Job,
) -> Outcome<Table> {
    let (archive, oldest) = (job.archive(snapshot), snapshot.status()?.oldest_block);
    let Some(slot) = slot else {
        let changes = history.with_accounts()?.take(limit).map(|change| {
            let mut change = change?;
            if job.fill.is_some() && Some(change.block) > oldest {
                change.before = archive.fill_account(change.before, address, change.block - 1)?;
                change.after = archive.fill_account(change.after, address, change.block)?;
            }
            Ok(change)
        });
        return account_table(changes, snapshot, job);
    };
    let changes = history.of_slot(slot)?.take(limit).map(|change| {
        let mut change = change?;
        if job.fill.is_some() && Some(change.block) > oldest {
            change.before = archive.storage(address, slot, change.block - 1)?;
            change.after = archive.storage(address, slot, change.block)?;
        }
        Ok(change)
    });
    slot_table(changes, snapshot, job)
}

#[pymethods]
impl Index {
    /// The changes of an account or of one of its slots, each with the values after and before it.
    /// With `every`, its values at the end of each period instead.
    #[pyo3(signature = (
        address, *, slot = None, start = None, end = None, op = None, reverse = false, limit = None,
        every = None, zone = None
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
        every: Option<Argument>,
        zone: Option<&str>,
    ) -> PyResult<Table> {
        let (op, limit) = (cell::op(op)?, limit.unwrap_or(usize::MAX));
        let (job, every) = self.series_job(every, zone)?;
        if op.is_some() && every.is_some() {
            return Err(Failure::argument(
                "`every` gives values, not changes, so it takes no `op`",
            )
            .into());
        }
        job.run(py, move |job| {
            let (snapshot, slot) = (job.snapshot()?, slot.map(|it| it.slot(job)).transpose()?);
            let subject = Subject::from((address.address(job)?, slot));
            let ends = [start, end];
            if let Some(every) = every {
                let mut points = series::points(&every, &ends, &snapshot, job)?;
                if reverse {
                    points.reverse();
                }
                let points = points.into_iter().take(limit);
                return series_table(subject, points, job.archive(&snapshot), job);
            }
            let (typed, first, last) = series::bounds(&ends, &snapshot, job)?;
            let history = snapshot.history(subject).from(first).to(last).op(op).reverse(reverse);
            job.remark(IndexStart::if_reached_by(typed, first.unwrap_or(0), &snapshot)?);
            job.remark(frontend::open_doubt_note(subject, &snapshot)?);
            history_table(history, subject, limit, &snapshot, job)
        })
    }

    /// What a block, or the blocks from `start` to `end`, changed: accounts, or with `storage` slots.
    /// `address` keeps only those of one account.
    #[pyo3(signature = (start, end = None, *, storage = false, address = None))]
    fn changes(
        &self,
        py: Python<'_>,
        start: Argument,
        end: Option<Argument>,
        storage: bool,
        address: Option<Argument>,
    ) -> PyResult<Table> {
        self.job()?.run(py, move |job| {
            let snapshot = job.snapshot()?;
            let last = end.as_ref().unwrap_or(&start).end_block(&snapshot, job)?;
            let end = end.and(Some(last));
            let (blocks, cut) =
                frontend::changed_blocks(start.block()?, end, &snapshot, Failure::argument)?;
            job.remark(cut);
            job.remark(frontend::address_filter_note(&snapshot));
            let address = address.map(|address| address.address(job)).transpose()?;
            if storage {
                let changes = frontend::slot_changes(&snapshot, blocks, address)?;
                return slot_table(changes, &snapshot, job);
            }
            account_table(frontend::account_changes(&snapshot, blocks, address)?, &snapshot, job)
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
                .address("address", |it: &Match<'_>| Some(it.address))
                .account("", |it: &Match<'_>| Some(it.account))
                .text("label", |it: &Match<'_>| it.label.map(str::to_owned))
                .finish_in_batches_of(LABELS_IN_A_BATCH)
        })
    }
}
