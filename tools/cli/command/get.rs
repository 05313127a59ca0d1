//! The `get` command, which shows one account, slot, token balance or contract's code as it was
//! after a block.

use alloy_primitives::KECCAK256_EMPTY;
use anyhow::{Result, ensure};
use blockseek::storage::{Location, Variable};
use blockseek::{Account, Address, Field, Snapshot};
use serde_json::json;

use super::variable::VariableJson;
use crate::args::{self, BlockArg, Db, FillFrom, Slot};
use crate::output::{Output, escape_controls, field, pairs};

/// Show an account, a slot or a token balance as it was after a block
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek get db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --at 17073190
  blockseek get db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --slot 2 --at 2023-04-18
  blockseek get db 0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640 --token 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2")]
pub struct Get {
    #[command(flatten)]
    db: Db,
    /// The account
    #[arg(value_parser = args::address)]
    address: Address,
    /// The block, or a date or time
    #[arg(long, value_name = "N", default_value = "latest")]
    at: BlockArg,
    #[command(flatten)]
    zone: args::Zone,
    #[command(flatten)]
    slot: Slot,
    /// Show its balance of this ERC-20 token
    #[arg(long, value_name = "CONTRACT", value_parser = args::address, conflicts_with = "slot")]
    token: Option<Address>,
    /// Show the code
    #[arg(long, conflicts_with_all = ["slot", "token"])]
    code: bool,
    #[command(flatten)]
    fill: FillFrom,
}

/// Says for people whether the account exists. One certain value other than zero proves that it
/// does, but its absence is certain only if all values are.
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

fn show_variable(
    variable: Variable,
    location: &Location,
    block: u64,
    output: &mut Output,
) -> Result<()> {
    ensure!(!variable.is_past_end, "at block {block}, the array is too short for that index");
    let mark = if variable.slot.uncertain { " (uncertain)" } else { "" };
    let value = variable.decoded.as_deref().map_or("unknown".into(), escape_controls) + mark;
    let typed = location
        .type_name()
        .map(|name| [("type", escape_controls(name)), ("slot", location.slot().to_string())]);
    let lines = [("block", block.to_string()), ("value", value)]
        .into_iter()
        .chain(typed.into_iter().flatten());
    Ok(output.either(&VariableJson(variable, location), || pairs(lines))?)
}

impl Get {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let location = self.slot.location()?;
        let source = self.fill.open(&self.db)?;
        let archive = source.archive();
        let block = self.zone.resolve(self.at, archive)?;
        if self.code {
            let code = archive.code(self.address, block)?.to_string();
            return Ok(output.either(&json!({"code": code}), || &code)?);
        }
        if let Some(token) = self.token {
            return super::token::get(archive, [token, self.address], block, output);
        }
        if let Some(location) = &location {
            let variable = archive.variable(self.address, location, block)?;
            return show_variable(variable, location, block, output);
        }
        let account = archive.account(self.address, block)?;
        let exists = existence(&account, self.address, block, &source.snapshot)?;
        Ok(output.either(&account, || {
            let fields = [Field::Balance, Field::Nonce, Field::Code]
                .map(|name| (name.name(), field(&account, name)));
            pairs(
                [("block", block.to_string()), ("exists", exists.into())].into_iter().chain(fields),
            )
        })?)
    }
}
