//! All that a node's client takes from the readers of files: a node replies as it is saved.

pub(crate) use super::cell::Cell;
pub(crate) use super::header::{HeaderReader, fails_its_hash};
pub(crate) use super::trace::{AccountStep, Trace, Transaction};
pub(crate) use super::{ReadError, ReadResult};
