//! The `--slot` and `--layout` options, which name a storage slot by its number, by a mapping's
//! key, or by a variable's name.

use std::path::PathBuf;

use anyhow::Result;
use blockseek::frontend;
use blockseek::storage::{Layout, Location};

use super::with_syntax_pointer;
use crate::output::{note, remark};

#[derive(clap::Args)]
pub struct Slot {
    /// Ask about this storage slot: 5, '3[0xabc…]', '3[0xabc…]+1', eip1967.proxy.implementation, or with --layout a variable.
    /// A key follows Solidity's rule; for a Vyper contract, write 'vyper:3[0xabc…]'
    #[arg(long, value_name = "S")]
    slot: Option<String>,
    /// solc's, forge's or Vyper's storage layout, so that --slot takes 'balances[0xabc…]' or config.owner
    #[arg(long, value_name = "FILE", requires = "slot")]
    layout: Option<PathBuf>,
}

impl Slot {
    pub fn location(&self) -> Result<Option<Location>> {
        let Some(text) = &self.slot else { return Ok(None) };
        let layout = self.layout.as_ref().map(Layout::read).transpose()?;
        let (location, warnings) =
            with_syntax_pointer(text, frontend::location(text, layout.as_ref()))?;
        warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
        location.notes().iter().map(Some).for_each(remark);
        Ok(Some(location))
    }
}
