use anyhow::Result;
use blockseek::{Address, B256, Op};

use crate::args::{self, BlockArg, Db};
use crate::horizon::Horizon;
use crate::output::Output;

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
    /// The block, or the UTC date or time, to start from
    block: BlockArg,
    /// Only a change of this kind: C (created), U (updated) or D (deleted)
    #[arg(long, value_name = "C|U|D")]
    op: Option<Op>,
    /// Find the last change at or before the block instead
    #[arg(long)]
    back: bool,
    /// Ask about this storage slot
    #[arg(long, value_name = "S", value_parser = args::slot)]
    slot: Option<B256>,
}

impl Seek {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let snapshot = self.db.snapshot()?;
        let (subject, block) =
            ((self.address, self.slot), self.block.resolve_seek(self.back, &snapshot)?);
        let seek = if self.back {
            blockseek::Seek::back(subject, block)
        } else {
            blockseek::Seek::forward(subject, block)
        };
        let found = snapshot.seek(seek.op(self.op))?;
        let start = (!self.back).then_some((self.block, block));
        Horizon::of(&snapshot)?
            .filter(|horizon| horizon.cuts_seek(start, found))
            .inspect(Horizon::mention);
        crate::horizon::mention_doubt(subject.into(), &snapshot)?;
        Ok(output.either(&found, || match found {
            Some(change) => {
                let meaning = match change.op {
                    Op::Create => "created",
                    Op::Update => "updated",
                    Op::Delete => "deleted",
                };
                format!("block {}  {} ({meaning})", change.block, change.op)
            }
            None => format!(
                "no such change at or {} block {block}",
                if self.back { "before" } else { "after" }
            ),
        })?)
    }
}
