//! The `seek` command, which finds the first change at or after a block, or the last one at or
//! before it.

use anyhow::Result;
use blockseek::frontend::{self, IndexStart, TransactionRef, Transactions};
use blockseek::storage::Location;
use blockseek::{Address, Op};

use crate::args::{self, BlockArg, Db, Slot};
use crate::output::{Output, remark};

/// Find the first change at or after a block
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek seek db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 17_073_191
  blockseek seek db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 latest --back --op C")]
pub struct Seek {
    #[command(flatten)]
    db: Db,
    /// The account
    #[arg(value_parser = args::address)]
    address: Address,
    /// The block, or the date or time, to start from
    block: BlockArg,
    /// Only a change of this kind: C (created), U (updated) or D (deleted)
    #[arg(long, value_name = "C|U|D")]
    op: Option<Op>,
    /// Find the last change at or before the block instead
    #[arg(long)]
    back: bool,
    #[command(flatten)]
    slot: Slot,
    #[command(flatten)]
    zone: args::Zone,
}

impl Seek {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let location = self.slot.location()?;
        let snapshot = self.db.snapshot()?;
        let subject = (self.address, location.as_ref().map(Location::slot));
        let typed = match self.back {
            true => self.zone.end(self.block, snapshot.archive())?,
            false => self.zone.start(self.block)?,
        };
        let block = typed.resolve_seek(self.back, &snapshot)?;
        let seek = if self.back {
            blockseek::Seek::back(subject, block)
        } else {
            blockseek::Seek::forward(subject, block)
        };
        let found = match location.as_ref().filter(|location| !location.is_whole_slot()) {
            None => snapshot.seek(seek.op(self.op))?,
            Some(location) => {
                let all = snapshot.history(subject).op(self.op).reverse(self.back);
                let onward = if self.back { all.to(block) } else { all.from(block) };
                onward.of_variable(location)?.next().transpose()?
            }
        };
        let start = (!self.back).then_some((typed, block));
        remark(
            IndexStart::of(&snapshot)?
                .filter(|index_start| index_start.is_reached_by_seek(start, found)),
        );
        remark(frontend::open_doubt_note(subject.into(), &snapshot)?);
        let mut transactions = Transactions::new(&snapshot);
        let made_by = match (found, &location) {
            (Some(change), Some(it)) => transactions.of_variable(self.address, it, change.block)?,
            (Some(change), None) => transactions.of(self.address, change.block)?,
            (None, _) => TransactionRef::default(),
        };
        Ok(output.either(&found, || match found {
            Some(change) => {
                let meaning = match change.op {
                    Op::Create => "created",
                    Op::Update => "updated",
                    Op::Delete => "deleted",
                };
                let index = made_by.label().map(|index| format!("  transaction {index}"));
                let hash = made_by.hash.map(|hash| format!("  {hash}"));
                let (index, hash) = (index.unwrap_or_default(), hash.unwrap_or_default());
                format!("block {}  {} ({meaning}){index}{hash}", change.block, change.op)
            }
            None => format!(
                "no such change at or {} block {block}",
                if self.back { "before" } else { "after" }
            ),
        })?)
    }
}
