//! One checksum over the tables whose records nothing else vouches for.

use super::encoding::Decoder;
use super::{META, TABLES};
use crate::Result;
use crate::kv::{Table, Txn, WriteTxn};

const KEY: &[u8] = b"sum";
const UNSUMMED_META: Table = Table { is_summed: false, ..META };

pub(crate) fn stored(txn: &Txn) -> Result<u64> {
    txn.get(META, KEY)?.map_or(Ok(0), |sum| Decoder(sum).u64())
}

/// Reads the tables through.
pub(crate) fn found(txn: &Txn) -> Result<u64> {
    let own = txn.get(META, KEY)?.map_or(0, |sum| META.hash(KEY, sum));
    let mut summed = TABLES.into_iter().filter(|table| table.is_summed && txn.has(*table));
    summed.try_fold(own.wrapping_neg(), |sum, table| Ok(sum.wrapping_add(txn.sum(table)?)))
}

/// Adds what the transaction has written so far.
pub(super) fn update(txn: &mut WriteTxn<'_>) -> Result<()> {
    let sum = stored(txn)?.wrapping_add(std::mem::take(&mut txn.sum_change));
    txn.put(UNSUMMED_META, KEY, &sum.to_be_bytes())
}

/// Gives an index that had no sum its first, from the next update on.
pub(crate) fn begin(txn: &mut WriteTxn<'_>) -> Result<()> {
    txn.sum_change = found(txn)?.wrapping_sub(stored(txn)?);
    Ok(())
}
