//! The Roaring shards on RocksDB, fully compacted, with a block cache that holds them all.

use std::path::Path;

use alloy_primitives::Address;
use anyhow::Result;
use roaring::RoaringBitmap;
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DBRawIterator, Options, WriteOptions,
};

use super::shard::{self, Shards};
use super::{Contender, Histories, Query};

pub struct Rocks(DB);

impl Rocks {
    pub fn build(path: &Path, histories: &Histories) -> Result<()> {
        let (Self(db), mut options) = (Self::open(path)?, WriteOptions::default());
        options.disable_wal(true);
        histories.by_address().try_for_each(|(address, blocks)| {
            shard::split(address.as_slice(), blocks, |key, value| {
                Ok(db.put_opt(key, value, &options)?)
            })
        })?;
        db.flush()?;
        db.compact_range(None::<&[u8]>, None::<&[u8]>);
        Ok(())
    }

    pub fn open(path: &Path) -> Result<Self> {
        let (mut options, mut blocks) = (Options::default(), BlockBasedOptions::default());
        blocks.set_block_cache(&Cache::new_lru_cache(2 << 30));
        options.set_block_based_table_factory(&blocks);
        options.set_compression_type(DBCompressionType::Lz4);
        options.create_if_missing(true);
        Ok(Self(DB::open(&options, path)?))
    }
}

impl Shards for DBRawIterator<'_> {
    fn step(&mut self, key: Option<&[u8]>, subject: &[u8]) -> Result<Option<(u64, RoaringBitmap)>> {
        match key {
            Some(key) => DBRawIterator::seek(self, key),
            None => self.next(),
        }
        self.item().map_or(Ok(None), |(key, value)| shard::of_subject(key, value, subject))
    }
}

impl Contender for Rocks {
    fn seek_each(&self, queries: &[Query], sorted: bool) -> Result<Vec<Option<u32>>> {
        self.0.raw_iterator().seek_each(queries, sorted)
    }

    fn scan(&self, addresses: &[Address]) -> Result<u64> {
        self.0.raw_iterator().scan(addresses)
    }
}
