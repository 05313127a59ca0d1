//! The `backup` command, which copies one snapshot of the index to a new directory.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::progress_bar::with_cancellable_progress;
use crate::args::Db;
use crate::output::{Output, escape_controls, size};

/// Make a consistent, compacted copy, even while the index is written
#[derive(clap::Args)]
#[command(after_help = "Example:\n  blockseek backup db db-copy")]
pub struct Backup {
    #[command(flatten)]
    db: Db,
    /// A new or empty directory
    #[arg(value_name = "DEST")]
    destination: PathBuf,
}

impl Backup {
    pub fn run(self, output: &mut Output) -> Result<()> {
        with_cancellable_progress(&self.db.for_scanning()?, |db| db.backup(&self.destination))?;
        let place = escape_controls(&self.destination.display().to_string());
        let copy = Db { db: self.destination }.snapshot()?;
        let (head, bytes) = (copy.head(), copy.usage()?.file_bytes);
        let extent = head.map_or("with no blocks".into(), |head| format!("as of block {head}"));
        Ok(output.either(&json!({"head": head, "size_bytes": bytes}), || {
            format!("Copied the index to {place}, {extent}, in {}.", size(bytes))
        })?)
    }
}
