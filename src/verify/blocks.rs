//! Checks of what is known of each block itself.

use super::Verifier;
use crate::Result;
use crate::schema::wire::Take;
use crate::schema::{BLOCK, BLOCK_HASH, header};

impl Verifier<'_> {
    pub(super) fn check_blocks(&mut self) -> Result<()> {
        let (txn, head) = (&self.snapshot.txn, self.snapshot.meta.span()?.head);
        let mut blocks = txn.cursor(BLOCK)?;
        while let Some((key, value)) = blocks.next()? {
            let block = Take(key).u32()?;
            let is_findable = header::decode(value)?.hash.map_or(Ok(true), |hash| {
                txn.get(BLOCK_HASH, hash.as_slice()).map(|number| number.is_some())
            })?;
            self.expect(block <= head && is_findable, || {
                format!("block {block} is above the head, or missing from `block_hash`")
            });
        }
        let mut hashes = txn.cursor(BLOCK_HASH)?;
        while let Some((hash, key)) = hashes.next()? {
            let (hash, block) = (Take(hash).hash()?, Take(key).u32()?);
            let recorded = txn.get(BLOCK, key)?.map(header::decode).transpose()?;
            self.expect(recorded.and_then(|header| header.hash) == Some(hash), || {
                format!("hash {hash} points to block {block}, which has another")
            });
        }
        Ok(())
    }
}
