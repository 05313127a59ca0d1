//! The `--fill-from` option, which names a node to ask for the values that the index does not know.

use anyhow::Result;
use blockseek::Snapshot;
use blockseek::archive::Archive;
use blockseek::rpc::Fill;

use super::{Db, WrongUsage};
use crate::output::note;

#[derive(clap::Args)]
pub struct FillFrom {
    /// Ask this node for values that the index does not know. A pruned node is usually enough
    #[arg(long, value_name = "URL", env = "BLOCKSEEK_FILL_FROM", hide_env_values = true)]
    fill_from: Option<String>,
}

/// A snapshot of the index, with the node if one was named.
pub struct OpenIndex {
    pub snapshot: Snapshot,
    pub fill: Option<Fill>,
}

impl FillFrom {
    pub fn open(&self, db: &Db) -> Result<OpenIndex> {
        let fill =
            self.fill_from.as_deref().filter(|url| !url.is_empty()).map(Fill::new).transpose();
        let fill = fill.map_err(|wrong| WrongUsage(wrong.to_string()))?;
        let snapshot = db.snapshot()?;
        if fill.as_ref().map(|fill| fill.check(&snapshot)).transpose()? == Some(false) {
            note(format_args!("warning: {}", Fill::UNCHECKED));
        }
        Ok(OpenIndex { snapshot, fill })
    }
}

impl OpenIndex {
    pub fn archive(&self) -> Archive<'_> {
        self.fill.iter().fold(self.snapshot.archive(), Archive::fill_from)
    }
}
