//! The fork schedule and the chain's other parameters, stored as JSON under one key of `meta`.
//!
//! The record is absent when there is nothing to store, as for a chain whose schedule is built in.
//! `Snapshot::forks` chooses between the stored schedule and the built-in one.

use serde::{Deserialize, Serialize};

use crate::chain::{Chain, ChainParams, other_rules};
use crate::kv::{Txn, WriteTxn};
use crate::schema::META;
use crate::schema::encoding::malformed;
use crate::{Fork, Result};

const KEY: &[u8] = b"upgrades";

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct StoredForks {
    /// The chain that the record is for. An index that is unwound to nothing may be filled again
    /// from another chain, and the record then no longer applies.
    chain_id: Option<u64>,
    pub forks: Vec<Fork>,
    #[serde(default, skip_serializing_if = "ChainParams::is_unstated")]
    pub params: ChainParams,
}

/// Loads the record for the chain `chain_id`. The result is empty if none is stored, or if the
/// stored one is for another chain.
pub(crate) fn load(txn: &Txn, chain_id: Option<u64>) -> Result<StoredForks> {
    let stored: StoredForks = match txn.get(META, KEY)? {
        Some(json) => serde_json::from_slice(json).map_err(|_| malformed())?,
        None => StoredForks::default(),
    };
    let is_ours = stored.chain_id.is_none() || stored.chain_id == chain_id;
    Ok(StoredForks { chain_id, ..if is_ours { stored } else { StoredForks::default() } })
}

impl StoredForks {
    /// The name of the chain's rules, if its id, its genesis or its forks show that they are not
    /// Ethereum's.
    pub fn other_rules(&self) -> Option<&str> {
        let by_fork = || other_rules::shown_by(self.forks.iter().map(|fork| &*fork.name));
        let by_id = Chain::of(self.chain_id).other_rules;
        by_id.or(self.params.other_rules.as_deref()).or_else(by_fork)
    }

    pub fn store(&self, txn: &mut WriteTxn<'_>) -> Result<()> {
        if self.forks.is_empty() && self.params.is_unstated() {
            return txn.delete(META, KEY, None).map(drop);
        }
        txn.put(META, KEY, &serde_json::to_vec(self).map_err(|_| malformed())?)
    }
}
