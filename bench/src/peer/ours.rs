//! blockseek, through its public API.

use std::path::Path;

use alloy_primitives::Address;
use anyhow::{Context, Result};
use blockseek::{Cursor, Database, Seek};

use super::{Contender, Query, SlotQuery, account_digest, checksum, slot_digest};

pub struct Ours(pub Database);

#[inline]
fn digest(cursor: &mut Cursor<'_>, address: Address, block: u64) -> Result<u64> {
    let account = cursor.account(address, block)?;
    let ((balance, nonce), code_hash) =
        account.balance.zip(account.nonce).zip(account.code_hash).context("a value is unknown")?;
    Ok(account_digest(balance, nonce, code_hash.as_slice()))
}

impl Ours {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self(Database::open(path)?))
    }

    pub fn values(&self, queries: &[Query]) -> Result<u64> {
        let snapshot = self.0.snapshot()?;
        let mut cursor = snapshot.cursor();
        let digests = queries.iter().map(|(it, block)| digest(&mut cursor, *it, (*block).into()));
        Ok(checksum(digests.collect::<Result<Vec<_>>>()?))
    }

    pub fn slots(&self, queries: &[SlotQuery]) -> Result<u64> {
        let snapshot = self.0.snapshot()?;
        let mut cursor = snapshot.cursor();
        let digests = queries.iter().map(|(address, slot, block)| {
            let value = cursor.storage(*address, *slot, (*block).into())?.value;
            Ok(slot_digest(value.context("a value is unknown")?.as_slice()))
        });
        Ok(checksum(digests.collect::<Result<Vec<_>>>()?))
    }

    /// Each account after each of its changes.
    pub fn histories_with_values(&self, addresses: &[Address]) -> Result<u64> {
        let snapshot = self.0.snapshot()?;
        let (mut cursor, mut digests) = (snapshot.cursor(), Vec::new());
        for address in addresses {
            for change in snapshot.history(*address).iter()? {
                digests.push(digest(&mut cursor, *address, change?.block)?);
            }
        }
        Ok(checksum(digests))
    }

    pub fn seek_many(&self, seeks: &[Seek]) -> Result<Vec<Option<u32>>> {
        let changes = self.0.snapshot()?.seek_many(seeks)?;
        Ok(changes.iter().map(|change| change.map(|change| change.block as u32)).collect())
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

    fn seek_small_batch(&self, queries: &[Query]) -> Result<Vec<Option<u32>>> {
        self.seek_many(&seeks(queries))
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
