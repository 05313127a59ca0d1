//! One checksum over the tables in which damage could not be found by comparing them with others.
//!
//! It is the wrapping sum of a hash of each record in the tables marked `is_summed`. So it can be
//! kept up to date without a scan: a write transaction adds and subtracts hashes in `sum_change` as
//! it puts and deletes records, and `Meta::store` adds that to the stored sum. `verify` computes
//! the sum afresh and compares the two. Format 1 has no such checksum.

use super::encoding::Decoder;
use super::{META, TABLES};
use crate::Result;
use crate::kv::{Table, Txn, WriteTxn};

const KEY: &[u8] = b"sum";
/// The sum is stored in `meta`, but must not count itself, so it is written through this alias.
const UNSUMMED_META: Table = Table { is_summed: false, ..META };

/// The stored sum, or zero if there is none.
pub(crate) fn stored(txn: &Txn) -> Result<u64> {
    txn.get(META, KEY)?.map_or(Ok(0), |sum| Decoder(sum).u64())
}

/// Computes the sum by reading every record that it covers.
pub(crate) fn found(txn: &Txn) -> Result<u64> {
    let own = txn.get(META, KEY)?.map_or(0, |sum| META.hash(KEY, sum));
    let mut summed = TABLES.into_iter().filter(|table| table.is_summed && txn.has(*table));
    summed.try_fold(own.wrapping_neg(), |sum, table| Ok(sum.wrapping_add(txn.sum(table)?)))
}

/// Adds the transaction's writes so far to the stored sum.
pub(super) fn update(txn: &mut WriteTxn<'_>) -> Result<()> {
    let sum = stored(txn)?.wrapping_add(std::mem::take(&mut txn.sum_change));
    txn.put(UNSUMMED_META, KEY, &sum.to_be_bytes())
}

/// Makes the next [`update`] store the sum of all existing records. An upgrade from format 1 uses
/// this to give the index its first sum.
pub(crate) fn begin(txn: &mut WriteTxn<'_>) -> Result<()> {
    txn.sum_change = found(txn)?.wrapping_sub(stored(txn)?);
    Ok(())
}
