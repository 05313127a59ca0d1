//! Parses a whole block access list from a live node's reply, for `rpc::follow`.
//!
//! The reply is already in memory, so serde splits it into accounts, whereas `dump::document`
//! streams a list from a file. Both pass each account's changes to `Trace::add_access_list`.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Trace, cell};
use crate::Field;
use crate::dump::ReadResult;

/// One account of the list. An unknown member is an error, since it might hold changes that would
/// otherwise be lost unnoticed.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct AccountChanges<'a> {
    #[serde(borrow)]
    address: &'a RawValue,
    #[serde(alias = "balance_changes")]
    balance_changes: Option<&'a RawValue>,
    #[serde(alias = "nonce_changes")]
    nonce_changes: Option<&'a RawValue>,
    #[serde(alias = "code_changes")]
    code_changes: Option<&'a RawValue>,
    #[serde(alias = "storage_changes")]
    storage_changes: Option<&'a RawValue>,
    #[serde(rename = "storageReads", alias = "storage_reads")]
    _reads: Option<&'a RawValue>,
}

/// Besu's reply, which wraps the array of accounts in an object.
#[derive(Deserialize)]
struct BesuReply<'a> {
    #[serde(borrow, rename = "accountChanges")]
    accounts: Vec<AccountChanges<'a>>,
}

impl Trace {
    /// Parses the `result` of a reply, which is an array of accounts or Besu's wrapper around one.
    pub fn of_access_list(json: &str) -> ReadResult<Self> {
        let accounts = match json.starts_with('{') {
            true => serde_json::from_str::<BesuReply<'_>>(json)?.accounts,
            false => serde_json::from_str(json)?,
        };
        let mut trace = Self::default();
        for account in accounts {
            let address = cell(account.address).address()?;
            let lists = [
                account.balance_changes,
                account.nonce_changes,
                account.code_changes,
                account.storage_changes,
            ];
            for (field, list) in Field::ALL.into_iter().zip(lists) {
                list.map_or(Ok(()), |list| {
                    trace.add_access_list(address, field, list.get().as_bytes())
                })?;
            }
        }
        Ok(trace)
    }
}
