//! A slot by number, by a mapping's key, or by name.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use blockseek::frontend;
use blockseek::storage::{Layout, Location};
use encoding_rs_io::DecodeReaderBytes;

use super::pointing;
use crate::output::{note, remark};

/// A little more than the library takes, so that it refuses a larger file.
const MOST_READ: u64 = 65 << 20;

#[derive(clap::Args)]
pub struct Slot {
    /// Ask about this storage slot: 5, '3[0xabc…]', '3[0xabc…]+1', or with --layout a variable.
    /// A key follows Solidity's rule; for a Vyper contract, write 'vyper:3[0xabc…]'
    #[arg(long, value_name = "S")]
    slot: Option<String>,
    /// solc's, forge's or Vyper's storage layout, so that --slot takes 'balances[0xabc…]' or config.owner
    #[arg(long, value_name = "FILE", requires = "slot")]
    layout: Option<PathBuf>,
}

fn read_layout(path: &Path) -> Result<Layout> {
    let mut text = String::new();
    DecodeReaderBytes::new(std::fs::File::open(path)?.take(MOST_READ)).read_to_string(&mut text)?;
    Ok(text.parse()?)
}

impl Slot {
    pub fn location(&self) -> Result<Option<Location>> {
        let Some(text) = &self.slot else { return Ok(None) };
        let layout =
            self.layout.as_ref().map(|it| read_layout(it).context(it.display().to_string()));
        let layout = layout.transpose()?;
        let (location, warnings) = pointing(text, frontend::location(text, layout.as_ref()))?;
        warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
        location.notes().iter().map(Some).for_each(remark);
        Ok(Some(location))
    }
}
