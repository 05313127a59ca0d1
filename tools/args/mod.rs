//! Addresses, blocks and slots as people type them.

mod block;
mod chain;
mod fill;
mod number;
mod only;
mod range;
mod slot;

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Result;
use blockseek::{Database, OpenOptions, Snapshot};

pub use self::block::{BlockArg, resolve, resolve_range};
pub use self::chain::Chain;
pub use self::fill::{FillFrom, Source};
pub use self::number::{address, checked_address, number, numbered_slot, positive_number, slot};
pub use self::only::Only;
pub use self::range::Range;
pub use self::slot::Slot;

/// Makes the exit status 2, as for what clap refuses.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongUsage(pub String);

#[derive(clap::Args)]
pub struct Db {
    /// The index's directory
    #[arg(value_name = "DB")]
    pub db: PathBuf,
}

/// Says so, once a run, when a write waits for another writer.
fn options() -> OpenOptions {
    OpenOptions::new().on_wait(|dir| {
        static SAID: std::sync::Once = std::sync::Once::new();
        SAID.call_once(|| {
            crate::output::note(format_args!("Waiting for another writer of {}.", dir.display()))
        });
    })
}

impl Db {
    /// For commands that look a few things up.
    pub fn read_only(&self) -> Result<Database> {
        Ok(options().read_only(true).open(&self.db)?)
    }

    pub fn snapshot(&self) -> Result<Snapshot> {
        Ok(self.read_only()?.snapshot()?)
    }

    /// For commands that walk whole tables.
    pub fn for_scanning(&self) -> Result<Database> {
        Ok(options().read_only(true).read_ahead(true).open(&self.db)?)
    }

    pub fn open(&self) -> Result<Database> {
        Ok(options().read_ahead(true).open(&self.db)?)
    }

    /// A block's writes are scattered, so reading ahead would only slow them.
    pub fn for_following(&self) -> Result<Database> {
        Ok(options().create(true).open(&self.db)?)
    }

    pub fn create(&self) -> Result<Database> {
        Ok(options().create(true).read_ahead(true).open(&self.db)?)
    }
}

pub fn parse_pointing<T: FromStr<Err = blockseek::Error>>(text: &str) -> Result<T> {
    pointing(text, text.parse())
}

/// Shows a syntax error under the text that has it.
pub fn pointing<T>(text: &str, parsed: blockseek::Result<T>) -> Result<T> {
    parsed.map_err(|error| {
        let blockseek::Error::Syntax { offset, cause, .. } = &error else { return error.into() };
        let (before, after) = text.split_at(text.floor_char_boundary(*offset));
        let column = before.chars().count();
        let shown = before.chars().skip(column.saturating_sub(60)).chain(after.chars().take(40));
        let shown: String =
            shown.map(|letter| if letter.is_control() { ' ' } else { letter }).collect();
        WrongUsage(format!(
            "{cause}, at column {}\n  {shown}\n  {:>width$}",
            column + 1,
            "^",
            width = column.min(60) + 1
        ))
        .into()
    })
}
