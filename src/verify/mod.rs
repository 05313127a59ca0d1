//! Cross-checking every table against the others.

mod blocks;
mod changesets;
mod records;

use std::collections::HashMap;

use alloy_primitives::B256;

use crate::kv::pages::DataFile;
use crate::schema::TABLES;
use crate::{Cursor, Error, Result, Snapshot, search};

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
    cursor: Cursor<'t>,
    verdict: Verdict,
    /// How many records hold each code hash.
    code_holders: HashMap<B256, u32>,
    /// Gaps that changesets point to.
    gaps: u64,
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
        let mut verifier = Verifier {
            snapshot: self,
            cursor: self.cursor(),
            verdict: Verdict::default(),
            code_holders: HashMap::new(),
            gaps: 0,
        };
        let verdict = &mut verifier.verdict;
        let file = DataFile::read(&self.txn.env.data).map_err(Error::corrupt)?;
        verdict.note_damage("the free list", file.check_free_list().map_err(Error::corrupt))?;
        for table in TABLES.into_iter().filter(|table| self.txn.has(*table)) {
            verdict.note_damage(
                table.label(),
                self.txn.tree(table).and_then(|tree| file.check(tree).map_err(Error::corrupt)),
            )?;
        }
        // LMDB would follow a damaged page to a crash.
        if !verdict.is_sound() {
            return Ok(verifier.verdict);
        }

        type Check<'t> = fn(&mut Verifier<'t>) -> Result<()>;
        let chain: [(&str, Check<'_>); 10] = [
            ("changesets", Verifier::check_chunks),
            ("history", Verifier::check_history),
            ("account", Verifier::check_accounts),
            ("storage", Verifier::check_storage),
            ("account_changes", Verifier::check_account_changes),
            ("storage_changes", Verifier::check_storage_changes),
            ("gap", Verifier::check_gaps),
            ("gap", Verifier::check_doubts),
            ("code", Verifier::check_code),
            ("block", Verifier::check_blocks),
        ];
        for (subject, check) in chain
            .into_iter()
            .filter(|_| self.meta.span.is_some())
            .chain([("label", Verifier::check_labels as Check<'_>)])
        {
            let outcome = check(&mut verifier);
            verifier.verdict.note_damage(subject, outcome)?;
        }
        let mut verdict = verifier.verdict;
        let outcome = search::check_postings(self, &mut |problem| verdict.report(problem));
        verdict.note_damage("posting", outcome)?;
        Ok(verdict)
    }
}
