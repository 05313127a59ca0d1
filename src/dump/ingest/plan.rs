//! Turns the findings of all files into a `LoadPlan`, which says which blocks to add and how to
//! interpret their rows.
//!
//! This runs after every file is read and before anything is written to the index. It makes the
//! checks that no single file allows: that the files are of one chain, have at most one base state,
//! and continue from the index's head without missing blocks. `Stage::load` then carries out the
//! plan.

use super::Ingest;
use crate::bulk::LoadPlan;
use crate::chain::Chain;
use crate::chain::networks::Network;
use crate::dump::coverage::Coverage;
use crate::dump::dialect::DumpDialect;
use crate::dump::input::as_url;
use crate::dump::sink::Findings;
use crate::dump::{base, sampling};
use crate::schema::address_filter::AddressFilter;
use crate::types::narrow_block;
use crate::write::row::RowOrigin;
use crate::{Error, Result, Summary};

/// The warning for a load that adds traced blocks, on a chain that pays outside transactions.
const TRACES_OMIT_PAYMENTS: &str = "traces omit block rewards and withdrawals, so the balance of a \
    miner or a validator can be too low without being marked uncertain. For exact balances, ingest a \
    chain dump (Era1, Ere or RLP files) instead";

/// Whether the chain may change balances outside transactions, by block rewards or withdrawals.
///
/// That is so for the named public networks. It is assumed if the chain is unknown, because most
/// trace files do not name their chain, and it may be mainnet. Any other chain counts if one of its
/// headers shows such a payment, unless it is known to have other rules than Ethereum's.
fn pays_outside_transactions(chain_id: Option<u64>, has_paying_header: bool) -> bool {
    let is_public = chain_id.is_none() || Network::of(chain_id).is_some();
    is_public || has_paying_header && Chain::of(chain_id).other_rules.is_none()
}

impl Ingest<'_> {
    /// Checks the findings, and decides what the load adds. Warnings and the count of skipped
    /// blocks go to `summary`. `describe` names a row's file and line for an error.
    pub(super) fn plan(
        &self,
        findings: Findings,
        describe: &dyn Fn(RowOrigin) -> String,
        summary: &mut Summary,
    ) -> Result<LoadPlan> {
        let Findings {
            mut covers,
            empty_lists,
            mut chains,
            bases,
            oldest,
            mut warnings,
            has_unnamed_cryo,
            has_headers,
            has_payments,
            trace_span,
            samples,
            selections,
            ..
        } = findings;
        let mut meta = self.stage.meta;
        // A file of just `[]` with a number in its name is the trace of an empty block. But beside
        // renamed cryo files it may be an empty chunk of theirs, whose number means something else.
        covers.extend(empty_lists.into_iter().filter(|_| !has_unnamed_cryo));
        if self.dump.base.is_some() {
            base::check_given(self.base_role, &self.inputs[0], &bases, &covers)?;
        }
        if covers.is_empty() && bases.is_empty() && !has_headers && !self.may_hold_nothing {
            let why = warnings
                .first()
                .map(|(file, warning)| format!(" ({}: {warning})", self.inputs[*file]))
                .unwrap_or_default();
            // A URL may hold a password, so URLs are taken from the inputs, whose names leave it
            // out.
            let local = self.dump.paths.iter().filter(|path| as_url(path).is_none());
            let remote =
                self.inputs.iter().map(|input| &input.path).filter(|it| as_url(it).is_some());
            let paths: Vec<_> = local.chain(remote).map(|it| it.display().to_string()).collect();
            return Err(Error::invalid(format!(
                "found no rows of any dump in {}{why}",
                paths.join(", ")
            )));
        }
        // Threads finish in any order. Sorting makes the errors and warnings follow the files'
        // order.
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
        let declared = self.dump.blocks.as_ref().map(|blocks| {
            Ok::<_, Error>(narrow_block(*blocks.start())?..=narrow_block(*blocks.end())?)
        });
        let to = self.dump.to.map_or(u32::MAX, |to| to.try_into().unwrap_or(u32::MAX));
        if let Some(first) = base.max(oldest).filter(|first| *first > to && meta.span.is_none()) {
            return Err(Error::invalid(format!(
                "the dump begins at block {first}, after --to {to}"
            )));
        }
        let (extension, mut unproven) =
            Coverage::new(covers, declared.transpose()?)?.extension(&meta, base, to, summary)?;
        // With `--blocks` the caller has declared that blocks without rows are empty.
        if self.dump.blocks.is_none() {
            let head = meta.span.map(|span| span.head).or(base);
            unproven.extend(sampling::skipped(samples, head, &mut summary.warnings)?);
        }
        if meta.span.is_none() && extension.is_none() && !self.may_hold_nothing {
            return Err(Error::invalid(match self.dump.to {
                Some(to) => format!("the files hold no diffs up to block {to}"),
                None => "the files hold no diffs, and the index is empty, so there are no blocks to add headers to; ingest headers together with their blocks' diffs, or after them".into(),
            }));
        }
        // Narrow the span of the traces to the blocks being added, not counting a base state.
        let traced = trace_span.zip(extension.as_ref()).map(|((first, last), added)| {
            first.max(added.first.saturating_add(added.has_base.into()))..=last.min(added.head)
        });
        let traced = traced.filter(|blocks| !blocks.is_empty());
        if traced.is_some() && pays_outside_transactions(meta.chain_id, has_payments) {
            summary.warnings.insert(0, TRACES_OMIT_PAYMENTS.into());
        }
        Ok(LoadPlan {
            traced,
            may_hide_payments: extension.is_some() || has_headers,
            oldest: oldest.filter(|_| meta.span.is_none()),
            executed: None,
            meta,
            extension,
            only: self.address_filter(selections)?,
            dialect: Box::new(DumpDialect { unproven, has_unnamed_cryo }),
        })
    }

    /// Decides which addresses the load keeps, where `None` means all of them.
    ///
    /// `exported` has the address filter of each export that holds only some addresses, with its
    /// file. An empty index that was given no filter adopts that of the first such export. Every
    /// such export must then hold all the addresses that the index keeps.
    fn address_filter(
        &self,
        mut exported: Vec<(usize, AddressFilter)>,
    ) -> Result<Option<AddressFilter>> {
        exported.sort_by_key(|(file, _)| *file);
        let offered = exported.first().filter(|_| self.stage.meta.span.is_none());
        let only = self.stage.only.clone().or(offered.map(|(_, list)| list.clone()));
        for (file, list) in &exported {
            let lacking = only.as_ref().map_or(Some("every other address".into()), |only| {
                only.addresses().iter().find(|it| !list.contains(it)).map(|it| format!("{it:#x}"))
            });
            if let Some(lacking) = lacking {
                let cause = format!(
                    "it is an export of only some addresses, and lacks {lacking}, which this index needs"
                );
                return Err(Error::input(&self.inputs[*file], cause));
            }
        }
        Ok(only)
    }
}
