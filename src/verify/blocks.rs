//! Checks of what is known of each block itself.

use super::Verifier;
use crate::schema::header::rest;
use crate::schema::meta::Format;
use crate::schema::wire::Take;
use crate::schema::{BLOCK, BLOCK_HASH, HEADER, header};
use crate::{HeaderField, Result};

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
        self.snapshot.forks()?;
        if self.snapshot.meta.format == Format::One { Ok(()) } else { self.check_headers() }
    }

    fn check_headers(&mut self) -> Result<()> {
        let (txn, oldest) = (&self.snapshot.txn, self.snapshot.meta.span()?.oldest);
        let mut headers = txn.cursor(HEADER)?;
        while let Some((key, value)) = headers.next()? {
            let block = Take(key).u32()?;
            self.expect(txn.get(BLOCK, key)?.is_some(), || {
                format!("block {block} has a record in `header`, and none in `block`")
            });
            // An interrupted prune leaves records whose parent is gone.
            if block < oldest {
                continue;
            }
            let previous = rest::previous_hash(txn, block)?;
            let parent = rest::decode(block, value, previous)?.hash_of(HeaderField::ParentHash);
            self.expect(parent.zip(previous).is_none_or(|(parent, hash)| parent == hash), || {
                format!("the parent of block {block} is not the block before it")
            });
        }
        Ok(())
    }
}
