//! Reads the `body` table, which has a block's size and the hashes of its transactions.
//!
//! A block's record is stored in pieces, which are joined before decoding. The table exists from
//! format 3 on, so in an older index every body is unknown.

use alloy_primitives::B256;

use super::{PackCursor, Snapshot};
use crate::Result;
use crate::kv::Txn;
use crate::schema::BODY;
use crate::schema::body::BodyRecord;
use crate::schema::pack::PackKey;

/// The first stored body at or after `block`, with its block.
pub(crate) fn first_from(txn: &Txn, block: u32) -> Result<Option<(u32, BodyRecord)>> {
    if !txn.has(BODY) {
        return Ok(None);
    }
    let (mut pieces, mut encoded) = (PackCursor::<4>::new(txn, BODY)?, Vec::new());
    let mut found = pieces.seek(PackKey::first(&block.to_be_bytes()))?;
    let subject = pieces.key.subject;
    while let Some(piece) = found.filter(|_| pieces.key.subject == subject) {
        encoded.extend_from_slice(piece);
        found = pieces.next()?;
    }
    if encoded.is_empty() {
        return Ok(None);
    }
    Ok(Some((u32::from_be_bytes(subject), BodyRecord::decode(&encoded)?)))
}

/// The record of `block`, which is empty if none is stored.
pub(crate) fn load(txn: &Txn, block: u32) -> Result<BodyRecord> {
    let found = first_from(txn, block)?.filter(|(number, _)| *number == block);
    Ok(found.map(|(_, body)| body).unwrap_or_default())
}

impl Snapshot {
    /// The length of `block` in RLP, if an input gave it.
    ///
    /// # Errors
    /// [`Error::Empty`](crate::Error::Empty) if the index has no blocks, and
    /// [`Error::AboveHead`](crate::Error::AboveHead) or
    /// [`Error::BelowOldest`](crate::Error::BelowOldest) if a block is outside its range.
    pub fn block_size(&self, block: u64) -> Result<Option<u32>> {
        Ok(load(&self.txn, self.meta.span()?.check(block)?)?.size)
    }

    /// The hashes of the transactions of `block`, in order, if the index keeps them.
    ///
    /// # Errors
    /// [`Error::Empty`](crate::Error::Empty) if the index has no blocks, and
    /// [`Error::AboveHead`](crate::Error::AboveHead) or
    /// [`Error::BelowOldest`](crate::Error::BelowOldest) if a block is outside its range.
    pub fn transaction_hashes(&self, block: u64) -> Result<Option<Vec<B256>>> {
        Ok(load(&self.txn, self.meta.span()?.check(block)?)?.transactions)
    }
}
