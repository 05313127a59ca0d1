//! Stores and erases block headers.
//!
//! A header is kept in two parts. The `block` table has the *brief* header: the hash, timestamp and
//! state root. The `header` table has the *rest*, and omits a parent hash that equals the stored
//! hash of the block before. `block_hash` maps a hash back to its number.
//!
//! Several inputs may each give some fields of the same header, in any order. `merge.rs` combines
//! them and refuses contradictions. `forks.rs` stores the chain's fork schedule.

mod forks;
mod merge;

use alloy_primitives::B256;

use self::merge::KnownHeader;
use super::{Block, Writer};
use crate::kv::{PutMode, Table};
use crate::schema::encoding::Decoder;
use crate::schema::header::{self, rest};
use crate::schema::meta::Format;
use crate::schema::{BLOCK, BLOCK_HASH, HEADER};
use crate::types::narrow_block;
use crate::{Error, FullHeader, Header, HeaderField, Result};

impl Writer<'_> {
    /// Checks a block's parent, and records its header.
    pub(super) fn add_block_header(&mut self, block: &Block) -> Result<()> {
        let number = narrow_block(block.number)?;
        block.check_parent(rest::previous_hash(&self.txn, number)?)?;
        let full = block.header_fields()?;
        if block.header == Header::default() && full.is_empty() {
            return Ok(());
        }
        self.add_header(number, block.header, full, || format!("block {number}"))
    }

    /// Merges `brief` and `full` into what is stored for `block`. It fails if they contradict that,
    /// or the hashes that the neighbouring blocks state. `place` names the input in such an error.
    pub(crate) fn add_header(
        &mut self,
        block: u32,
        brief: Header,
        mut full: FullHeader,
        place: impl Fn() -> String,
    ) -> Result<()> {
        if self.meta.format == Format::One {
            full = FullHeader::default();
        }
        full.number = block.into();
        if let Some(parent) = full.hash_of(HeaderField::ParentHash).filter(|_| block > 0) {
            self.check_parent_hash(block, parent, &place)?;
        }
        let old = self.known(block)?;
        let child = block.checked_add(1).map(|child| rest::load(&self.txn, &self.meta, child));
        let child_parent_hash =
            child.transpose()?.and_then(|child| child.hash_of(HeaderField::ParentHash));
        let new = old.merged(KnownHeader { brief, rest: full.without(brief) }, child_parent_hash);
        self.store_header(block, &old, &new.map_err(|cause| Error::input(place(), cause))?)
    }

    /// Checks `parent`, the parent hash that `block` states, against the block before it.
    fn check_parent_hash(
        &mut self,
        block: u32,
        parent: B256,
        place: impl Fn() -> String,
    ) -> Result<()> {
        if let Some(hash) = rest::previous_hash(&self.txn, block)?.filter(|hash| *hash != parent) {
            let cause = format!(
                "block {block} has parent {parent}, but the block before it has hash {hash}"
            );
            return Err(Error::input(place(), cause));
        }
        // Block 0 may have a header that was only presumed from a genesis file. Block 1's parent
        // hash confirms or refutes it. No other block can have such a header.
        if block > 1 {
            return Ok(());
        }
        let old = self.known(0)?;
        let new = old.merged(KnownHeader::default(), Some(parent));
        self.store_header(0, &old, &new.map_err(|cause| Error::input(place(), cause))?)
    }

    fn known(&self, block: u32) -> Result<KnownHeader> {
        let brief = header::load(&self.txn, block)?;
        Ok(KnownHeader { brief, rest: rest::load(&self.txn, &self.meta, block)? })
    }

    /// Writes the records in which `new` differs from `old`.
    fn store_header(&mut self, block: u32, old: &KnownHeader, new: &KnownHeader) -> Result<()> {
        let key = block.to_be_bytes();
        // Unwinding and pruning find a header by its record in `block`, so that record is written
        // even if it has no known field.
        if new.brief != old.brief || old.rest.is_empty() && !new.rest.is_empty() {
            let mut value = Vec::new();
            header::encode(&new.brief, &mut value);
            self.put_block(BLOCK, block, &value)?;
        }
        if let Some(hash) = new.brief.hash.filter(|_| old.brief.hash.is_none()) {
            self.txn.put(BLOCK_HASH, hash.as_slice(), &key)?;
        }
        if new.rest == old.rest {
            return Ok(());
        }
        if new.rest.is_empty() {
            return self.txn.delete(HEADER, &key, None).map(drop);
        }
        self.put_rest(block, &new.rest, rest::previous_hash(&self.txn, block)?)
    }

    /// Writes a record of `header`. The parent hash is omitted if it equals `previous`.
    fn put_rest(&mut self, block: u32, fields: &FullHeader, previous: Option<B256>) -> Result<()> {
        let mut value = Vec::new();
        rest::encode(fields, previous, &mut value);
        self.put_block(HEADER, block, &value)
    }

    /// Writes a record keyed by `block`, as an append if it is the table's last.
    fn put_block(&mut self, table: Table, block: u32, value: &[u8]) -> Result<()> {
        let key = block.to_be_bytes();
        let is_last = self.txn.cursor(table)?.at_or_after(&key)?.is_none();
        self.txn.put_at(
            if is_last { PutMode::Append } else { PutMode::Anywhere },
            table,
            &key,
            value,
        )
    }

    /// The newest block that has a record.
    pub(super) fn newest_header(&self) -> Result<Option<u32>> {
        self.txn.cursor(BLOCK)?.last()?.map(|(key, _)| Decoder(key).u32()).transpose()
    }

    /// The oldest block that has a record.
    pub(super) fn oldest_header(&self) -> Result<Option<u32>> {
        self.txn.cursor(BLOCK)?.next()?.map(|(key, _)| Decoder(key).u32()).transpose()
    }

    /// Deletes a block's header from all three tables. The block must have a record in `block`.
    pub(super) fn erase_header(&mut self, block: u32) -> Result<()> {
        let key = block.to_be_bytes();
        // Callers loop until the table's first or last key is gone. A damaged key is not found
        // here, and must be an error, or they would loop for ever.
        let stored = self.txn.get(BLOCK, &key)?.ok_or_else(crate::schema::encoding::malformed)?;
        if let Some(hash) = header::decode(stored)?.hash
            && self.txn.get(BLOCK_HASH, hash.as_slice())? == Some(&key)
        {
            self.txn.delete(BLOCK_HASH, hash.as_slice(), None)?;
        }
        if self.meta.format != Format::One {
            self.txn.delete(HEADER, &key, None)?;
            // In a prune, the oldest block that stays may have omitted its parent hash because this
            // record has it. So it is rewritten with the hash included.
            let child = self.meta.span.map(|span| span.oldest);
            if let Some(child) = child.filter(|child| child.checked_sub(1) == Some(block)) {
                let fields = rest::load(&self.txn, &self.meta, child)?;
                if !fields.is_empty() {
                    self.put_rest(child, &fields, None)?;
                }
            }
        }
        self.txn.delete(BLOCK, &key, None).map(drop)
    }
}
