//! The `upgrade` command, which rewrites an index of an older format in place.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use blockseek::{Error, LoadOptions, Progress};
use bytesize::ByteSize;
use serde_json::json;

use super::progress_bar::with_progress_bar;
use crate::args::Db;
use crate::interrupt;
use crate::output::Output;

/// Rewrite an index of an older format in place; if stopped, it can be resumed
#[derive(clap::Args)]
#[command(after_help = "Example:\n  blockseek upgrade db")]
pub struct Upgrade {
    #[command(flatten)]
    db: Db,
    /// Memory for sorting; what does not fit goes to temporary files in the index's directory
    #[arg(long, value_name = "SIZE", default_value = "1GiB")]
    memory: ByteSize,
}

impl Upgrade {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (db, progress) = (self.db.open()?, Arc::new(Progress::default()));
        let options = LoadOptions::new().memory(self.memory.0 as usize).progress(progress.clone());
        let stopper = progress.clone();
        interrupt::on_signal(1, move || stopper.cancel())?;
        let old_format = db.snapshot()?.format()?;
        let upgraded =
            with_progress_bar(&progress, || db.upgrade(&options)).map_err(|error| match error {
                Error::Interrupted => anyhow!(error).context(
                    "the upgrade is not finished; run the same command again to continue it",
                ),
                other => other.into(),
            })?;
        let format = db.snapshot()?.format()?;
        Ok(output.either(&json!({"upgraded": upgraded, "format": format}), || match upgraded {
            true if old_format > 1 => format!("The index now has format {format}."),
            true => format!("The index now has format {format}. Later blocks reuse the space that this freed; `backup` makes a copy without it."),
            false => format!("The index already has format {format}."),
        })?)
    }
}
