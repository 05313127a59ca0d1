//! Reading the files that nodes and tools write, and writing the index out again.
//!
//! ```no_run
//! use blockseek::dump::Dump;
//! use blockseek::{Database, LoadOptions};
//!
//! let db = Database::create("db")?;
//! let summary = db.ingest(&Dump::new().genesis("genesis.json").path("cryo/"), &LoadOptions::new())?;
//! println!("{} changes", summary.changes);
//! # Ok::<(), blockseek::Error>(())
//! ```

#[cfg(feature = "archive")]
#[allow(missing_docs, reason = "only `frontend` exports it")]
pub(crate) mod address_list;
#[cfg(feature = "archive")]
mod address_names;
mod base;
#[cfg(feature = "execute")]
mod blocks;
mod cell;
mod chain_file;
mod coverage;
mod dialect;
mod document;
mod header;
mod hidden;
#[cfg(feature = "execute")]
pub(crate) mod http;
mod ingest;
mod input;
mod labels;
mod name;
mod object;
#[cfg(feature = "rpc")]
pub(crate) mod reply;
mod sampling;
mod senders;
mod sink;
mod state;
mod table;
#[cfg(feature = "archive")]
pub(crate) mod token_list;
mod trace;

use std::ops::RangeInclusive;
use std::path::PathBuf;

pub use crate::export::{Export, ExportFormat, Exported};
pub use labels::{LabelOptions, LoadedLabels};

use crate::Error;

/// The largest CSV row, and the largest JSON value that is held whole, in bytes.
pub const MAX_VALUE_SIZE: usize = 64 << 20;
/// The deepest JSON nesting. A `vmTrace` takes four levels for each of 1,024 calls.
pub const MAX_NESTING: usize = 5000;

/// A kind of dump. Each is told from its content; naming one refuses files of the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// cryo's diff datasets.
    Cryo,
    /// Xatu's diff tables.
    Xatu,
    /// Replies of `trace_replayBlockTransactions`.
    StateDiff,
    /// Replies of `prestateTracer` in diff mode.
    Prestate,
    /// EIP-7928 block access lists.
    AccessList,
    /// blockseek's own lines or CSV, and the `address,block,op` table.
    Native,
    /// A chain dump, whose blocks are executed: Era1, Ere, or a stream of RLP blocks.
    Blocks,
}

impl Format {
    const NAMES: [(Self, &str); 7] = [
        (Self::Cryo, "cryo"),
        (Self::Xatu, "xatu"),
        (Self::StateDiff, "statediff"),
        (Self::Prestate, "prestate"),
        (Self::AccessList, "bal"),
        (Self::Native, "native"),
        (Self::Blocks, "blocks"),
    ];
}

impl std::fmt::Display for Format {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(Self::NAMES[*self as usize].1)
    }
}

impl std::str::FromStr for Format {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let known = Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text));
        known.map(|(format, _)| *format).ok_or_else(|| {
            Error::invalid(format!(
                "a format is one of {}",
                Self::NAMES.map(|(_, name)| name).join(", ")
            ))
        })
    }
}

/// What the caller says of a base state's block.
#[derive(Clone, Copy, Debug)]
enum BaseBlock {
    Genesis,
    Given(u64),
    InFile,
}

/// The files to [`ingest`](crate::Database::ingest).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Dump {
    paths: Vec<PathBuf>,
    base: Option<(PathBuf, BaseBlock)>,
    skips_roots: bool,
    format: Option<Format>,
    blocks: Option<RangeInclusive<u64>>,
    to: Option<u64>,
}

impl Dump {
    /// No files yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a file, a folder with all that is under it, or `-` for standard input.
    ///
    /// With the `execute` feature, it also takes the HTTP or HTTPS URL of a file, or of a mirror's
    /// folder of chain dumps. So do the methods that take a base state, for a file.
    pub fn path(mut self, path: impl Into<PathBuf>) -> Self {
        self.paths.push(path.into());
        self
    }

    /// Starts from the allocation of a genesis file or a chainspec, as block 0.
    pub fn genesis(self, path: impl Into<PathBuf>) -> Self {
        Self { base: Some((path.into(), BaseBlock::Genesis)), ..self }
    }

    /// Starts from the whole state after `block`, as `geth dump` or an export writes it.
    pub fn state(self, path: impl Into<PathBuf>, block: u64) -> Self {
        Self { base: Some((path.into(), BaseBlock::Given(block))), ..self }
    }

    /// Starts from a whole state that says its own block, as anvil's dump or an export does.
    pub fn numbered_state(self, path: impl Into<PathBuf>) -> Self {
        Self { base: Some((path.into(), BaseBlock::InFile)), ..self }
    }

    /// Whether a base state and executed blocks are checked against the state roots that they
    /// state, as they are by default. Turn that off for a chain whose trie is not Ethereum's.
    pub fn check_roots(self, check: bool) -> Self {
        Self { skips_roots: !check, ..self }
    }

    /// Refuses files of any other kind.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Adds no block after this one.
    pub fn to(self, block: u64) -> Self {
        Self { to: Some(block), ..self }
    }

    /// Vouches that files which do not state their range cover exactly these blocks.
    pub fn blocks(self, blocks: RangeInclusive<u64>) -> Self {
        Self { blocks: Some(blocks), ..self }
    }
}

/// Why reading stopped. Whoever knows the file and row adds them.
#[derive(Debug)]
pub(crate) enum ReadError {
    Bad(String),
    /// The file is no dump at all.
    Unrecognised(String),
    Other(Error),
}

pub(crate) type ReadResult<T> = Result<T, ReadError>;

impl ReadError {
    pub(crate) fn at(self, place: impl ToString) -> Error {
        match self {
            Self::Bad(cause) | Self::Unrecognised(cause) => Error::input(place, cause),
            Self::Other(error @ (Error::Invalid { .. } | Error::BlockTooLarge { .. })) => {
                Error::input(place, error)
            }
            Self::Other(error) => error,
        }
    }
}

impl From<String> for ReadError {
    fn from(cause: String) -> Self {
        Self::Bad(cause)
    }
}

impl From<&str> for ReadError {
    fn from(cause: &str) -> Self {
        Self::Bad(cause.into())
    }
}

impl From<Error> for ReadError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<std::io::Error> for ReadError {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::UnexpectedEof => "the file is truncated".into(),
            _ => Self::Bad(error.to_string()),
        }
    }
}

impl From<serde_json::Error> for ReadError {
    fn from(error: serde_json::Error) -> Self {
        // Its own position counts from the start of the value, not of the file.
        let text = error.to_string();
        Self::Bad(format!(
            "unexpected JSON: {}",
            cell::excerpt(text.split(" at line ").next().unwrap_or_default().as_bytes(), 200)
        ))
    }
}
