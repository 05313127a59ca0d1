//! Reading the files that nodes and tools write, and writing the index out again.
//!
//! A *dump* is a set of files that describe a chain's state or its changes: tables of diffs, saved
//! traces, a genesis, or whole blocks. List the files in a [`Dump`], and pass that to
//! [`Database::ingest`](crate::Database::ingest), which recognises each file's [`Format`] from its
//! content. [`Export`] describes the opposite direction, and [`LabelOptions`] the loading of
//! address labels from files.
//!
//! ```no_run
//! use blockseek::dump::Dump;
//! use blockseek::{Database, LoadOptions};
//!
//! let db = Database::create("db")?;
//! let dump = Dump::new().genesis("genesis.json").path("cryo/");
//! let summary = db.ingest(&dump, &LoadOptions::new())?;
//! println!("{} changes", summary.changes);
//! # Ok::<(), blockseek::Error>(())
//! ```
//!
//! Maintainers should start at the top of `src/dump/ingest.rs`. It follows a block from a file to
//! the index, maps this module's files, and lists the steps for adding an input format.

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
#[cfg(feature = "execute")]
pub(crate) mod http;
mod ingest;
mod input;
mod labels;
mod name;
mod object;
mod omissions;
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

/// The size limit, in bytes, for one CSV row, and for one JSON value that has to be held in memory
/// whole, such as a transaction's diff. A file may be of any size.
pub const MAX_VALUE_SIZE: usize = 64 << 20;
/// The limit on how deeply JSON may be nested. It leaves room for a `vmTrace`, which takes four
/// levels for each of up to 1,024 nested calls.
pub const MAX_NESTING: usize = 5000;
/// The bytes of a JSON parser's message that are shown. It may quote input of any length.
const JSON_ERROR_LEN: usize = 200;

/// A kind of dump.
///
/// Each file's format is recognised from its content, so it never has to be named. Naming one with
/// [`Dump::format`] makes files of any other format an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// The diff datasets of the cryo extraction tool, such as `balance_diffs`.
    Cryo,
    /// The diff tables of the Xatu data set, such as `canonical_execution_balance_diffs`.
    Xatu,
    /// Replies of `trace_replayBlockTransactions`.
    StateDiff,
    /// Replies of `prestateTracer` in diff mode.
    Prestate,
    /// EIP-7928 block access lists.
    AccessList,
    /// blockseek's own JSON Lines or CSV, which exports use too. This includes a table of only
    /// `address`, `block` and `op`, which gives a history without values.
    Native,
    /// A chain dump, whose blocks are executed: Era1, Ere, or a stream of RLP blocks.
    Blocks,
}

impl Format {
    /// The name of each format, as `--format` takes it. `Display` indexes this by discriminant, so
    /// it must be in the order of the variants.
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

    /// Parses a format's name as `Display` writes it, in any letter case.
    ///
    /// # Errors
    /// [`Error::Invalid`], which lists the names, for any other text.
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

/// Which block the base state is of, according to the caller.
#[derive(Clone, Copy, Debug)]
enum BaseBlock {
    /// Block 0. The file is a genesis or a chainspec.
    Genesis,
    /// The block that the caller named.
    Given(u64),
    /// The file itself must say.
    InFile,
}

/// The files to [`ingest`](crate::Database::ingest), and how to read them.
///
/// This is only a description: no file is opened before the ingest. A dump has any number of paths,
/// in any order, and at most one *base state*, which is the whole state at the block where the
/// index begins. Of [`genesis`](Self::genesis), [`state`](Self::state) and
/// [`numbered_state`](Self::numbered_state), the last call counts. Without a base state, a value is
/// unknown unless the dump shows it.
///
/// ```
/// use blockseek::dump::Dump;
/// use blockseek::{Address, Database, LoadOptions, U256};
///
/// let dir = tempfile::tempdir()?;
/// let alice = Address::repeat_byte(0xa1);
/// let file = dir.path().join("changes.csv");
/// std::fs::write(&file, format!("block,address,balance\n7,{alice:#x},15\n9,{alice:#x},40\n"))?;
///
/// let db = Database::create(dir.path().join("db"))?;
/// let summary = db.ingest(&Dump::new().path(file), &LoadOptions::new())?;
/// assert_eq!(summary.blocks, 3);
/// assert_eq!(db.snapshot()?.account(alice, 8)?.balance, Some(U256::from(15)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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
    /// A dump without any files.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a file, a folder with everything under it, or `-` for standard input.
    ///
    /// With the `execute` feature, the path may also be the HTTP or HTTPS URL of a file, or of a
    /// folder of chain dumps on a mirror. The methods that take a base state then accept the URL of
    /// a file too.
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

    /// Starts from a whole state whose file says which block it is of, as anvil's state dump and an
    /// export of one block do.
    pub fn numbered_state(self, path: impl Into<PathBuf>) -> Self {
        Self { base: Some((path.into(), BaseBlock::InFile)), ..self }
    }

    /// Sets whether a base state and executed blocks are checked against the state roots that their
    /// files give. They are by default. Turn that off for a chain whose state trie is not
    /// Ethereum's.
    pub fn check_roots(self, check: bool) -> Self {
        Self { skips_roots: !check, ..self }
    }

    /// Makes it an error if a file holds changes in any other format. This does not apply to the
    /// base state or to files of headers.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Sets the last block to add. Later blocks in the files are ignored.
    pub fn to(self, block: u64) -> Self {
        Self { to: Some(block), ..self }
    }

    /// Declares that the files which do not state their own range cover exactly these blocks.
    ///
    /// A block in this range for which they have no rows is then known to be empty rather than
    /// missing, and a row outside it is an error. A range of one block also supplies the number of
    /// a trace that has none. To load only a part of a dump, use [`to`](Self::to) instead.
    pub fn blocks(self, blocks: RangeInclusive<u64>) -> Self {
        Self { blocks: Some(blocks), ..self }
    }
}

/// Why a reader stopped, without the place where it did.
///
/// Parsers do not know which file or row they are working on. The caller that does turns this into
/// an `Error` with `at`.
#[derive(Debug)]
pub(crate) enum ReadError {
    /// The input is malformed or cannot be used. The text is the cause, as the user will read it.
    Bad(String),
    /// The file is not a dump at all. Unlike `Bad`, this is only a warning for a file that was not
    /// expected to be one, such as a README in a folder of dumps.
    Unrecognised(String),
    /// An error from outside the reader, such as a full disk while rows are being written.
    Other(Error),
}

pub(crate) type ReadResult<T> = Result<T, ReadError>;

impl ReadError {
    /// Adds the place (a file, perhaps with a row) if the input is at fault. Any other error, such
    /// as an interruption, is returned unchanged.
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
        // serde's line and column count from the start of the value that it was given, and not of
        // the file. They would mislead, so they are cut off.
        let text = error.to_string();
        Self::Bad(format!(
            "unexpected JSON: {}",
            cell::excerpt(
                text.split(" at line ").next().unwrap_or_default().as_bytes(),
                JSON_ERROR_LEN
            )
        ))
    }
}
