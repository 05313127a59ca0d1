//! Applying blocks, unwinding and pruning.
//!
//! A single block and a whole dump take the same road: [`row`]s, sorted by address, go through
//! the [`fold`], whose [`effects`] are written to the tables. `docs/write-path.md` has it in full.

mod apply;
mod block;
pub(crate) mod by_block;
pub(crate) mod by_key;
mod code;
pub(crate) mod dialect;
pub(crate) mod effects;
mod erase;
pub(crate) mod fold;
mod headers;
pub(crate) mod payments;
mod prefetch;
mod prune;
pub(crate) mod row;
mod row_origin;
mod unfinished;
mod unwind;

use alloy_primitives::Address;

pub(crate) use apply::{Extension, Sequence};
pub use block::{AccountDiff, Block};
pub(crate) use unfinished::Unfinished;

use crate::Result;
use crate::kv::{Env, WriteTxn};
use crate::schema::meta::{Format, Meta};
use crate::schema::{BODY, HEADER, INDEX, LAYOUT};

/// Past this many touched accounts, rebuilding the secondary indexes beats updating them.
const MOST_TOUCHED: usize = 1 << 20;

/// The accounts whose postings a write may have outdated.
pub(crate) enum Touched {
    /// No secondary index exists, so nobody asks.
    Unwatched,
    Some(Vec<Address>),
    All,
}

impl Touched {
    pub fn add(&mut self, address: Address) {
        match self {
            Self::Some(addresses) if addresses.last() == Some(&address) => {}
            Self::Some(addresses) if addresses.len() < MOST_TOUCHED => addresses.push(address),
            Self::Some(_) => *self = Self::All,
            Self::Unwatched | Self::All => {}
        }
    }

    pub fn add_all(&mut self) {
        if let Self::Some(_) = self {
            *self = Self::All;
        }
    }
}

/// A write transaction, with the `meta` record as it is to be stored.
pub(crate) struct Writer<'e> {
    pub txn: WriteTxn<'e>,
    pub meta: Meta,
    pub touched: Touched,
}

impl<'e> Writer<'e> {
    pub fn begin(env: &'e Env) -> Result<Self> {
        let txn = WriteTxn::begin(env)?;
        let meta = Meta::load(&txn)?;
        // Another process has upgraded the index, or begun to.
        if !txn.has(HEADER) && (meta.format == Format::Two || Unfinished::load(&txn)?.is_some()) {
            drop(txn);
            return LAYOUT.open_remaining(env, false).and_then(|()| Self::begin(env));
        }
        // Format 2 becomes format 3 by gaining two empty tables. The version rises with the commit.
        if meta.format == Format::Two && !txn.has(BODY) {
            drop(txn);
            return LAYOUT.open_remaining(env, true).and_then(|()| Self::begin(env));
        }
        let touched =
            if txn.entries(INDEX)? > 0 { Touched::Some(Vec::new()) } else { Touched::Unwatched };
        Ok(Self { meta, txn, touched })
    }
}
