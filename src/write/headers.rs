//! What is known of each block itself.

use super::{Block, Writer};
use crate::kv::Order;
use crate::schema::wire::Take;
use crate::schema::{BLOCK, BLOCK_HASH, header};
use crate::types::narrow_block;
use crate::{Error, Header, Result};

impl Writer<'_> {
    /// Checks a block's parent, and records its header.
    pub(super) fn link(&mut self, block: &Block) -> Result<()> {
        let number = narrow_block(block.number)?;
        if let Some(parent) = number.checked_sub(1)
            && let Some(stored) = self.txn.get(BLOCK, &parent.to_be_bytes())?
        {
            block.check_parent(header::decode(stored)?.hash)?;
        }
        if block.header == Header::default() {
            return Ok(());
        }
        self.add_header(number, block.header, || format!("block {number}"))
    }

    /// Adds to what is known of a block, and refuses what contradicts it.
    pub(crate) fn add_header(
        &mut self,
        block: u32,
        new: Header,
        place: impl FnOnce() -> String,
    ) -> Result<()> {
        let key = block.to_be_bytes();
        let old = self.txn.get(BLOCK, &key)?.map_or(Ok(Header::default()), header::decode)?;
        let merge = |first: Header, second: Header| Header {
            hash: first.hash.or(second.hash),
            timestamp: first.timestamp.or(second.timestamp),
            state_root: first.state_root.or(second.state_root),
        };
        let merged = merge(new, old);
        if merged != merge(old, new) {
            return Err(Error::input(
                place(),
                format!(
                    "block {block} is already known with another hash or timestamp, or another state root"
                ),
            ));
        }
        if merged == old {
            return Ok(());
        }
        let mut value = Vec::new();
        header::encode(&merged, &mut value);
        let is_last = self.txn.cursor(BLOCK)?.at_or_after(&key)?.is_none();
        self.txn.put_at(
            if is_last { Order::Append } else { Order::Anywhere },
            BLOCK,
            &key,
            &value,
        )?;
        merged.hash.map_or(Ok(()), |hash| self.txn.put(BLOCK_HASH, hash.as_slice(), &key))
    }

    /// The newest block that has a record.
    pub(super) fn newest_header(&self) -> Result<Option<u32>> {
        self.txn.cursor(BLOCK)?.last()?.map(|(key, _)| Take(key).u32()).transpose()
    }

    /// The oldest block that has a record.
    pub(super) fn oldest_header(&self) -> Result<Option<u32>> {
        self.txn.cursor(BLOCK)?.next()?.map(|(key, _)| Take(key).u32()).transpose()
    }

    pub(super) fn erase_header(&mut self, block: u32) -> Result<()> {
        let key = block.to_be_bytes();
        let Some(stored) = self.txn.get(BLOCK, &key)? else { return Ok(()) };
        if let Some(hash) = header::decode(stored)?.hash
            && self.txn.get(BLOCK_HASH, hash.as_slice())? == Some(&key)
        {
            self.txn.delete(BLOCK_HASH, hash.as_slice(), None)?;
        }
        self.txn.delete(BLOCK, &key, None).map(drop)
    }
}
