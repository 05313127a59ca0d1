//! The `verify` command, which checks the tables of an index against each other, to find damage.

use anyhow::{Result, bail};
use serde_json::json;

use super::progress_bar::with_cancellable_progress;
use crate::args::Db;
use crate::output::{Output, counted, escape_controls};

/// Check the index for damage by comparing its tables, and exit 1 if there is any
#[derive(clap::Args)]
#[command(after_help = "Example:\n  blockseek verify db")]
pub struct Verify {
    #[command(flatten)]
    db: Db,
}

impl Verify {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let verdict =
            with_cancellable_progress(&self.db.for_scanning()?, |db| db.snapshot()?.verify())?;
        let json = json!({"ok": verdict.is_sound(), "problem_count": verdict.problem_count, "problems": verdict.problems});
        let written = output.either(&json, || match verdict.is_sound() {
            true => "ok: histories, changesets, state, code and indexes agree".into(),
            false => verdict
                .problems
                .iter()
                .map(|problem| escape_controls(problem) + "\n")
                .collect::<String>(),
        });
        // Damage must show in the exit status even if nobody reads the list.
        if !verdict.is_sound() {
            bail!(
                "the index is damaged: {}. Its answers may be wrong, so restore a backup or load it again",
                counted(verdict.problem_count, "problem")
            );
        }
        Ok(written?)
    }
}
