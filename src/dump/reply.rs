//! Re-exports the parsers that the JSON-RPC client (`src/rpc` and the audit against a node) shares
//! with the readers of files. A saved trace or header is just a node's reply written to a file, so
//! the same code parses both. The client imports them from here, which keeps the readers' modules
//! private.

pub(crate) use super::cell::Cell;
pub(crate) use super::header::{HeaderReader, fails_its_hash};
pub(crate) use super::trace::{AccountStep, Trace, Transaction};
pub(crate) use super::{ReadError, ReadResult};
