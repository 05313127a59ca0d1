use alloy_primitives::{KECCAK256_EMPTY, hex};
use anyhow::Result;
use blockseek::{Account, Address, B256, Field, Snapshot};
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

/// One certain value that is not zero proves an account; its absence takes them all.
fn existence(
    account: &Account,
    address: Address,
    block: u64,
    snapshot: &Snapshot,
) -> Result<&'static str> {
    let mut is_in_doubt = !account.uncertain.is_empty();
    match account.exists {
        None => return Ok("unknown"),
        Some(false) => return Ok(if is_in_doubt { "no (uncertain)" } else { "no" }),
        Some(true) => {}
    }
    let signs = [
        (Field::Balance, account.balance.is_some_and(|wei| !wei.is_zero())),
        (Field::Nonce, account.nonce.is_some_and(|nonce| nonce > 0)),
        (Field::Code, account.code_hash.is_some_and(|hash| hash != KECCAK256_EMPTY)),
    ];
    if signs.iter().any(|(field, is_set)| *is_set && !account.uncertain.contains(*field)) {
        return Ok("yes");
    }
    for slot in snapshot.slots(address, block)? {
        if !slot?.1.uncertain {
            return Ok("yes");
        }
        is_in_doubt = true;
    }
    Ok(if is_in_doubt { "yes (uncertain)" } else { "yes" })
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
        let exists = existence(&account, self.address, block, &snapshot)?;
        Ok(output.either(&account, || {
            let fields = [Field::Balance, Field::Nonce, Field::Code]
                .map(|name| (name.name(), field(&account, name)));
            pairs(
                [("block", block.to_string()), ("exists", exists.into())].into_iter().chain(fields),
            )
        })?)
    }
}
