//! `--zone`, for each command that takes a date.

use blockseek::archive::Archive;
use blockseek::frontend::{self, BlockArg};

use crate::output::remark;

fn known(name: &str) -> blockseek::Result<String> {
    name.parse::<frontend::Zone>().map(|_| name.into())
}

#[derive(clap::Args)]
pub struct Zone {
    /// The time zone of dates, times and periods, such as Europe/Berlin [default: UTC]
    #[arg(long = "zone", id = "zone", value_name = "NAME", value_parser = known)]
    #[arg(visible_alias = "tz", alias = "timezone")]
    pub name: Option<String>,
}

impl Zone {
    pub fn get(&self) -> blockseek::Result<frontend::Zone> {
        self.name.as_deref().map_or(Ok(frontend::Zone::default()), str::parse)
    }

    /// For a block that starts a range.
    pub fn start(&self, block: BlockArg) -> blockseek::Result<BlockArg> {
        block.in_zone(&self.get()?)
    }

    /// For a block to read at, or that ends a range. It says so if a bare date leaves blocks out.
    pub fn end(&self, block: BlockArg, archive: Archive<'_>) -> blockseek::Result<BlockArg> {
        let block = self.start(block)?;
        remark(block.date_note(archive)?);
        Ok(block)
    }

    /// The number of the block to read at.
    pub fn resolve(&self, block: BlockArg, archive: Archive<'_>) -> blockseek::Result<u64> {
        self.end(block, archive)?.resolve_in(archive)
    }
}
