//! Loads a dump: reads its files in parallel, checks that they fit together, and hands their rows
//! to a bulk load. This comment is also the maintainer's overview of all of `src/dump`.
//!
//! # Terms
//!
//! - A *row* (`write/row.rs`) is the common form that every format is converted to. It gives one
//!   field or slot of one address at one step of one block, with the value after and, if known, the
//!   value before. A *step* orders the rows of a block, and is usually a transaction index.
//! - A *mark* is a row without a value that applies to a whole account, such as "destroyed".
//! - The *stage* (`bulk/stage.rs`) holds the index's writer lock and the external sorters in which
//!   rows, code and headers wait. Because rows are sorted there, readers may emit them in any
//!   order.
//! - The *sink* (`Sink`) is what a reader writes to: the stage for rows, and the findings.
//! - The *findings* (`Findings`) are what the files say about themselves, such as their chain id
//!   and the blocks and fields that they cover.
//! - A *base state* is the whole state at the index's first block, such as a genesis.
//! - A *chain dump* holds whole blocks, which must be executed to learn what they changed.
//! - A *chunk* is the range of blocks that cryo or Xatu puts in one file.
//!
//! # From a file to rows
//!
//! ```text
//! Dump -> Input -+- CSV, Parquet ------------> table ----------+
//!                |                                             |
//!                +- JSON -> document -+------> table, state ---+-> Sink
//!                |                    +------> trace -> Block -+
//!                +- chain dump -> blocks -> src/execute
//!
//! Sink -+- rows -----> Stage (sorted by address) -+-> Stage::load -> src/write
//!       +- findings -> LoadPlan ------------------+
//! ```
//!
//! 1. **List the files.** `Database::ingest` expands folders into a list of `Input`s. From here on
//!    a file is identified by its index in that list, and the caller's base state, if there is one,
//!    is file 0. `blocks/sources.rs` resolves URLs and separates out the chain dumps.
//! 2. **Open the stage.** This takes the writer lock. If a checkpoint was left by an ingest of the
//!    same input (`ingest/job.rs`), the work resumes from it. `ingest/disk.rs` warns if the disk
//!    looks too small.
//! 3. **Share out the work.** `ingest/tasks.rs` divides the files into tasks, runs `Ingest::read`
//!    for each on a thread pool, and saves checkpoints. `Ingest::read` parses the file's name
//!    (`dump/name.rs`) and builds its `Sink`.
//! 4. **Recognise the container.** `Input::open` (`input/`) decompresses the file, converts text to
//!    UTF-8, and decides from the first bytes whether it is JSON, CSV or Parquet. `read_content`
//!    then calls the matching reader.
//! 5. **Recognise the format.** For CSV and Parquet, `Table::recognise` (`table/`) decides by the
//!    columns. For JSON, `document/` collects the members of each object (`object/`), and decides
//!    by those whether it is part of a trace (`trace/`), part of a base state (`state/`), a block
//!    header (`header.rs`) or a table's row. `cell.rs` parses single values for all of them.
//! 6. **Write rows.** A table or a base state calls the `RowWriter` at `sink.stage.rows` directly.
//!    A trace is first collected into a `Block`, the same type that a program passes to
//!    `Database::apply`, and `Block::write_rows` turns that into rows. Each reader also reports to
//!    the findings which blocks and fields its file covers.
//! 7. **Plan.** Once every file is read, `ingest/plan.rs` checks the findings against each other
//!    and against the index, and decides which blocks to add. `base.rs` checks the base state,
//!    `coverage.rs` looks for missing blocks, and `sampling.rs` for chunks that skip blocks.
//! 8. **Mark what traces omit.** `omissions.rs` adds the marks that need all files to be read
//!    first, with the help of `senders.rs`. The fold turns them into doubts.
//! 9. **Load.** `Stage::load` merges the sorted rows and feeds them, one address at a time, to the
//!    fold in `src/write`, which works out each block's net changes. Where the rows of cryo or Xatu
//!    are ambiguous, the fold calls back into `dialect.rs`. Nothing is written to the index before
//!    this step. `docs/write-path.md` continues from here.
//!
//! For example, take a row of `ethereum__balance_diffs__00000001_to_00000060.parquet` that has
//! block 7, transaction 2 and a balance going from 10 to 4. The name says that the file covers the
//! balances of blocks 1 to 60. The columns select the reader in `table/diffs.rs`, which calls
//! `RowWriter::value` with the address, block 7, step 2, `RowKind::Balance`, 10 and 4. The row also
//! carries its file and row number, so that an error found much later can still name them.
//!
//! Chain dumps part from this path after step 1. Once the other files are loaded, `blocks/` merges
//! them into one ascending stream of blocks. `src/execute` runs those, turns each into a `Block`,
//! and loads them in batches, each through a stage of its own as in step 9.
//!
//! # Adding an input format
//!
//! 1. Choose where the format is recognised:
//!    - For a table, add its column names to `Column` (`table/column.rs`), and add a variant to
//!      `Table` with a test in `Table::recognise`. It can then be read from CSV, Parquet and JSON.
//!      `table/blocks.rs` is a short example.
//!    - For another shape of JSON, add its member names to `Member::named` (`object/mod.rs`), and a
//!      case to `Document::interpret`. For another tracer, add the case to `Document::add_to_trace`
//!      instead, and convert each diff to a `Transaction` as `trace/state_diff.rs` does.
//!      `Document::end_block` then takes care of steps 3 and 4 below.
//!    - For another container, add a variant to `Content`, detect it in `Input::open`, and call its
//!      reader from `read_content`. Add its file extension to `DUMP_EXTENSIONS`.
//!    - For another kind of chain dump, detect it in `input/chain_dump.rs`, implement
//!      `BlockReader`, and add it to `reader_of` in `blocks/mod.rs`. Then skip to step 6.
//! 2. Add a variant to `Format` and to `Format::NAMES`, and call `Sink::recognised` with it as soon
//!    as the reader is sure. List its name in the help of `--format`
//!    (`tools/cli/command/ingest.rs`).
//! 3. Keep `sink.position` at the current line or row; the table and JSON readers do that for you.
//!    Parse values with `Cell`. For each block for which `Sink::is_new` is true, write rows at
//!    `Sink::at`, or fill a `Block`. Mark accounts that are created or destroyed. If the format
//!    cannot say which of the two happened, use `RowKind::CreatedOrDestroyed` or
//!    `RowKind::DialectMark`, and interpret them in `dialect.rs`.
//! 4. Call `Sink::cover` with the blocks and fields that the file covers, including empty blocks
//!    and those that the index already has. These reports, and not the rows, decide which blocks
//!    are added. Call `Sink::chain` if the file names its chain. If the data comes from a tracer,
//!    give its rows `Provenance::Traced`, and report its blocks to `Findings::add_traces` and
//!    `Findings::traced`.
//! 5. Return `ReadError::Unrecognised` if the file turns out not to be a dump, and `ReadError::Bad`
//!    for a fault in one. The caller adds the file and row to the message.
//! 6. Describe the format in `docs/dumps.md`, and test it in `tests/suite/`. If the rows that an
//!    existing format produces have changed, or `Findings` has, raise `REVISION` in
//!    `bulk/stage/checkpoint.rs`, so that older checkpoints are not resumed.
//!
//! # The other files
//!
//! These share the parsers, but are not part of the path above. `labels/` loads address labels.
//! `address_list.rs`, `address_names.rs` and `token_list.rs` read the lists that users give to
//! commands. `chain_file.rs` reads only the chain's parameters from a genesis. `reply.rs` exports
//! the parsers that the JSON-RPC client needs, and `http/` downloads files.

mod disk;
mod job;
mod plan;
mod tasks;

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use self::tasks::{ReadProgress, Task};
use super::dialect::GETH_DIFFS;
use super::input::{Content, Input, as_url};
use super::name::{self, FileName};
use super::omissions::{self, TxFactWriter};
use super::sink::{Findings, Position, Role, Sink};
use super::{Dump, ReadError, ReadResult, base, document, table};
use crate::bulk::{LoadPlan, Stage};
use crate::chain::Chain;
use crate::sort::is_lost;
use crate::types::narrow_block;
use crate::write::row::RowOrigin;
use crate::{Database, Error, LoadOptions, Result, Summary};

/// A `RowOrigin` has 23 bits for the index of a row's file.
const MAX_FILES: usize = 1 << 23;
/// Further warnings are only counted, so that a folder of similar files does not flood the output.
const MAX_WARNINGS: usize = 20;
/// The cryo datasets that are refused by name. `GETH_DIFFS` says why.
const GETH_DATASETS: [&str; 3] = ["geth_balance_diffs", "geth_nonce_diffs", "geth_code_diffs"];

/// One attempt at loading a dump's files, other than its chain dumps.
struct Ingest<'a> {
    db: &'a Database,
    dump: &'a Dump,
    stage: Stage<'a>,
    /// The files, with the base state first if the caller gave one.
    inputs: &'a [Input],
    /// How to read file 0. It is `Role::Any` if the caller gave no base state.
    base_role: Role,
    /// Chain dumps follow, so it is not an error if these files add no blocks.
    may_hold_nothing: bool,
}

/// The arguments that every attempt shares. The fields are as in `Ingest`.
#[derive(Clone, Copy)]
struct IngestArgs<'a> {
    dump: &'a Dump,
    inputs: &'a [Input],
    may_hold_nothing: bool,
}

impl Database {
    /// Adds the blocks of a dump, skipping those that the index already has. See [`Dump`] for an
    /// example.
    ///
    /// The load is atomic: readers see all of it or none of it, and bad input, a full disk or a
    /// crash leaves the index as it was. If a load of files is too large to sort in memory, it
    /// saves checkpoints in the index's directory, and after a stop the same call resumes from the
    /// last one.
    ///
    /// Chain dumps are the exception, and need the `execute` feature. Their blocks are executed
    /// after any other files are loaded, and are committed in batches. After an error the index
    /// keeps the good blocks before it, and the same call resumes from there.
    ///
    /// # Errors
    /// - [`Error::Input`] if a file is malformed, contradicts another, or cannot be downloaded. It
    ///   names the file and, where there is one, the row or block.
    /// - [`Error::MissingBlocks`] if blocks are missing within the dump, or between the index's
    ///   head and the dump.
    /// - [`Error::ChainMismatch`] if a file is of another chain than the index or the other files.
    /// - [`Error::Gap`] if [`LoadOptions::strict`] is set and the dump has a gap.
    /// - [`Error::WrongStateRoot`] if executed blocks lead to another state than their header
    ///   commits to. Those blocks are unwound.
    /// - [`Error::Invalid`] if the dump as a whole does not suit the index or the options, for
    ///   example because it has no rows, or lacks a field that the index tracks.
    /// - [`Error::Io`] if a path does not exist.
    /// - [`Error::Interrupted`] if the load is cancelled through its [`Progress`](crate::Progress).
    /// - [`Error::ReadOnly`] if the index is open read-only.
    pub fn ingest(&self, dump: &Dump, options: &LoadOptions) -> Result<Summary> {
        let inputs = self.gather(dump)?;
        #[cfg(feature = "execute")]
        let inputs =
            match super::blocks::ClassifiedInputs::classify(dump, inputs, &options.progress)? {
                sources if sources.has_blocks() => {
                    return self.ingest_blocks(dump, sources, options);
                }
                sources => sources.others,
            };
        let mut summary = self.ingest_files(dump, &inputs, false, options)?;
        if summary.blocks > 0 {
            let missing = self.snapshot()?.missing_proxy_targets()?;
            summary.warnings.extend(missing.iter().map(ToString::to_string));
        }
        Ok(summary)
    }

    /// Loads files of state or of state changes, which is everything but chain dumps.
    ///
    /// `may_hold_nothing` is true if chain dumps follow, so that these files need not add a block.
    /// If a resumed load finds its spilled rows damaged, it is run once more from the start.
    pub(super) fn ingest_files(
        &self,
        dump: &Dump,
        inputs: &[Input],
        may_hold_nothing: bool,
        options: &LoadOptions,
    ) -> Result<Summary> {
        let (files, mut resumed) = (IngestArgs { dump, inputs, may_hold_nothing }, false);
        let mut outcome = self.ingest_inputs(files, options, &mut resumed);
        if resumed && outcome.as_ref().is_err_and(is_lost) {
            options
                .progress
                .note("the checkpoint of the stopped ingest is damaged; starting afresh");
            outcome = self.ingest_inputs(files, options, &mut resumed);
        }
        if outcome.as_ref().is_err_and(|error| !is_lost(error))
            && let Some(folder) = Stage::checkpoint_in(self.path())
        {
            options.progress.note(format!(
                "the work so far is kept in {}: run the same command again to resume from it. Any other write to the index discards it",
                folder.display()
            ));
        }
        outcome
    }

    /// Makes one attempt at the load. Sets `resumed` to whether it resumed from a checkpoint, which
    /// the caller needs to know even if it fails.
    fn ingest_inputs(
        &self,
        IngestArgs { dump, inputs, may_hold_nothing }: IngestArgs<'_>,
        options: &LoadOptions,
        resumed: &mut bool,
    ) -> Result<Summary> {
        let base_role = match &dump.base {
            None => Role::Any,
            Some((_, block)) => base::role(*block, &inputs[0], &options.progress, self.path())?,
        };
        let mut stage = Stage::begin(self, options)?;
        let earlier = stage.resume(job::fingerprint(dump, inputs));
        *resumed = earlier.is_some();
        let mut ingest = Ingest { db: self, dump, stage, inputs, base_role, may_hold_nothing };
        let describe = |source: RowOrigin| Position::of(source).within(&inputs[source.file()]);
        let mut summary = Summary::default();
        match ingest.stage_all(earlier, &describe, &mut summary) {
            Ok(plan) => ingest.stage.load(&plan, &describe, summary),
            Err(error) => Err(ingest.stage.fail(error)),
        }
    }

    /// Lists the dump's local files, with the base state first. A file that is reached by several
    /// paths is listed once. URLs are left to `ClassifiedInputs::classify`.
    fn gather(&self, dump: &Dump) -> Result<Vec<Input>> {
        let is_local = |path: &&PathBuf| !cfg!(feature = "execute") || as_url(path).is_none();
        let base = dump.base.iter().map(|(path, _)| path).filter(is_local);
        let mut inputs: Vec<Input> = base.map(|path| Input::named(path)).collect::<Result<_>>()?;
        for path in dump.paths.iter().filter(is_local) {
            Input::gather(path, self.path(), &mut inputs)?;
        }
        let mut seen = HashSet::new();
        inputs.retain(|input| {
            seen.insert(input.path.canonicalize().unwrap_or_else(|_| input.path.clone()))
        });
        if inputs.len() > MAX_FILES {
            return Err(Error::invalid(format!(
                "the dump is over the limit of {MAX_FILES} files; ingest it in parts"
            )));
        }
        Ok(inputs)
    }
}

impl Ingest<'_> {
    /// Reads every row into the stage, and returns the plan for loading them.
    ///
    /// `earlier` is the state saved in the checkpoint that is being resumed, if any. Work that it
    /// records as done is not repeated. `describe` names a row's file and line for an error.
    fn stage_all(
        &mut self,
        earlier: Option<ReadProgress>,
        describe: &dyn Fn(RowOrigin) -> String,
        summary: &mut Summary,
    ) -> Result<LoadPlan> {
        let (stage, progress) = (&self.stage, &self.stage.options.progress);
        if let Some(percent) = earlier.as_ref().map(|reading| self.percent_done(reading)) {
            progress
                .note(format!("resuming a stopped ingest, which had read {percent}% of the input"));
        }
        let needed = disk::needed(self.inputs, stage.memory, stage.spilled_bytes());
        // In these cases some of the input may be skipped, so the estimate is only an upper bound.
        let is_partial = stage.only.is_some() || stage.meta.span.is_some() || earlier.is_some();
        if !is_partial && disk::surely_spills(self.inputs, stage.memory) {
            stage.expect_to_spill();
        }
        if let Some(warning) = disk::warning(self.db.path(), needed, is_partial) {
            progress.note(format!("warning: {warning}"));
        }

        let mut reading = self.read_all(earlier.unwrap_or_else(|| self.plan_tasks()))?;
        let plan = self.plan(reading.findings.clone(), describe, summary)?;
        if summary.warnings.len() > MAX_WARNINGS {
            let more = summary.warnings.drain(MAX_WARNINGS..).count();
            summary.warnings.push(format!("and {more} more warnings"));
        }
        // A resumed load may already have these marks among its rows.
        if !reading.is_marked {
            stage.merge_runs(&reading)?;
            let (mut marks, traced) =
                (stage.writer(1), std::mem::take(&mut reading.findings.traced));
            omissions::mark_unexplained_nonces(
                &stage.spare.take_sorted(),
                &mut marks.rows,
                progress,
            )?;
            omissions::mark_fee_vaults(Chain::of(plan.meta.chain_id), traced, &mut marks.rows)?;
            marks.finish()?;
            reading.is_marked = true;
            stage.save(&reading, |_| true)?;
        }
        self.stage.seal();
        Ok(plan)
    }

    /// Reads one task, which is a file or a part of one, into the calling thread's writers.
    fn read<'s>(
        &self,
        task: &Task,
        stage: &mut crate::bulk::StageWriter<'s>,
        tx_facts: &mut TxFactWriter<'s>,
        findings: &mut Findings,
    ) -> Result<()> {
        let input = &self.inputs[task.file];
        let (mut name, chain) = FileName::of(&input.path);
        let has_base = self.dump.base.is_some();
        if let Some(blocks) = self.dump.blocks.as_ref().filter(|it| it.start() == it.end()) {
            name.assume_block(
                narrow_block(*blocks.start())?,
                self.inputs.len() == 1 + usize::from(has_base),
            );
        }
        let mut sink = Sink {
            stage,
            tx_facts,
            findings,
            progress: &self.stage.options.progress,
            spill_dir: self.db.path(),
            memory: self.stage.memory,
            is_strict: self.stage.options.strict,
            checks_roots: !self.dump.skips_roots,
            format: self.dump.format.filter(|_| task.file > 0 || !has_base),
            head: self.stage.meta.span.map(|span| span.head),
            chain: Chain::of(self.stage.meta.chain_id.or(chain)),
            file: task.file,
            name,
            role: if task.file == 0 { self.base_role } else { Role::Any },
            position: Position::Whole,
        };
        // A file that is not a dump is an error if it was expected to be one, and otherwise only a
        // warning. Being named explicitly does not settle that, because a shell's `*` also names
        // files such as `_SUCCESS`, and cryo's other datasets.
        let is_junk_file =
            name::is_junk_file(&input.path.file_name().unwrap_or_default().to_string_lossy());
        let is_expected = (input.is_explicit || sink.name.has_dump_extension)
            && !is_junk_file
            && is_diff_dataset(&sink.name);
        match read_content(input, task, &mut sink) {
            Ok(()) => chain.into_iter().for_each(|chain_id| sink.chain(chain_id)),
            Err(ReadError::Unrecognised(why)) if !is_expected => {
                sink.warn(format!("skipped: {why}"))
            }
            Err(fault) => return Err(fault.at(sink.position.within(input))),
        }
        Ok(())
    }
}

/// Whether the file may be of use. False only if its name is that of a cryo dataset other than the
/// diffs and `blocks`, such as `logs`.
fn is_diff_dataset(name: &FileName) -> bool {
    name.cryo.as_ref().is_none_or(|(dataset, _)| dataset == "blocks" || dataset.ends_with("_diffs"))
}

/// Opens a file, and passes it to the reader for its container: JSON, CSV or Parquet.
fn read_content(input: &Input, task: &Task, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
    let file_name = input.path.file_name().unwrap_or_default().to_string_lossy();
    if GETH_DATASETS.iter().any(|dataset| file_name.contains(dataset)) {
        return Err(GETH_DIFFS.into());
    }
    if !is_diff_dataset(&sink.name) {
        return Err(ReadError::Unrecognised(
            "it is one of cryo's datasets that hold no diffs".into(),
        ));
    }
    match input.open(sink.progress, sink.spill_dir)? {
        Content::Json(stream) => document::read_json(stream, sink),
        Content::Text(stream, start) => table::read_csv(stream, &start, sink),
        // The Parquet crate panics on some damaged files.
        Content::Parquet(file) => catch_unwind(AssertUnwindSafe(|| {
            table::read_parquet(file, task.part, task.parts, sink)
        }))
        .unwrap_or_else(|_| Err("the file is truncated or damaged".into())),
    }
}
