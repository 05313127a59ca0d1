//! The as-of joins: methods that take columns of addresses and blocks, and return one row for each.
//!
//! The result has the rows of the input, in the same order, so it can be put beside a data frame. A
//! row with a null in it is not looked up, and gets nulls.

use blockseek::frontend::{BlockArg, IndexStart};
use blockseek::{Account, Change, Seek, SlotValue, Subject};
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::cell;
use crate::column::Column;
use crate::error::{Failure, Outcome};
use crate::index::Index;
use crate::job::Job;
use crate::table::{Columns, Table};

/// Answers the rows that have no null, in one batch. If that fails, the error names the first row
/// that fails alone.
fn answers<Q: Copy, A>(
    questions: &[Option<Q>],
    answer_all: impl Fn(&[Q]) -> blockseek::Result<Vec<A>>,
) -> Outcome<Vec<A>> {
    let mut whole = Vec::with_capacity(questions.len());
    whole.extend(questions.iter().flatten());
    let error = match answer_all(&whole) {
        Ok(found) => return Ok(found),
        Err(error) => error,
    };
    // A batch does not say which of its questions failed.
    let failure = |(row, question): (usize, &Option<Q>)| {
        Some(Failure::from(answer_all(&[(*question)?]).err()?).at(format_args!("row {row}")))
    };
    Err(questions.iter().enumerate().find_map(failure).unwrap_or(error.into()))
}

/// If the index was opened with `fill_from`, has `complete` ask that node for what each answer
/// lacks.
fn fill<Q: Copy + Sync, A: Copy + Send>(
    questions: &[Option<Q>],
    answers: &mut [A],
    job: &Job,
    complete: impl Fn(Q, A) -> blockseek::Result<A> + Sync,
) -> Outcome<()> {
    if job.fill.is_none() {
        return Ok(());
    }
    let asked = Vec::from_iter(questions.iter().flatten());
    answers.par_iter_mut().zip(asked).try_for_each(|(answer, question)| {
        job.check_cancelled()?;
        *answer = complete(*question, *answer)?;
        Ok(())
    })
}

/// Puts the answers back in the rows of their queries, with `None` in each row that was not looked
/// up.
fn in_rows<'a, Q, A>(questions: &[Option<Q>], answers: &'a [A]) -> Vec<Option<&'a A>> {
    let mut answers = answers.iter();
    questions.iter().map(|it| it.as_ref().and_then(|_| answers.next())).collect()
}

#[pymethods]
impl Index {
    /// Each address after its block, in order: `exists`, `balance`, `nonce`, `code_hash` and
    /// `uncertain`. Either argument is a list, an Arrow column, or one value for every row.
    fn accounts_at(&self, py: Python<'_>, addresses: Column, blocks: Column) -> PyResult<Table> {
        self.job()?.run(py, move |job| {
            let snapshot = job.snapshot()?;
            let archive = job.archive(&snapshot);
            let rows = Column::rows(&[("addresses", &addresses), ("blocks", &blocks)])?;
            let addresses = addresses.read(("addresses", rows), job, |it| it.address(job))?;
            let blocks = blocks.read(("blocks", rows), job, |it| {
                Ok(it.end_block(&snapshot, job)?.resolve_in(archive)?)
            })?;
            let reads =
                Vec::from_iter(addresses.into_iter().zip(blocks).map(|(at, block)| at.zip(block)));
            let mut accounts = answers(&reads, |reads| snapshot.account_many(reads))?;
            fill(&reads, &mut accounts, job, |(address, block), own| {
                archive.fill_account(own, address, block)
            })?;
            Columns::of(&in_rows(&reads, &accounts), job)
                .account("", |it: &Option<&Account>| it.copied())
                .finish()
        })
    }

    /// Each slot after its block, in order: `value` and `uncertain`.
    fn slots_at(
        &self,
        py: Python<'_>,
        addresses: Column,
        slots: Column,
        blocks: Column,
    ) -> PyResult<Table> {
        self.job()?.run(py, move |job| {
            let snapshot = job.snapshot()?;
            let archive = job.archive(&snapshot);
            let rows =
                Column::rows(&[("addresses", &addresses), ("slots", &slots), ("blocks", &blocks)])?;
            let addresses = addresses.read(("addresses", rows), job, |it| it.address(job))?;
            let slots = slots.read(("slots", rows), job, |it| it.slot(job))?;
            let blocks = blocks.read(("blocks", rows), job, |it| {
                Ok(it.end_block(&snapshot, job)?.resolve_in(archive)?)
            })?;
            let reads = Vec::from_iter(
                (0..rows).map(|row| Some((addresses[row]?, slots[row]?, blocks[row]?))),
            );
            let mut values = answers(&reads, |reads| snapshot.storage_many(reads))?;
            fill(&reads, &mut values, job, |(address, slot, block), _| {
                archive.storage(address, slot, block)
            })?;
            Columns::of(&in_rows(&reads, &values), job)
                .slot_value("", |it: &Option<&SlotValue>| it.copied())
                .finish()
        })
    }

    /// What `seek` finds for each row, in order: `block` and `op`, which are null for no change.
    #[pyo3(signature = (addresses, blocks, *, slots = None, op = None, back = false))]
    fn seeks_at(
        &self,
        py: Python<'_>,
        addresses: Column,
        blocks: Column,
        slots: Option<Column>,
        op: Option<&str>,
        back: bool,
    ) -> PyResult<Table> {
        let op = cell::op(op)?;
        self.job()?.run(py, move |job| {
            let (snapshot, mut named) =
                (job.snapshot()?, vec![("addresses", &addresses), ("blocks", &blocks)]);
            named.extend(slots.as_ref().map(|slots| ("slots", slots)));
            let rows = Column::rows(&named)?;
            let addresses = addresses.read(("addresses", rows), job, |it| it.address(job))?;
            let slots =
                slots.map(|it| it.read(("slots", rows), job, |it| it.slot(job))).transpose()?;
            let start = |typed: BlockArg| Ok((typed, typed.resolve_seek(back, &snapshot)?));
            let starts = blocks.read(("blocks", rows), job, |it| {
                start(if back { it.end_block(&snapshot, job)? } else { it.block()? })
            })?;
            let seek = |row: usize| {
                let slot = slots.as_ref().map_or(Some(None), |slots| slots[row].map(Some))?;
                let (subject, block) = (Subject::from((addresses[row]?, slot)), starts[row]?.1);
                let seek = if back { Seek::back } else { Seek::forward };
                Some(seek(subject, block).op(op))
            };
            let seeks = Vec::from_iter((0..rows).map(seek));
            let found = answers(&seeks, |it| snapshot.seek_many(it))?;
            let found = in_rows(&seeks, &found);
            let is_cut = |index_start: &IndexStart| {
                let mut rows = starts.iter().zip(&found).filter_map(|(start, it)| start.zip(*it));
                rows.any(|(start, found)| {
                    index_start.is_reached_by_seek((!back).then_some(start), *found)
                })
            };
            job.remark(IndexStart::of(&snapshot)?.filter(is_cut));
            let changes = Vec::from_iter(found.into_iter().map(|it| *it?));
            Columns::of(&changes, job)
                .number("block", |it: &Option<Change>| it.map(|change| change.block))
                .op(|it: &Option<Change>| it.map(|change| change.op))
                .finish()
        })
    }
}
