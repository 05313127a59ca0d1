//! The markers and JSON objects that an export writes and `ingest` reads.
//!
//! Both sides use these definitions, so they cannot drift apart. The values and the fields' names
//! are part of the export format.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use alloy_primitives::{Address, B256};
use serde::{Deserialize, Serialize};

use crate::chain::ChainParams;
use crate::schema::body::BodyRecord;
use crate::types::Cause;
use crate::{Doubt, Field, Fork, FullHeader};

/// A key in the metadata of exported Parquet files, by which `ingest` recognises and refuses them.
pub(crate) const PARQUET_MARK: &str = "blockseek.export";
/// The value of `blockseek` in the last line of an export. A file without it is truncated.
pub(crate) const END_MARK: &str = "end";
/// The value of `unlisted_slots` if the account's unlisted slots are zero from the line's block on.
pub(crate) const ZERO_SINCE: &str = "zero";
/// The value of `unlisted_slots` if they were zero before that block, too.
pub(crate) const ZERO_ALWAYS: &str = "always zero";

/// The value of `blockseek` in the first line of an export.
#[derive(Serialize, Deserialize)]
pub(crate) struct Preamble {
    pub first_block: u32,
    pub head: u32,
    /// The lines of the first block are the whole state.
    pub base_state: bool,
    /// The names of the fields that the index tracks.
    pub tracks: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub chain_id: Option<u64>,
    /// If set, the index that loads the export prunes the blocks before this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub oldest_block: Option<u32>,
    /// If set, the index keeps only these addresses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub only: Option<Vec<String>>,
    /// The export has a line for every doubt, so `ingest` must not infer any.
    #[serde(default)]
    pub lists_doubts: bool,
    /// The fork schedule. It is empty if the chain id implies it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub forks: Vec<Fork>,
    #[serde(default, skip_serializing_if = "ChainParams::is_unstated")]
    pub params: ChainParams,
}

/// The members of `header` that no node's reply has.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct HeaderExtras {
    /// The header's fields were derived from a genesis file, and not read from a real header.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub presumed: bool,
    /// By address: `true` if the block left the account empty in the state trie, and `false` if the
    /// account stopped being so.
    #[serde(default, rename = "emptyAccounts", skip_serializing_if = "BTreeMap::is_empty")]
    pub empty_accounts: BTreeMap<String, bool>,
}

/// The value of `header`: the fields that its line has no key for.
#[derive(Serialize)]
pub(super) struct StatedHeader<'a> {
    #[serde(flatten)]
    fields: &'a FullHeader,
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    transactions: Option<Vec<String>>,
    #[serde(flatten)]
    extras: HeaderExtras,
}

impl<'a> StatedHeader<'a> {
    pub fn new(fields: &'a FullHeader, body: BodyRecord) -> Self {
        let accounts = body.empty_accounts.into_iter();
        let empty_accounts = accounts.map(|(address, is)| (format!("{address:#x}"), is)).collect();
        Self {
            fields,
            size: body.size.map(|size| format!("{size:#x}")),
            transactions: body.transactions.map(|all| all.iter().map(B256::to_string).collect()),
            extras: HeaderExtras { presumed: fields.is_presumed, empty_accounts },
        }
    }
}

/// The value of `doubt`, on a line with the address and the block that raised it.
#[derive(Serialize, Deserialize)]
pub(crate) struct StatedDoubt {
    field: String,
    since: u32,
    until: Option<u32>,
    cause: String,
}

impl StatedDoubt {
    pub fn of(doubt: &Doubt) -> Self {
        Self {
            field: doubt.field.name().into(),
            since: doubt.since as u32,
            until: doubt.until.map(|until| until as u32),
            cause: doubt.cause().into(),
        }
    }

    /// Converts a doubt that was read from a line with this `address` and `block`, in an export
    /// that covers `blocks`. Returns `None` if its field or cause is unknown, or its blocks do not
    /// fit.
    pub fn read(&self, address: Address, block: u32, blocks: RangeInclusive<u32>) -> Option<Doubt> {
        let (since, until) = (self.since, self.until);
        let is_in_order = since <= block
            && until.is_none_or(|until| until >= block && until > since && blocks.contains(&until));
        is_in_order.then_some(Doubt {
            address,
            field: Field::ALL.into_iter().find(|field| field.name() == self.field)?,
            block: block.into(),
            since: since.into(),
            until: until.map(u64::from),
            cause: Cause::ALL.iter().find(|(_, name, _)| *name == self.cause)?.0,
        })
    }
}
