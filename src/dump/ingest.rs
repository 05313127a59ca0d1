//! Reads a dump's files on all threads, checks that they fit together, and loads them.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use super::coverage::Coverage;
use super::dialect::{DumpDialect, GETH_DIFFS};
use super::hidden::{self, PartWriter};
use super::input::{Content, Input};
use super::name::{self, Name};
use super::sink::{Findings, Position, Role, Sink};
use super::{Dump, Fault, Reading, base, document, sampling, table};
use crate::bulk::{Plan, Stage};
use crate::chain::Chain;
use crate::schema::selection::Selection;
use crate::sort::Sorter;
use crate::types::narrow_block;
use crate::write::row::Source;
use crate::{Database, Error, LoadOptions, Phase, Result, Summary};

const MOST_FILES: usize = 1 << 23;
const MOST_WARNINGS: usize = 20;
/// Each thread holds some decoded pages besides its rows.
const MEMORY_PER_THREAD: usize = 16 << 20;

/// A file, or a share of a Parquet file's row groups.
struct Task {
    file: usize,
    part: usize,
    parts: usize,
}

struct Ingest<'a> {
    db: &'a Database,
    dump: &'a Dump,
    stage: Stage<'a>,
    inputs: &'a [Input],
    base_role: Role,
}

impl Database {
    /// Adds the blocks of a dump, skipping those that the index has.
    ///
    /// The load is atomic: readers see all of it or none, and bad input, a full disk or a crash
    /// leaves the index as it was.
    pub fn ingest(&self, dump: &Dump, options: &LoadOptions) -> Result<Summary> {
        let inputs = self.gather(dump)?;
        let base_role = match &dump.base {
            None => Role::Any,
            Some((_, block)) => base::role(*block, &inputs[0], &options.progress, self.path())?,
        };
        let ingest = Ingest {
            db: self,
            dump,
            stage: Stage::begin(self, options)?,
            inputs: &inputs,
            base_role,
        };
        let describe = |source: Source| Position::of(source).within(&inputs[source.file()]);
        let mut summary = Summary::default();
        let parts = Sorter::new(self.path(), ingest.stage.spare_memory());
        let mut findings = ingest.read_all(&parts)?;
        let traced = std::mem::take(&mut findings.traced);
        let plan = ingest.plan(findings, &describe, &mut summary)?;
        let mut marks = ingest.stage.writer(1);
        hidden::mark_unexplained_nonces(&parts.finish()?, &mut marks.rows)?;
        hidden::mark_fee_vaults(Chain::of(plan.meta.chain_id), traced, &mut marks.rows)?;
        marks.finish()?;
        if summary.warnings.len() > MOST_WARNINGS {
            let more = summary.warnings.drain(MOST_WARNINGS..).count();
            summary.warnings.push(format!("and {more} more warnings"));
        }
        ingest.stage.load(&plan, &describe, summary)
    }

    /// The base state's file first, and each file once.
    fn gather(&self, dump: &Dump) -> Result<Vec<Input>> {
        let mut inputs: Vec<Input> =
            dump.base.iter().map(|(path, _)| Input::named(path)).collect::<Result<_>>()?;
        dump.paths.iter().try_for_each(|path| Input::gather(path, self.path(), &mut inputs))?;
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
    fn read_all(&self, parts: &Sorter) -> Result<Findings> {
        let sizes: Option<u64> = self.inputs.iter().map(|input| input.size).sum();
        self.stage.options.progress.begin(Phase::Reading, sizes.unwrap_or(0));
        let threads = rayon::current_num_threads().min(self.stage.memory / MEMORY_PER_THREAD + 2);
        let mut tasks = Vec::new();
        for (file, input) in self.inputs.iter().enumerate() {
            let parts = if self.inputs.len() < 8 * threads && input.as_parquet().is_some() {
                threads
            } else {
                1
            };
            tasks.extend((0..parts).map(|part| Task { file, part, parts }));
        }

        let next = AtomicUsize::new(0);
        let work = |_| -> Result<Findings, (usize, Error)> {
            let (mut writer, mut findings) = (self.stage.writer(threads), Findings::default());
            let mut parts = PartWriter(parts.writer(threads));
            loop {
                let number = next.fetch_add(1, Ordering::Relaxed);
                let Some(task) = tasks.get(number) else { break };
                self.read(task, &mut writer, &mut parts, &mut findings).map_err(|error| {
                    next.store(tasks.len(), Ordering::Relaxed);
                    (number, error)
                })?;
            }
            let flushed = parts.0.flush().and(writer.finish());
            flushed.map(|()| findings).map_err(|error| (tasks.len(), error))
        };
        let (mut all, mut errors) = (Findings::default(), Vec::new());
        for outcome in (0..threads).into_par_iter().with_max_len(1).map(work).collect::<Vec<_>>() {
            outcome.map_or_else(|error| errors.push(error), |findings| all.merge(findings));
        }
        self.stage.options.progress.check()?;
        // Tasks start in order, so the first error is the same on every run.
        errors
            .into_iter()
            .min_by_key(|(number, _)| *number)
            .map_or(Ok(all), |(_, error)| Err(error))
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
            Err(Fault::Unrecognised(why)) if !is_expected => {
                sink.warn(format!("passed over: {why}"))
            }
            Err(fault) => return Err(fault.at(sink.position.within(input))),
        }
        Ok(())
    }

    fn plan(
        &self,
        findings: Findings,
        describe: &dyn Fn(Source) -> String,
        summary: &mut Summary,
    ) -> Result<Plan> {
        let Findings {
            mut covers,
            empty_lists,
            mut chains,
            bases,
            oldest,
            mut warnings,
            has_unnamed_cryo,
            has_headers,
            samples,
            selections,
            ..
        } = findings;
        let mut meta = self.stage.meta;
        covers.extend(empty_lists.into_iter().filter(|_| !has_unnamed_cryo));
        if self.dump.base.is_some() {
            base::check_given(self.base_role, &self.inputs[0], &bases, &covers)?;
        }
        if covers.is_empty() && bases.is_empty() && !has_headers {
            let why = warnings
                .first()
                .map(|(file, warning)| format!(" ({}: {warning})", self.inputs[*file]))
                .unwrap_or_default();
            let paths: Vec<_> =
                self.dump.paths.iter().map(|path| path.display().to_string()).collect();
            return Err(Error::invalid(format!(
                "found no rows of any dump in {}{why}",
                paths.join(", ")
            )));
        }
        chains.sort_by_key(|(_, source)| source.file());
        chains
            .into_iter()
            .try_for_each(|(chain_id, source)| meta.join_chain(chain_id, describe(source)))?;
        warnings.sort();
        warnings.dedup();
        summary.warnings.extend(
            warnings.into_iter().map(|(file, warning)| format!("{}: {warning}", self.inputs[file])),
        );

        let base = base::admit(self.inputs, &bases, &mut meta, summary)?;
        let vouched = self.dump.blocks.as_ref().map(|blocks| {
            Ok::<_, Error>(narrow_block(*blocks.start())?..=narrow_block(*blocks.end())?)
        });
        let (extension, mut unproven) =
            Coverage::new(covers, vouched.transpose()?)?.extension(&meta, base, summary)?;
        if self.dump.blocks.is_none() {
            let head = meta.span.map(|span| span.head).or(base);
            unproven.extend(sampling::skipped(samples, head, &mut summary.warnings)?);
        }
        if meta.span.is_none() && extension.is_none() {
            return Err(Error::invalid(
                "the files hold no diffs, and the index no blocks to add hashes and timestamps to",
            ));
        }
        Ok(Plan {
            oldest: oldest.filter(|_| meta.span.is_none()),
            meta,
            extension,
            only: self.selection(selections)?,
            dialect: Box::new(DumpDialect { unproven, has_unnamed_cryo }),
        })
    }

    /// An export of some addresses gives its list to an empty index, and must hold all of any other's.
    fn selection(&self, mut exported: Vec<(usize, Selection)>) -> Result<Option<Selection>> {
        exported.sort_by_key(|(file, _)| *file);
        let offered = exported.first().filter(|_| self.stage.meta.span.is_none());
        let only = self.stage.only.clone().or(offered.map(|(_, list)| list.clone()));
        for (file, list) in &exported {
            let lacking = only.as_ref().map_or(Some("every other address".into()), |only| {
                only.addresses().iter().find(|it| !list.contains(it)).map(|it| format!("{it:#x}"))
            });
            if let Some(lacking) = lacking {
                let cause = format!("it is an export of only some addresses, and lacks {lacking}");
                return Err(Error::input(&self.inputs[*file], cause));
            }
        }
        Ok(only)
    }
}

/// False for a file that cryo named after a dataset of no use here.
fn is_diff_dataset(name: &Name) -> bool {
    name.cryo.as_ref().is_none_or(|(dataset, _)| dataset == "blocks" || dataset.ends_with("_diffs"))
}

fn read_content(input: &Input, task: &Task, sink: &mut Sink<'_, '_>) -> Reading<()> {
    let file_name = input.path.file_name().unwrap_or_default().to_string_lossy();
    if ["geth_balance_diffs", "geth_nonce_diffs", "geth_code_diffs"]
        .iter()
        .any(|dataset| file_name.contains(dataset))
    {
        return Err(GETH_DIFFS.into());
    }
    if !is_diff_dataset(&sink.name) {
        return Err(Fault::Unrecognised("it is one of cryo's datasets that hold no diffs".into()));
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
