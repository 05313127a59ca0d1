//! blockseek, through its public API.

use std::path::Path;

use alloy_primitives::Address;
use anyhow::{Context, Result};
use blockseek::archive::Call;
use blockseek::{Account, Cursor, Database, Seek, SlotValue, Subject};

use super::{Contender, Query, SlotQuery, account_digest, checksum, slot_digest};
use crate::chain::tokens::BalanceQuery;

pub struct Ours(pub Database);

#[inline]
fn digest(cursor: &mut Cursor<'_>, address: Address, block: u64) -> Result<u64> {
    digest_of_account(cursor.account(address, block)?)
}

#[inline]
fn digest_of_slot(slot: SlotValue) -> Result<u64> {
    Ok(slot_digest(slot.value.context("a value is unknown")?.into()))
}

#[inline]
fn digest_of_account(account: Account) -> Result<u64> {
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
            digest_of_slot(cursor.storage(*address, *slot, (*block).into())?)
        });
        Ok(checksum(digests.collect::<Result<Vec<_>>>()?))
    }

    pub fn token_balances(&self, queries: &[BalanceQuery]) -> Result<u64> {
        let snapshot = self.0.snapshot()?;
        let balances = queries.iter().map(|(token, holder, block)| {
            let called =
                snapshot.archive().call(&Call::balance_of(*token, *holder), (*block).into())?;
            Ok(called.number().context("the call gave no number")?.as_limbs()[0])
        });
        Ok(checksum(balances.collect::<Result<Vec<_>>>()?))
    }

    /// The accounts that `block` changed, and then the slots.
    pub fn changed_in(&self, block: u64) -> Result<Vec<Subject>> {
        let snapshot = self.0.snapshot()?;
        let accounts = snapshot.changes(block..=block)?.map(|it| Ok(it?.address.into()));
        let slots = snapshot.storage_changes(block..=block)?;
        accounts.chain(slots.map(|it| Ok(it.map(|it| (it.address, it.slot).into())?))).collect()
    }

    /// Lists each block's changes, with the values before and after them.
    pub fn list(&self, blocks: &[(u64, Vec<Subject>)]) -> Result<u64> {
        let (snapshot, mut digests) = (self.0.snapshot()?, Vec::new());
        for (block, _) in blocks {
            for change in snapshot.changes(*block..=*block)? {
                let change = change?;
                digests.extend([change.before, change.after].map(digest_of_account));
            }
            for change in snapshot.storage_changes(*block..=*block)? {
                let change = change?;
                digests.extend([change.before, change.after].map(digest_of_slot));
            }
        }
        Ok(checksum(digests.into_iter().collect::<Result<Vec<_>>>()?))
    }

    /// The same values, by point reads of what each block is known to have changed.
    pub fn list_singly(&self, blocks: &[(u64, Vec<Subject>)]) -> Result<u64> {
        let (snapshot, mut digests) = (self.0.snapshot()?, Vec::new());
        let mut cursor = snapshot.cursor();
        for (changed_in, subjects) in blocks {
            for subject in subjects {
                for block in [changed_in - 1, *changed_in] {
                    digests.push(match subject.slot {
                        Some(slot) => {
                            digest_of_slot(cursor.storage(subject.address, slot, block)?)?
                        }
                        None => digest(&mut cursor, subject.address, block)?,
                    });
                }
            }
        }
        Ok(checksum(digests))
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
