//! blockseek, through its public API.

use std::path::Path;

use alloy_primitives::Address;
use anyhow::{Context, Result};
use blockseek::{Database, Seek};

use super::{Contender, Query, account_digest, checksum};

pub struct Ours(pub Database);

impl Ours {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self(Database::open(path)?))
    }

    pub fn values(&self, queries: &[Query]) -> Result<u64> {
        let snapshot = self.0.snapshot()?;
        let mut cursor = snapshot.cursor();
        let digests = queries.iter().map(|(address, block)| {
            let account = cursor.account(*address, (*block).into())?;
            let ((balance, nonce), code_hash) = account
                .balance
                .zip(account.nonce)
                .zip(account.code_hash)
                .context("a value is unknown")?;
            Ok(account_digest(balance, nonce, code_hash.as_slice()))
        });
        Ok(checksum(digests.collect::<Result<Vec<_>>>()?))
    }

    /// The bytes of the `history` table.
    pub fn history_bytes(&self) -> Result<f64> {
        Ok(self
            .0
            .snapshot()?
            .usage()?
            .tables
            .iter()
            .find(|table| table.name == "history")
            .context("no history")?
            .bytes as f64)
    }
}

pub fn seeks(queries: &[Query]) -> Vec<Seek> {
    queries.iter().map(|(address, block)| Seek::forward(*address, (*block).into())).collect()
}

impl Contender for Ours {
    fn seek_each(&self, queries: &[Query], _: bool) -> Result<Vec<Option<u32>>> {
        let snapshot = self.0.snapshot()?;
        let mut cursor = snapshot.cursor();
        queries
            .iter()
            .map(|(address, block)| {
                Ok(cursor
                    .seek(Seek::forward(*address, (*block).into()))?
                    .map(|change| change.block as u32))
            })
            .collect()
    }

    fn scan(&self, addresses: &[Address]) -> Result<u64> {
        let (snapshot, mut sum) = (self.0.snapshot()?, 0);
        for address in addresses {
            for page in snapshot.history(*address).pages()? {
                sum += page?.map(|change| change.block).sum::<u64>();
            }
        }
        Ok(sum)
    }
}
