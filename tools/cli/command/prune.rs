//! The `prune` command, which deletes the oldest blocks of an index.

use anyhow::Result;
use blockseek::Snapshot;
use serde_json::json;

use crate::args::{self, BlockArg, Db};
use crate::output::Output;

/// Delete the oldest blocks, so that their space is reused
#[derive(clap::Args)]
#[command(after_help = "Example:\n  blockseek prune db 17073192")]
pub struct Prune {
    #[command(flatten)]
    db: Db,
    /// The block that becomes the oldest whose state can be read
    block: BlockArg,
    #[command(flatten)]
    zone: args::Zone,
}

/// Resolves the argument so that the state at a given time stays readable, and all of a given month
/// or quarter. A time before the first block prunes nothing.
fn oldest_to_keep(block: BlockArg, snapshot: &Snapshot) -> Result<u64> {
    let status = snapshot.status()?;
    let block = if let BlockArg::Time(time) = block { BlockArg::Time(time.start()) } else { block };
    match (block, status.oldest_block) {
        (BlockArg::Time(_), Some(oldest))
            if block.resolve_start(snapshot).ok() == status.first_block =>
        {
            Ok(block.resolve(snapshot).unwrap_or(oldest))
        }
        _ => Ok(block.resolve(snapshot)?),
    }
}

impl Prune {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let db = self.db.open()?;
        let block = oldest_to_keep(self.zone.start(self.block)?, &db.snapshot()?)?;
        db.prune(block)?;
        let oldest = db.snapshot()?.status()?.oldest_block.unwrap_or(block);
        Ok(output.either(&json!({"oldest_block": oldest}), || {
            format!("The oldest block kept is now {oldest}.")
        })?)
    }
}
