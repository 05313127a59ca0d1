//! The `safe` and `finalized` blocks that the followed node last reported, under one key of `meta`.
//!
//! They may be above the head while the index catches up. An unwind lowers them to the new head,
//! because the blocks that are added after it may belong to another fork.

use super::META;
use super::encoding::{Decoder, Encoder};
use crate::Result;
use crate::kv::{Txn, WriteTxn};

const KEY: &[u8] = b"finality";

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Finality {
    pub safe: u32,
    pub finalized: u32,
}

impl Finality {
    /// `None` if no node has reported them.
    pub fn load(txn: &Txn) -> Result<Option<Self>> {
        let Some(mut bytes) = txn.get(META, KEY)?.map(Decoder) else { return Ok(None) };
        Ok(Some(Self { safe: bytes.u32()?, finalized: bytes.u32()? }))
    }

    pub fn store(self, txn: &mut WriteTxn<'_>) -> Result<()> {
        let mut value = Vec::new();
        value.put_u32(self.safe);
        value.put_u32(self.finalized);
        txn.put(META, KEY, &value)
    }

    /// Lowers both blocks to at most `head`.
    pub fn unwind(txn: &mut WriteTxn<'_>, head: u32) -> Result<()> {
        Self::load(txn)?.map_or(Ok(()), |Self { safe, finalized }| {
            Self { safe: safe.min(head), finalized: finalized.min(head) }.store(txn)
        })
    }
}
