//! The `unwind` command, which undoes the newest blocks of an index.

use anyhow::Result;
use serde_json::json;

use crate::args::{self, BlockArg, Db};
use crate::output::Output;

/// Undo the newest blocks
#[derive(clap::Args)]
#[command(after_help = "Example:\n  blockseek unwind db 17073191")]
pub struct Unwind {
    #[command(flatten)]
    db: Db,
    /// The block that becomes the head
    block: BlockArg,
    #[command(flatten)]
    zone: args::Zone,
}

impl Unwind {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let db = self.db.open()?;
        let snapshot = db.snapshot()?;
        let block = self.zone.end(self.block, snapshot.archive())?.resolve_end(&snapshot)?;
        drop(snapshot);
        db.unwind(block)?;
        let head = db.snapshot()?.head();
        Ok(output.either(&json!({"head": head}), || {
            head.map_or("The index is now empty.".into(), |head| {
                format!("The head is now block {head}.")
            })
        })?)
    }
}
