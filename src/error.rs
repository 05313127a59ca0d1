//! The one error type of the library.
//!
//! A message is a lower-case phrase without a final period, so that a caller can put a place or
//! "error:" before it. Every variant with fields is `non_exhaustive`, so that fields can be added
//! later.

use std::io;
use std::path::PathBuf;

use alloy_primitives::B256;

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong. Each variant carries the values that caused it.
///
/// Any operation on an index can fail with [`Corrupt`](Self::Corrupt), [`Io`](Self::Io),
/// [`Lmdb`](Self::Lmdb) or [`AddressSpace`](Self::AddressSpace), so the documentation of each
/// method lists only its other errors.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each field is explained by its variant's message")]
pub enum Error {
    /// There is no database at the path.
    #[error("no blockseek index at {}", path.display())]
    #[non_exhaustive]
    NotFound { path: PathBuf },

    /// The path holds something else, which was left untouched.
    #[error("{} is not a blockseek index: {cause}", path.display())]
    #[non_exhaustive]
    Foreign { path: PathBuf, cause: String },

    /// The database was written in a format that this release does not read.
    #[error("{} has format version {found}, and this blockseek reads versions up to {supported}; install a newer blockseek", path.display())]
    #[non_exhaustive]
    Version { path: PathBuf, found: u32, supported: u32 },

    /// Stored bytes are damaged. Restore the index from a backup, or load it again.
    #[error("the index is damaged: {detail}")]
    #[non_exhaustive]
    Corrupt { detail: String },

    /// A write was tried through a read-only handle, or on files that this process may not write.
    #[error(
        "the index is open read-only: by choice, or because this process may not write to its files"
    )]
    ReadOnly,

    /// A value was asked of an index without blocks.
    #[error("the index holds no blocks yet")]
    Empty,

    /// A value was asked for a block that is not indexed yet.
    #[error("block {block} is above the head: the index has state for blocks {oldest} to {head}")]
    #[non_exhaustive]
    AboveHead { block: u64, oldest: u64, head: u64 },

    /// A block was pruned, or lies before the index begins.
    #[error(
        "block {block} is below the oldest block kept: the index has state for blocks {oldest} to {head}"
    )]
    #[non_exhaustive]
    BelowOldest { block: u64, oldest: u64, head: u64 },

    /// A block number does not fit the 32 bits that a history entry has.
    #[error("block {block} is above the limit of {}", crate::MAX_BLOCK)]
    #[non_exhaustive]
    BlockTooLarge { block: u64 },

    /// A block at or below the head was applied.
    #[error("block {block} is not above the head, {head}; unwind first to replace it")]
    #[non_exhaustive]
    AlreadyIndexed { block: u64, head: u64 },

    /// The input leaves a hole in the chain.
    #[error("blocks {first} to {last} are missing{detail}")]
    #[non_exhaustive]
    MissingBlocks { first: u64, last: u64, detail: String },

    /// The input belongs to another chain.
    #[error("{origin} is for chain {found}, not chain {expected}")]
    #[non_exhaustive]
    ChainMismatch { origin: String, expected: u64, found: u64 },

    /// A strict load met a gap, and added nothing.
    #[error("gap at block {}: {gap}", gap.block)]
    #[non_exhaustive]
    Gap { gap: Box<crate::Gap> },

    /// Executed blocks led to another state than their header commits to. The index was unwound.
    #[error(
        "the state root after block {block} is {found}, but its header says {expected}. The index was unwound to block {head}, {which}. Check the genesis or state dump and the fork schedule. If the chain's own roots are not Ethereum's, as with anvil, give --no-root-check"
    )]
    #[non_exhaustive]
    WrongStateRoot { block: u64, found: B256, expected: B256, head: u64, which: &'static str },

    /// A file, or a place in one, cannot be used.
    #[error("{place}: {cause}")]
    #[non_exhaustive]
    Input { place: String, cause: String },

    /// An argument is wrong, or the request is not possible on this index.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid { reason: String },

    /// A query or an index expression does not parse. `offset` counts bytes.
    #[error("{cause}, at byte {offset}")]
    #[non_exhaustive]
    Syntax { offset: usize, cause: String },

    /// The answer depends on a value that the input never showed.
    #[error("{what} is unknown to the index{detail}")]
    #[non_exhaustive]
    Unknown { what: String, detail: String },

    /// A call needs something that works differently on this chain than on Ethereum.
    #[error("the call cannot be run, because {difference}; ask a node of that chain instead")]
    #[non_exhaustive]
    ChainDifference { difference: String },

    /// The answer depends on a value that a gap or a doubt makes uncertain.
    #[error("{what} is uncertain, because the input omits a change to it")]
    #[non_exhaustive]
    Uncertain { what: String },

    /// A call needs more time or memory than it may have.
    #[error("the call is over the limit of {what}")]
    #[non_exhaustive]
    Limit { what: String },

    /// A node could not be reached, refused a request, or gave an answer that cannot be used.
    #[error("node {node}: {cause}")]
    #[non_exhaustive]
    Node { node: String, cause: String },

    /// The caller cancelled the work. No block is left half written.
    #[error("interrupted")]
    Interrupted,

    /// The index has outgrown the address space that this process can give it now.
    #[error("cannot make room for the index in the address space: {cause}")]
    #[non_exhaustive]
    AddressSpace { cause: &'static str },

    /// A call to the operating system failed.
    #[error("{context}: {cause}")]
    #[non_exhaustive]
    Io { context: String, cause: io::Error },

    /// A call to LMDB failed.
    #[error("LMDB: {0}")]
    Lmdb(heed::MdbError),
}

impl Error {
    #[cold]
    pub(crate) fn corrupt(detail: impl Into<String>) -> Self {
        Self::Corrupt { detail: detail.into() }
    }

    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid { reason: reason.into() }
    }

    pub(crate) fn unknown(what: impl Into<String>) -> Self {
        Self::Unknown { what: what.into(), detail: String::new() }
    }

    pub(crate) fn input(place: impl ToString, cause: impl ToString) -> Self {
        Self::Input { place: place.to_string(), cause: cause.to_string() }
    }
}

/// Adds to an I/O error what was being done when it occurred.
pub(crate) trait IoContext<T> {
    fn context(self, context: impl std::fmt::Display) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn context(self, context: impl std::fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::Io { context: context.to_string(), cause })
    }
}
