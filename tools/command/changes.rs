use anyhow::Result;
use blockseek::{AccountChange, Field};

use crate::args::{self, BlockArg, Db};
use crate::horizon;
use crate::output::{self, Output, field};

/// List what a block, or a range of blocks, changed
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek changes db 17073191
  blockseek changes db 17073191 --to latest --storage --json")]
pub struct Changes {
    #[command(flatten)]
    db: Db,
    /// The block, or the first of the range
    block: BlockArg,
    /// The last block of the range
    #[arg(long, value_name = "N")]
    to: Option<BlockArg>,
    /// List storage slots instead of accounts
    #[arg(long)]
    storage: bool,
}

/// A line for each field that differs, the later ones under the first.
fn describe(change: &AccountChange, tracks_storage: bool) -> String {
    let lead = format!("{:>10}  {:#x}  {:<2}  ", change.block, change.address, change.op);
    let (before, after) = (&change.before, &change.after);
    let differs = [
        before.balance != after.balance,
        before.nonce != after.nonce,
        before.code_hash != after.code_hash,
    ];
    let fields = [Field::Balance, Field::Nonce, Field::Code]
        .into_iter()
        .zip(differs)
        .filter(|(_, differs)| *differs);
    let lines: Vec<String> = fields
        .map(|(name, _)| format!("{name:<7}  {} → {}", field(before, name), field(after, name)))
        .collect();
    let rest = if tracks_storage { "storage" } else { "values not recorded" };
    let lines = if lines.is_empty() {
        rest.into()
    } else {
        lines.join(&format!("\n{:1$}", "", lead.len()))
    };
    lead + &lines
}

impl Changes {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let snapshot = self.db.snapshot()?;
        crate::horizon::mention_selection(&snapshot)?;
        let status = snapshot.status()?;
        let from = match self.block {
            BlockArg::Earliest => BlockArg::Number(status.first_block.unwrap_or(0)),
            block if self.to.is_none() => BlockArg::Number(block.resolve(&snapshot)?),
            block => block,
        };
        let (first, last) = args::resolve_range(Some(from), self.to, &snapshot)?;
        let first = first.unwrap_or(0);
        let last = last.unwrap_or(first);
        if let BlockArg::Time(_) = from {
            horizon::mention_if_cut(from, first, &snapshot)?;
            if first > last {
                return Ok(output.text("no changes")?);
            }
        }
        let tracks_storage = status.tracked.contains(Field::Storage);
        let mut heading = Some(format!("{:>10}  {:<42}  op  change", "block", "address"));
        if self.storage {
            for change in snapshot.storage_changes(first..=last)? {
                let change = change?;
                heading.take().map_or(Ok(()), |heading| output.text(heading))?;
                let (before, after) = (output::slot(&change.before), output::slot(&change.after));
                output.either(&change, || {
                    format!(
                        "{:>10}  {:#x}  {:<2}  slot {}  {before} → {after}",
                        change.block, change.address, change.op, change.slot
                    )
                })?;
            }
        } else {
            for change in snapshot.changes(first..=last)? {
                let change = change?;
                heading.take().map_or(Ok(()), |heading| output.text(heading))?;
                output.either(&change, || describe(&change, tracks_storage))?;
            }
        }
        Ok(heading.map_or(Ok(()), |_| output.text("no changes"))?)
    }
}
