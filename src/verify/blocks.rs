//! Checks the records about blocks themselves: their hashes, headers and bodies.
//!
//! Bodies are large, so they are checked in ranges of blocks. The other tables are checked in the
//! last phase, on one thread.

use std::collections::BTreeMap;

use super::Verifier;
use crate::kv::KeyRange;
use crate::read::bodies;
use crate::schema::body::empty_account_key;
use crate::schema::encoding::Decoder;
use crate::schema::header::rest;
use crate::schema::meta::Format;
use crate::schema::{BLOCK, BLOCK_HASH, EMPTY_ACCOUNT, HEADER, header};
use crate::{HeaderField, Result};

impl Verifier<'_> {
    /// Checks that `block` and `block_hash` agree in both directions, and then the headers.
    pub(super) fn check_blocks(&mut self) -> Result<()> {
        let (txn, head) = (&self.snapshot.txn, self.snapshot.meta.span()?.head);
        let mut blocks = txn.cursor(BLOCK)?;
        while let Some((key, value)) = blocks.next()? {
            let block = Decoder(key).u32()?;
            let is_findable = header::decode(value)?.hash.map_or(Ok(true), |hash| {
                txn.get(BLOCK_HASH, hash.as_slice()).map(|number| number.is_some())
            })?;
            self.expect(block <= head && is_findable, || {
                format!("block {block} is above the head, or missing from `block_hash`")
            });
        }
        let mut hashes = txn.cursor(BLOCK_HASH)?;
        while let Some((hash, key)) = hashes.next()? {
            let (hash, block) = (Decoder(hash).hash()?, Decoder(key).u32()?);
            let recorded = txn.get(BLOCK, key)?.map(header::decode).transpose()?;
            self.expect(recorded.and_then(|header| header.hash) == Some(hash), || {
                format!("hash {hash} points to block {block}, which does not have that hash")
            });
        }
        // The fork schedule only has to decode.
        self.snapshot.forks()?;
        if self.snapshot.meta.format == Format::One { Ok(()) } else { self.check_headers() }
    }

    /// Checks that `empty_account` has each record that the bodies in `range` list, and counts
    /// those.
    pub(super) fn check_bodies(&mut self, range: &KeyRange) -> Result<()> {
        let (txn, span) = (&self.snapshot.txn, self.snapshot.meta.span()?);
        let mut next = Some(Decoder(&range.start).u32().unwrap_or(0));
        while let Some(Some((block, body))) =
            next.map(|next| bodies::first_from(txn, next)).transpose()?
            && range.ends_after(&block.to_be_bytes())
        {
            self.expect(block <= span.head, || format!("block {block} is above the head"));
            // The last statement about an address is the one that counts.
            let accounts = BTreeMap::from_iter(body.empty_accounts);
            for (address, is_empty) in accounts.into_iter().filter(|_| block >= span.oldest) {
                let stored = txn.get(EMPTY_ACCOUNT, &empty_account_key(address, block))?;
                self.expect(stored == Some(&[is_empty.into()]), || {
                    format!(
                        "{address:#x} at block {block}: `empty_account` lacks what `body` lists"
                    )
                });
                self.counts.empty_accounts += 1;
            }
            next = block.checked_add(1);
        }
        Ok(())
    }

    /// Checks that `empty_account` has no other records of kept blocks than the bodies list. An
    /// unwind finds those records through the bodies, so it would miss any other.
    pub(super) fn check_empty_account_total(&mut self) -> Result<()> {
        let (txn, span) = (&self.snapshot.txn, self.snapshot.meta.span()?);
        let listed = self.counts.empty_accounts;
        let (mut records, mut stored) = (txn.cursor(EMPTY_ACCOUNT)?, 0);
        while let Some((key, _)) = records.next()? {
            stored += u64::from(Decoder(key.get(20..).unwrap_or_default()).u32()? >= span.oldest);
        }
        self.expect(stored == listed, || {
            format!(
                "`empty_account` has {stored} records of kept blocks, but `body` lists {listed}"
            )
        });
        Ok(())
    }

    /// Checks that each header has its record in `block`, and names the block before it as its
    /// parent.
    fn check_headers(&mut self) -> Result<()> {
        let (txn, oldest) = (&self.snapshot.txn, self.snapshot.meta.span()?.oldest);
        let mut headers = txn.cursor(HEADER)?;
        while let Some((key, value)) = headers.next()? {
            let block = Decoder(key).u32()?;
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
