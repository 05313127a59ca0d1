//! Cross-checking every table against the others.

mod blocks;
mod changesets;
mod events;
mod records;
mod runs;

use std::collections::HashMap;

use alloy_primitives::B256;

use crate::schema::meta::Format;
use crate::schema::{ACCOUNT, ACCOUNT_RUNS, BODY, CHANGED, SLOT_RUNS, TABLES};
use crate::write::Unfinished;
use crate::{Cursor, Error, Phase, Result, Snapshot, Status, search};

/// Problems past this many are only counted.
const MOST_LISTED: usize = 100;

/// What [`Snapshot::verify`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Verdict {
    /// How many disagreements there are.
    pub problem_count: u64,
    /// The first hundred, a sentence each.
    pub problems: Vec<String>,
}

impl Verdict {
    /// Whether everything agrees.
    pub fn is_sound(&self) -> bool {
        self.problem_count == 0
    }

    fn report(&mut self, problem: String) {
        self.problem_count += 1;
        if self.problems.len() < MOST_LISTED {
            self.problems.push(problem);
        }
    }

    /// Damage ends the check that met it; any other error ends them all.
    fn note_damage(&mut self, subject: &str, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(Error::Corrupt { detail }) => self.report(format!("{subject}: {detail}")),
            other => other?,
        }
        Ok(())
    }
}

struct Verifier<'t> {
    snapshot: &'t Snapshot,
    /// It also sees what an unfinished load has written.
    cursor: Cursor<'t>,
    verdict: Verdict,
    /// How many records hold each code hash.
    code_holders: HashMap<B256, u32>,
    /// Gaps that changesets point to.
    gaps: u64,
    /// Events in runs that the blocks' lists must name.
    listable: u64,
}

impl Verifier<'_> {
    fn expect(&mut self, holds: bool, problem: impl FnOnce() -> String) {
        if !holds {
            self.verdict.report(problem());
        }
    }

    fn hold_code(&mut self, hash: Option<B256>) {
        if let Some(hash) = hash.filter(|hash| !hash.is_zero()) {
            *self.code_holders.entry(hash).or_default() += 1;
        }
    }
}

impl Snapshot {
    /// Reads the whole index: its pages first, then histories against changesets, state, code,
    /// gaps, blocks, labels and secondary indexes. Damage is in the verdict, not an error.
    pub fn verify(&self) -> Result<Verdict> {
        self.check(true)
    }

    /// For work that would pass damage on. The blocks' lists are left to their checksums, since
    /// following them reads the runs in no order.
    pub(crate) fn require_sound(&self) -> Result<()> {
        match self.check(false)?.problems.into_iter().next() {
            Some(problem) => Err(Error::corrupt(format!("{problem}; `verify` lists all"))),
            None => Ok(()),
        }
    }

    /// An account's change is met in its history and in its run, and either kind in a list.
    fn records_to_check(&self, follows_lists: bool) -> Result<u64> {
        let Status { changes, storage_changes, .. } = self.status()?;
        let mut counts = vec![changes, changes, storage_changes, self.txn.entries(ACCOUNT)?];
        if self.meta.format == Format::One {
            counts.push(storage_changes);
        } else {
            let tables = [ACCOUNT_RUNS, SLOT_RUNS, CHANGED, BODY];
            for packs in tables.into_iter().filter(|table| self.txn.has(*table)) {
                counts.push(self.txn.entries(packs)?.saturating_mul(runs::PACK_WORK));
            }
            counts
                .extend(follows_lists.then_some([changes, storage_changes]).into_iter().flatten());
        }
        Ok(counts.into_iter().fold(0, u64::saturating_add))
    }

    fn check(&self, follows_lists: bool) -> Result<Verdict> {
        let work = Unfinished::load(&self.txn)?.filter(|_| self.meta.frozen.is_some());
        let ahead = work.map_or(self.meta, |work| work.ahead);
        let mut verifier = Verifier {
            snapshot: self,
            cursor: Cursor::new(&self.txn, &ahead),
            verdict: Verdict::default(),
            code_holders: HashMap::new(),
            gaps: 0,
            listable: 0,
        };
        let verdict = &mut verifier.verdict;
        for (subject, outcome) in self.txn.check_pages(&TABLES, &self.watcher) {
            verdict.note_damage(subject, outcome)?;
        }
        self.watcher.check()?;
        // Whatever else is wrong would follow from that.
        if !verdict.is_sound() {
            return Ok(verifier.verdict);
        }

        self.watcher.begin(Phase::Verifying, self.records_to_check(follows_lists)?);
        type Check<'t> = fn(&mut Verifier<'t>) -> Result<()>;
        let (one, two) = (self.meta.format == Format::One, self.meta.format == Format::Two);
        let any = self.meta.span.is_some();
        let checks: [(bool, &str, Check<'_>); 18] = [
            (two, "meta", Verifier::check_sum),
            (any && one, "changesets", Verifier::check_chunks),
            (any && two, "runs", Verifier::check_packs),
            (any, "history", Verifier::check_history),
            (any, "account", Verifier::check_accounts),
            (any, "account", Verifier::check_digest),
            (any && one, "storage", Verifier::check_storage),
            (any && one, "account_changes", Verifier::check_account_changes),
            (any && one, "storage_changes", Verifier::check_storage_changes),
            (any && two, "account_runs", Verifier::check_account_runs),
            (any && two, "slot_runs", Verifier::check_slot_runs),
            (any && two && follows_lists, "changed", Verifier::check_lists),
            (any, "gap", Verifier::check_gaps),
            (any, "gap", Verifier::check_doubts),
            (any, "code", Verifier::check_code),
            (any, "block", Verifier::check_blocks),
            (any && two && self.txn.has(BODY), "body", Verifier::check_bodies),
            (true, "label", Verifier::check_labels),
        ];
        for (_, subject, check) in checks.into_iter().filter(|(applies, ..)| *applies) {
            let outcome = check(&mut verifier);
            verifier.verdict.note_damage(subject, outcome)?;
        }
        let mut verdict = verifier.verdict;
        let outcome = search::check_postings(self, &mut |problem| verdict.report(problem));
        verdict.note_damage("posting", outcome)?;
        Ok(verdict)
    }
}
