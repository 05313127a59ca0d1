use alloy_primitives::hex;
use anyhow::Result;
use blockseek::{Address, B256, Field};
use serde_json::json;

use crate::args::{self, BlockArg, Db};
use crate::output::{self, Output, field, pairs};

/// Show an account or a slot as it was after a block
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek get db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --at 17073190
  blockseek get db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --slot 2 --at 2023-04-18")]
pub struct Get {
    #[command(flatten)]
    db: Db,
    /// The account
    #[arg(value_parser = args::address)]
    address: Address,
    /// The block, or a UTC date or time
    #[arg(long, value_name = "N", default_value = "latest")]
    at: BlockArg,
    /// Show this storage slot
    #[arg(long, value_name = "S", value_parser = args::slot)]
    slot: Option<B256>,
    /// Show the code
    #[arg(long, conflicts_with = "slot")]
    code: bool,
}

impl Get {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let snapshot = self.db.snapshot()?;
        let block = self.at.resolve(&snapshot)?;
        if self.code {
            let code = hex::encode_prefixed(snapshot.code(self.address, block)?);
            return Ok(output.either(&json!({"code": code}), || &code)?);
        }
        if let Some(slot) = self.slot {
            let value = snapshot.storage(self.address, slot, block)?;
            return Ok(output.either(&value, || {
                pairs([("block", block.to_string()), ("value", output::slot(&value))])
            })?);
        }
        let account = snapshot.account(self.address, block)?;
        Ok(output.either(&account, || {
            let exists =
                account.exists.map_or("unknown", |exists| if exists { "yes" } else { "no" });
            let fields = [Field::Balance, Field::Nonce, Field::Code]
                .map(|name| (name.name(), field(&account, name)));
            pairs(
                [("block", block.to_string()), ("exists", exists.into())].into_iter().chain(fields),
            )
        })?)
    }
}
