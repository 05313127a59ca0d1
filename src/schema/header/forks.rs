//! The fork schedule: JSON, under one key of `meta`.

use serde::{Deserialize, Serialize};

use crate::kv::{Txn, WriteTxn};
use crate::schema::META;
use crate::schema::wire::malformed;
use crate::{Fork, Result};

const KEY: &[u8] = b"upgrades";

#[derive(Serialize, Deserialize)]
struct Stored {
    /// An index that is unwound to nothing may go on with another chain.
    chain_id: Option<u64>,
    forks: Vec<Fork>,
}

/// Empty unless a schedule is stored for this chain.
pub(crate) fn load(txn: &Txn, chain_id: Option<u64>) -> Result<Vec<Fork>> {
    let Some(json) = txn.get(META, KEY)? else { return Ok(Vec::new()) };
    let stored: Stored = serde_json::from_slice(json).map_err(|_| malformed())?;
    let is_ours = stored.chain_id.is_none() || stored.chain_id == chain_id;
    Ok(if is_ours { stored.forks } else { Vec::new() })
}

pub(crate) fn store(txn: &mut WriteTxn<'_>, chain_id: Option<u64>, forks: Vec<Fork>) -> Result<()> {
    if forks.is_empty() {
        return txn.delete(META, KEY, None).map(drop);
    }
    txn.put(META, KEY, &serde_json::to_vec(&Stored { chain_id, forks }).map_err(|_| malformed())?)
}
