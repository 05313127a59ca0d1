//! The `--zone` option, which every command that takes a date has. It also resolves a typed block
//! in that zone.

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

    /// Places a block that starts a range in the zone.
    pub fn start(&self, block: BlockArg) -> blockseek::Result<BlockArg> {
        block.in_zone(&self.get()?)
    }

    /// Places a block to read at, or one that ends a range, in the zone. It prints a note if a bare
    /// date leaves out blocks of that day.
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
