//! Flat `address ‖ block` keys on plain heed, loaded by appending.

use std::path::Path;

use alloy_primitives::Address;
use anyhow::{Context, Result};
use heed::types::Bytes;
use heed::{CommitOrAbort, Env, PutFlags, WithoutTls};

use super::{Contender, Histories, Query, raw};

pub struct Flat(Env<WithoutTls>);

fn key(address: &Address, block: u32) -> [u8; 24] {
    address.concat_const::<4, 24>(block.to_be_bytes().into()).0
}

fn block(key: &[u8]) -> u32 {
    u32::from_be_bytes([key[20], key[21], key[22], key[23]])
}

impl Flat {
    pub fn build(path: &Path, histories: &Histories) -> Result<()> {
        std::fs::create_dir(path)?;
        let flat = Self::open(path)?;
        let (table, mut txn) = (flat.table()?, flat.0.write_txn()?);
        histories.entries().try_for_each(|(address, block, op)| {
            table.put_with_flags(&mut txn, PutFlags::APPEND, &key(&address, block), &[op])
        })?;
        Ok(txn.commit()?)
    }

    pub fn open(path: &Path) -> Result<Self> {
        raw::heed_env(path).map(Self)
    }

    fn table(&self) -> Result<heed::Database<'_, Bytes, Bytes>> {
        let opened = self.0.open_databases_and_commit(self.0.read_txn()?, |opener, txn| {
            opener.open_database(txn, None).map(CommitOrAbort::<_, ()>::Commit)
        })?;
        opened.unwrap_commit().context("no main database")
    }
}

impl Contender for Flat {
    fn seek_each(&self, queries: &[Query], _: bool) -> Result<Vec<Option<u32>>> {
        let (table, txn) = (self.table()?, self.0.read_txn()?);
        let seek = |(address, from): &Query| {
            let found = table.get_greater_than_or_equal_to(&txn, &key(address, *from))?;
            Ok(found
                .filter(|(key, _)| key.starts_with(address.as_slice()))
                .map(|(key, _)| block(key)))
        };
        queries.iter().map(seek).collect()
    }

    fn scan(&self, addresses: &[Address]) -> Result<u64> {
        let (table, txn, mut sum) = (self.table()?, self.0.read_txn()?, 0);
        for address in addresses {
            for entry in table.prefix_iter(&txn, address.as_slice())? {
                sum += u64::from(block(entry?.0));
            }
        }
        Ok(sum)
    }
}
