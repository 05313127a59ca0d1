//! Seeks, and values at a block: the history says which changeset has the value, if any.

use alloy_primitives::{Address, B64, B256, KECCAK256_EMPTY, U256};
use anyhow::{Context, Result};
use libmdbx::{Cursor, RO};
use roaring::RoaringBitmap;

use super::{
    ACCOUNT_CHANGES, ACCOUNT_HISTORY, ACCOUNTS, Bytes, Mdbx, STORAGE, STORAGE_CHANGES,
    STORAGE_HISTORY, Txn, cursor,
};
use crate::peer::shard::{self, Shards};
use crate::peer::{Contender, Query, SlotQuery, account_digest, checksum, slot_digest};

/// Where a value is kept.
enum Place {
    /// Nothing had written it yet, which spares a lookup.
    Nowhere,
    Changeset(u32),
    Head,
}

fn locate(index: &mut Cursor<'_, RO>, subject: &[u8], block: u32) -> Result<Place> {
    let Some((_, bitmap)) = index.find(subject, block + 1)? else { return Ok(Place::Head) };
    let Some(next) = bitmap.range(block + 1..).next() else { return Ok(Place::Head) };
    let is_first = bitmap.min() == Some(next)
        && index.prev::<Bytes<'_>, ()>()?.is_none_or(|(key, ())| !key.starts_with(subject));
    Ok(if is_first { Place::Nowhere } else { Place::Changeset(next) })
}

/// The balance, the nonce and the code hash.
pub(super) fn decode_account(account: &[u8]) -> (U256, u64, B256) {
    let [nonce_len, balance_len, rest @ ..] = account else { return decode_account(&[0, 0]) };
    let (nonce, rest) = rest.split_at(*nonce_len as usize);
    let (balance, hash) = rest.split_at(*balance_len as usize);
    (
        U256::from_be_slice(balance),
        nonce.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)),
        B256::try_from(hash).unwrap_or(KECCAK256_EMPTY),
    )
}

fn digest(account: &[u8]) -> u64 {
    let (balance, nonce, code_hash) = decode_account(account);
    account_digest(balance, nonce, code_hash.as_slice())
}

/// Drops the subject that a duplicate begins with, without a copy.
fn without_prefix(bytes: Bytes<'_>, len: usize) -> Bytes<'_> {
    match bytes {
        Bytes::Borrowed(bytes) => bytes[len..].into(),
        Bytes::Owned(bytes) => bytes[len..].to_vec().into(),
    }
}

pub(super) struct Accounts<'t> {
    index: Cursor<'t, RO>,
    changes: Cursor<'t, RO>,
    state: Cursor<'t, RO>,
}

impl<'t> Accounts<'t> {
    pub fn open(txn: &'t Txn<'_, RO>) -> Result<Self> {
        Ok(Self {
            index: cursor(txn, ACCOUNT_HISTORY)?,
            changes: cursor(txn, ACCOUNT_CHANGES)?,
            state: cursor(txn, ACCOUNTS)?,
        })
    }

    fn stored(&mut self, address: &[u8], place: Place) -> Result<Bytes<'t>> {
        Ok(match place {
            Place::Nowhere => Bytes::default(),
            Place::Changeset(block) => {
                let key = u64::from(block).to_be_bytes();
                let found = self.changes.get_both_range::<Bytes<'t>>(&key, address)?;
                without_prefix(found.context("no changeset")?, address.len())
            }
            Place::Head => self.state.set::<Bytes<'t>>(address)?.unwrap_or_default(),
        })
    }

    /// The encoded account after `block`.
    pub fn at(&mut self, address: &[u8], block: u32) -> Result<Bytes<'t>> {
        let place = locate(&mut self.index, address, block)?;
        self.stored(address, place)
    }
}

pub(super) struct Slots<'t> {
    index: Cursor<'t, RO>,
    changes: Cursor<'t, RO>,
    state: Cursor<'t, RO>,
}

impl<'t> Slots<'t> {
    pub fn open(txn: &'t Txn<'_, RO>) -> Result<Self> {
        Ok(Self {
            index: cursor(txn, STORAGE_HISTORY)?,
            changes: cursor(txn, STORAGE_CHANGES)?,
            state: cursor(txn, STORAGE)?,
        })
    }

    pub fn at(&mut self, address: Address, slot: B256, block: u32) -> Result<U256> {
        let subject = address.concat_const::<32, 52>(slot);
        let found: Option<Bytes<'_>> = match locate(&mut self.index, &subject.0, block)? {
            Place::Nowhere => None,
            Place::Changeset(block) => {
                let key = B64::from(u64::from(block)).concat_const::<20, 28>(address.0);
                self.changes.get_both_range(&key.0, &slot.0)?
            }
            Place::Head => self.state.get_both_range(address.as_slice(), &slot.0)?,
        };
        Ok(found
            .and_then(|it| it.strip_prefix(&slot.0).map(U256::from_be_slice))
            .unwrap_or_default())
    }
}

impl Mdbx {
    pub fn values(&self, queries: &[Query]) -> Result<u64> {
        let txn = self.0.begin_ro_txn()?;
        let mut accounts = Accounts::open(&txn)?;
        let value =
            |(address, block): &Query| Ok(digest(&accounts.at(address.as_slice(), *block)?));
        Ok(checksum(queries.iter().map(value).collect::<Result<Vec<_>>>()?))
    }

    pub fn slots(&self, queries: &[SlotQuery]) -> Result<u64> {
        let txn = self.0.begin_ro_txn()?;
        let mut slots = Slots::open(&txn)?;
        let value =
            |(address, slot, block): &SlotQuery| slots.at(*address, *slot, *block).map(slot_digest);
        Ok(checksum(queries.iter().map(value).collect::<Result<Vec<_>>>()?))
    }

    /// Each account after each of its changes. Every shard is decoded once.
    pub fn histories_with_values(&self, addresses: &[Address]) -> Result<u64> {
        let txn = self.0.begin_ro_txn()?;
        let (mut accounts, mut digests) = (Accounts::open(&txn)?, Vec::new());
        for address in addresses {
            let mut blocks = Vec::new();
            accounts.index.for_each_shard(address, |bitmap| blocks.extend(bitmap))?;
            for place in blocks.into_iter().skip(1).map(Place::Changeset).chain([Place::Head]) {
                digests.push(digest(&accounts.stored(address.as_slice(), place)?));
            }
        }
        Ok(checksum(digests))
    }
}

impl<'t> Shards for Cursor<'t, RO> {
    fn step(&mut self, key: Option<&[u8]>, subject: &[u8]) -> Result<Option<(u64, RoaringBitmap)>> {
        let found: Option<(Bytes<'t>, Bytes<'t>)> = match key {
            Some(key) => self.set_range(key)?,
            None => self.next()?,
        };
        found.map_or(Ok(None), |(key, value)| shard::of_subject(&key, &value, subject))
    }
}

impl Contender for Mdbx {
    fn seek_each(&self, queries: &[Query], sorted: bool) -> Result<Vec<Option<u32>>> {
        cursor(&self.0.begin_ro_txn()?, ACCOUNT_HISTORY)?.seek_each(queries, sorted)
    }

    fn scan(&self, addresses: &[Address]) -> Result<u64> {
        cursor(&self.0.begin_ro_txn()?, ACCOUNT_HISTORY)?.scan(addresses)
    }
}
