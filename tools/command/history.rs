use anyhow::Result;
use blockseek::{Address, B256, Change, Op};
use serde::Serialize;
use serde_json::json;

use crate::args::{self, BlockArg, Db};
use crate::horizon;
use crate::output::{self, ACCOUNT_HEADING, Output, account_columns};

/// List the changes of an account or a slot
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek history db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --reverse --limit 10 --values
  blockseek history db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --plot")]
pub struct History {
    #[command(flatten)]
    db: Db,
    /// The account
    #[arg(value_parser = args::address)]
    address: Address,
    /// The first block [default: the oldest kept]
    #[arg(long, value_name = "N")]
    from: Option<BlockArg>,
    /// The last block [default: the head]
    #[arg(long, value_name = "N")]
    to: Option<BlockArg>,
    /// Only changes of this kind: C (created), U (updated) or D (deleted)
    #[arg(long, value_name = "C|U|D")]
    op: Option<Op>,
    /// Ask about this storage slot
    #[arg(long, value_name = "S", value_parser = args::slot)]
    slot: Option<B256>,
    /// Newest first
    #[arg(long)]
    reverse: bool,
    /// Stop after this many
    #[arg(long, value_name = "K", value_parser = args::number)]
    limit: Option<u64>,
    /// Add the values after each change
    #[arg(long, group = "view")]
    values: bool,
    /// Only count them
    #[arg(long, group = "view")]
    count: bool,
    /// Draw the activity over blocks
    #[arg(long, group = "view")]
    plot: bool,
}

#[derive(Serialize)]
struct WithValue<T> {
    #[serde(flatten)]
    change: Change,
    #[serde(flatten)]
    value: T,
    timestamp: Option<u64>,
    transaction: Option<u32>,
}

impl History {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let snapshot = self.db.snapshot()?;
        let (from, to) = args::resolve_range(self.from, self.to, &snapshot)?;
        let history = snapshot
            .history((self.address, self.slot))
            .from(from)
            .to(to)
            .op(self.op)
            .reverse(self.reverse);
        let limit = self.limit.unwrap_or(u64::MAX);
        // The newest few changes are all there, however late the index begins.
        let reached = match self.limit.filter(|_| self.reverse) {
            Some(limit) => history.iter()?.nth((limit as usize).saturating_sub(1)).transpose()?,
            None => None,
        };
        let (typed, start) = match reached {
            Some(change) => (BlockArg::Number(change.block), change.block),
            None => (self.from.unwrap_or(BlockArg::Earliest), from.unwrap_or(0)),
        };
        horizon::mention_if_cut(typed, start, &snapshot)?;
        horizon::mention_doubt((self.address, self.slot).into(), &snapshot)?;
        if self.count {
            let count = history.count()?.min(limit);
            return Ok(output.either(&json!({"count": count}), || count)?);
        }
        let mut changes = history.iter()?.take(limit as usize).peekable();
        if changes.peek().is_none() {
            return Ok(output.text("no changes")?);
        }
        if self.plot {
            let status = snapshot.status()?;
            let (first, head) = (status.first_block.unwrap_or(0), status.head.unwrap_or(0));
            return super::plot::draw(
                changes,
                from.unwrap_or(0).max(first)..=to.unwrap_or(head).min(head),
                output,
            );
        }

        let values = if self.slot.is_some() { "value" } else { ACCOUNT_HEADING.trim_end() };
        output.text(
            format!("{:>10}  op  {}", "block", if self.values { values } else { "" }).trim_end(),
        )?;
        let mut cursor = snapshot.cursor();
        for change in changes {
            let change = change?;
            let row = |values: String| format!("{:>10}  {:<2}  {values}", change.block, change.op);
            if !self.values {
                output.either(&change, || row(String::new()))?;
                continue;
            }
            let timestamp = snapshot.header(change.block)?.timestamp;
            let transaction = cursor.transaction((self.address, self.slot), change.block)?;
            if let Some(slot) = self.slot {
                let value = cursor.storage(self.address, slot, change.block)?;
                let line = WithValue { change, value, timestamp, transaction };
                output.either(&line, || row(output::slot(&value)))?;
            } else {
                let value = cursor.account(self.address, change.block)?;
                let line = WithValue { change, value, timestamp, transaction };
                output.either(&line, || row(account_columns(&value)))?;
            }
        }
        Ok(())
    }
}
