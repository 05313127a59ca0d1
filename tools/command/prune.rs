use anyhow::Result;
use serde_json::json;

use crate::args::{BlockArg, Db};
use crate::output::Output;

/// Forget the oldest blocks, so that their space is reused
#[derive(clap::Args)]
#[command(after_help = "Example:\n  blockseek prune db 17073192")]
pub struct Prune {
    #[command(flatten)]
    db: Db,
    /// The block that becomes the oldest whose state can be read
    block: BlockArg,
}

impl Prune {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let db = self.db.open()?;
        let block = self.block.resolve(&db.snapshot()?)?;
        db.prune(block)?;
        let oldest = db.snapshot()?.status()?.oldest_block.unwrap_or(block);
        Ok(output.either(&json!({"oldest_block": oldest}), || {
            format!("The oldest block kept is now {oldest}.")
        })?)
    }
}
