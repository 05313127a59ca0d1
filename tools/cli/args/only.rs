//! The `--only` option, which limits an index to some addresses. Each value is an address, or a
//! file that lists addresses.

use std::path::Path;

use anyhow::{Result, bail};
use blockseek::Address;
use blockseek::frontend::AddressList;

use super::WrongUsage;
use crate::output::{counted, note};

#[derive(clap::Args)]
pub struct Only {
    /// Keep just this address, or those in this file; may be repeated. A new index stores the list.
    /// For token balances, list each token and the contract behind its proxy too
    #[arg(long, value_name = "ADDRESS|FILE")]
    only: Vec<String>,
}

impl Only {
    /// The addresses, sorted, or `None` if there are none. With `is_strict`, a line that looks like
    /// a mistyped address is an error instead of a warning.
    pub fn addresses(&self, is_strict: bool) -> Result<Option<Vec<Address>>> {
        let mut addresses = Vec::new();
        for argument in &self.only {
            match super::address(argument) {
                Ok(address) => addresses.push(address),
                Err(_) if Path::new(argument).exists() => {
                    let list = AddressList::read(Path::new(argument), is_strict)?;
                    list.warnings
                        .iter()
                        .for_each(|warning| note(format_args!("warning: {warning}")));
                    addresses.extend(list.addresses);
                }
                Err(why) => {
                    bail!(WrongUsage(format!("--only {argument:?} is not a file, and {why}")))
                }
            }
        }
        if addresses.is_empty() {
            return Ok(None);
        }
        addresses.sort_unstable();
        addresses.dedup();
        note(format_args!("Keeping only {}.", counted(addresses.len() as u64, "address")));
        Ok(Some(addresses))
    }
}
