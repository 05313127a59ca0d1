//! Checks that what the files said of themselves fits together, and fits the index.

use super::Ingest;
use crate::bulk::Plan;
use crate::dump::coverage::Coverage;
use crate::dump::dialect::DumpDialect;
use crate::dump::sink::Findings;
use crate::dump::{base, sampling};
use crate::schema::selection::Selection;
use crate::types::narrow_block;
use crate::write::row::Source;
use crate::{Error, Result, Summary};

impl Ingest<'_> {
    pub(super) fn plan(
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
