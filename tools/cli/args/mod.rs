//! Arguments that several commands share, and the ways of opening an index.
//!
//! The parsing itself is in `blockseek::frontend`, so that Python and the explorer accept the same
//! text. This module adds clap's declarations, and prints the warnings.

mod chain;
mod fill;
mod only;
mod range;
mod slot;
mod zone;

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Result;
pub use blockseek::frontend::{BlockArg, checked_address, number, numbered_slot, slot};
use blockseek::{Address, Database, OpenOptions, Snapshot};

pub use self::chain::Chain;
pub use self::fill::{FillFrom, OpenIndex};
pub use self::only::Only;
pub use self::range::Range;
pub use self::slot::Slot;
pub use self::zone::Zone;
use crate::output::note;

/// A mistake in the arguments. It makes the exit status 2, like the mistakes that clap finds.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongUsage(pub String);

pub fn address(text: &str) -> Result<Address, &'static str> {
    let (address, warning) = checked_address(text)?;
    warning.inspect(|warning| note(format_args!("warning: {warning}")));
    Ok(address)
}

pub fn positive_number(text: &str) -> Result<u64, &'static str> {
    Some(number(text)?).filter(|number| *number > 0).ok_or("expected at least 1")
}

pub fn wrong_usage(why: String) -> anyhow::Error {
    WrongUsage(why).into()
}

#[derive(clap::Args)]
pub struct Db {
    /// The index's directory
    #[arg(value_name = "DB")]
    pub db: PathBuf,
}

/// Options that print a note, once, when a write has to wait for another writer.
fn options() -> OpenOptions {
    OpenOptions::new().on_wait(|dir| {
        static SAID: std::sync::Once = std::sync::Once::new();
        SAID.call_once(|| note(format_args!("Waiting for another writer of {}.", dir.display())));
    })
}

impl Db {
    /// Opens the index for a few lookups, which reading ahead would slow down.
    pub fn read_only(&self) -> Result<Database> {
        Ok(options().read_only(true).open(&self.db)?)
    }

    pub fn snapshot(&self) -> Result<Snapshot> {
        Ok(self.read_only()?.snapshot()?)
    }

    /// Opens the index for reading whole tables.
    pub fn for_scanning(&self) -> Result<Database> {
        Ok(options().read_only(true).read_ahead(true).open(&self.db)?)
    }

    pub fn open(&self) -> Result<Database> {
        Ok(options().read_ahead(true).open(&self.db)?)
    }

    /// Opens or creates the index for `follow`. A block's writes are scattered, so reading ahead
    /// would only slow them.
    pub fn for_following(&self) -> Result<Database> {
        Ok(options().create(true).open(&self.db)?)
    }

    pub fn create(&self) -> Result<Database> {
        Ok(options().create(true).read_ahead(true).open(&self.db)?)
    }
}

pub fn parse_with_syntax_pointer<T: FromStr<Err = blockseek::Error>>(text: &str) -> Result<T> {
    with_syntax_pointer(text, text.parse())
}

/// Turns a syntax error into a message that shows `text` with a `^` under the mistake.
pub fn with_syntax_pointer<T>(text: &str, parsed: blockseek::Result<T>) -> Result<T> {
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
