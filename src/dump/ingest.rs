//! Reads a dump's files on all threads, checks that they fit together, and loads them.

mod disk;
mod job;
mod plan;
mod tasks;

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use self::tasks::{Tally, Task};
use super::dialect::GETH_DIFFS;
use super::hidden::{self, PartWriter};
use super::input::{Content, Input, as_url};
use super::name::{self, Name};
use super::sink::{Findings, Position, Role, Sink};
use super::{Dump, ReadError, ReadResult, base, document, table};
use crate::bulk::{LoadPlan, Stage};
use crate::chain::Chain;
use crate::sort::is_lost;
use crate::types::narrow_block;
use crate::write::row::RowOrigin;
use crate::{Database, Error, LoadOptions, Result, Summary};

const MOST_FILES: usize = 1 << 23;
const MOST_WARNINGS: usize = 20;

struct Ingest<'a> {
    db: &'a Database,
    dump: &'a Dump,
    stage: Stage<'a>,
    inputs: &'a [Input],
    base_role: Role,
    may_hold_nothing: bool,
}

#[derive(Clone, Copy)]
struct Files<'a> {
    dump: &'a Dump,
    inputs: &'a [Input],
    may_hold_nothing: bool,
}

impl Database {
    /// Adds the blocks of a dump, skipping those that the index has.
    ///
    /// The load is atomic: readers see all of it or none, and bad input, a full disk or a crash
    /// leaves the index as it was. A load of files that is large enough to spill keeps what it
    /// has read when it is stopped, and the same call goes on from that.
    ///
    /// Chain dumps are the exception, and need the `execute` feature. Their blocks are executed
    /// after any other files are loaded, and are committed in batches. After an error the index
    /// has the good blocks before it, and the same call goes on from there.
    ///
    /// # Errors
    /// Bad input is [`Error::Input`], which names the file and the row or block. Executed blocks
    /// that lead to the wrong state are [`Error::WrongStateRoot`], and are unwound.
    pub fn ingest(&self, dump: &Dump, options: &LoadOptions) -> Result<Summary> {
        let inputs = self.gather(dump)?;
        #[cfg(feature = "execute")]
        let inputs = match super::blocks::Sources::sort_out(dump, inputs, &options.progress)? {
            sources if sources.has_blocks() => return self.ingest_blocks(dump, sources, options),
            sources => sources.others,
        };
        let mut summary = self.ingest_files(dump, &inputs, false, options)?;
        if summary.blocks > 0 {
            let missing = self.snapshot()?.missing_proxy_targets()?;
            summary.warnings.extend(missing.iter().map(ToString::to_string));
        }
        Ok(summary)
    }

    /// Loads files that state changes or state. They `may_hold_nothing` if chain dumps come with them.
    pub(super) fn ingest_files(
        &self,
        dump: &Dump,
        inputs: &[Input],
        may_hold_nothing: bool,
        options: &LoadOptions,
    ) -> Result<Summary> {
        let (files, mut went_on) = (Files { dump, inputs, may_hold_nothing }, false);
        let mut outcome = self.ingest_inputs(files, options, &mut went_on);
        if went_on && outcome.as_ref().is_err_and(is_lost) {
            options.progress.note("some of the stopped ingest's work is lost; starting afresh");
            outcome = self.ingest_inputs(files, options, &mut went_on);
        }
        if outcome.as_ref().is_err_and(|error| !is_lost(error))
            && let Some(folder) = Stage::checkpoint_in(self.path())
        {
            options.progress.note(format!(
                "the work so far is kept in {}: the same command goes on from it, and any other write removes it",
                folder.display()
            ));
        }
        outcome
    }

    fn ingest_inputs(
        &self,
        Files { dump, inputs, may_hold_nothing }: Files<'_>,
        options: &LoadOptions,
        went_on: &mut bool,
    ) -> Result<Summary> {
        let base_role = match &dump.base {
            None => Role::Any,
            Some((_, block)) => base::role(*block, &inputs[0], &options.progress, self.path())?,
        };
        let mut stage = Stage::begin(self, options)?;
        let earlier = stage.resume(job::fingerprint(dump, inputs));
        *went_on = earlier.is_some();
        let mut ingest = Ingest { db: self, dump, stage, inputs, base_role, may_hold_nothing };
        let describe = |source: RowOrigin| Position::of(source).within(&inputs[source.file()]);
        let mut summary = Summary::default();
        match ingest.stage_all(earlier, &describe, &mut summary) {
            Ok(plan) => ingest.stage.load(&plan, &describe, summary),
            Err(error) => Err(ingest.stage.fail(error)),
        }
    }

    /// The local files: the base state's first, and each once.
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
        if inputs.len() > MOST_FILES {
            return Err(Error::invalid(format!(
                "the dump is over the limit of {MOST_FILES} files; ingest it in parts"
            )));
        }
        Ok(inputs)
    }
}

impl Ingest<'_> {
    /// Brings every row into the stage, save those that an `earlier` run left there.
    fn stage_all(
        &mut self,
        earlier: Option<Tally>,
        describe: &dyn Fn(RowOrigin) -> String,
        summary: &mut Summary,
    ) -> Result<LoadPlan> {
        let (stage, progress) = (&self.stage, &self.stage.options.progress);
        if let Some(percent) = earlier.as_ref().map(|tally| self.percent_done(tally)) {
            progress.note(format!(
                "going on from a stopped ingest, which had read {percent}% of the input"
            ));
        }
        let needed = disk::needed(self.inputs, stage.memory, stage.spilled_bytes());
        let is_partial = stage.only.is_some() || stage.meta.span.is_some() || earlier.is_some();
        if !is_partial && disk::surely_spills(self.inputs, stage.memory) {
            stage.expect_to_spill();
        }
        if let Some(warning) = disk::warning(self.db.path(), needed, is_partial) {
            progress.note(format!("warning: {warning}"));
        }

        let mut tally = self.read_all(earlier.unwrap_or_else(|| self.new_tally()))?;
        let plan = self.plan(tally.findings.clone(), describe, summary)?;
        if summary.warnings.len() > MOST_WARNINGS {
            let more = summary.warnings.drain(MOST_WARNINGS..).count();
            summary.warnings.push(format!("and {more} more warnings"));
        }
        if !tally.is_marked {
            stage.merge_runs(&tally)?;
            let (mut marks, traced) = (stage.writer(1), std::mem::take(&mut tally.findings.traced));
            hidden::mark_unexplained_nonces(&stage.spare.take_sorted(), &mut marks.rows, progress)?;
            hidden::mark_fee_vaults(Chain::of(plan.meta.chain_id), traced, &mut marks.rows)?;
            marks.finish()?;
            tally.is_marked = true;
            stage.save(&tally, |_| true)?;
        }
        self.stage.seal();
        Ok(plan)
    }

    fn read<'s>(
        &self,
        task: &Task,
        stage: &mut crate::bulk::StageWriter<'s>,
        parts: &mut PartWriter<'s>,
        findings: &mut Findings,
    ) -> Result<()> {
        let input = &self.inputs[task.file];
        let (mut name, chain) = Name::of(&input.path);
        let has_base = self.dump.base.is_some();
        if let Some(blocks) = self.dump.blocks.as_ref().filter(|it| it.start() == it.end()) {
            name.vouch(
                narrow_block(*blocks.start())?,
                self.inputs.len() == 1 + usize::from(has_base),
            );
        }
        let mut sink = Sink {
            stage,
            parts,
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
        // A shell's `*` names litter and other datasets too.
        let is_litter =
            name::is_litter(&input.path.file_name().unwrap_or_default().to_string_lossy());
        let is_expected = (input.is_explicit || sink.name.has_dump_extension)
            && !is_litter
            && is_diff_dataset(&sink.name);
        match read_content(input, task, &mut sink) {
            Ok(()) => chain.into_iter().for_each(|chain_id| sink.chain(chain_id)),
            Err(ReadError::Unrecognised(why)) if !is_expected => {
                sink.warn(format!("passed over: {why}"))
            }
            Err(fault) => return Err(fault.at(sink.position.within(input))),
        }
        Ok(())
    }
}

/// False for a file that cryo named after a dataset of no use here.
fn is_diff_dataset(name: &Name) -> bool {
    name.cryo.as_ref().is_none_or(|(dataset, _)| dataset == "blocks" || dataset.ends_with("_diffs"))
}

fn read_content(input: &Input, task: &Task, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
    let file_name = input.path.file_name().unwrap_or_default().to_string_lossy();
    if ["geth_balance_diffs", "geth_nonce_diffs", "geth_code_diffs"]
        .iter()
        .any(|dataset| file_name.contains(dataset))
    {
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
