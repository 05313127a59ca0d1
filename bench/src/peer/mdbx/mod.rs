//! A re-implementation of reth's first layout on real MDBX: plain state, dup-sorted
//! changesets with the values before, and Roaring history shards.
//!
//! It is loaded by appending, so that its pages are full, and commits durably. reth's writable
//! map is left off: on a file system with large folios, it writes far more than the dirty pages.

mod calls;
mod reads;

use std::borrow::Cow;
use std::path::Path;

use alloy_primitives::{Address, B256};
use anyhow::Result;
use libmdbx::{
    Cursor, Database, DatabaseOptions, Mode, NoWriteMap, RW, ReadWriteOptions, SyncMode,
    TableFlags, Transaction, TransactionKind, WriteFlags,
};
use rayon::prelude::*;
use roaring::RoaringBitmap;

use super::Histories;
use super::shard::{self, NEWEST, SHARD};
use crate::chain::{
    Changes, SlotChange, State, address, code, code_hash, final_accounts, slot_key, slot_value,
};

const ACCOUNTS: &str = "PlainAccountState";
const STORAGE: &str = "PlainStorageState";
const ACCOUNT_CHANGES: &str = "AccountChangeSets";
const STORAGE_CHANGES: &str = "StorageChangeSets";
const ACCOUNT_HISTORY: &str = "AccountsHistory";
const STORAGE_HISTORY: &str = "StoragesHistory";
const CODE: &str = "Bytecodes";

type Bytes<'t> = Cow<'t, [u8]>;
type Txn<'d, K> = Transaction<'d, K, NoWriteMap>;

pub struct Mdbx(Database<NoWriteMap>);

fn trimmed(bytes: &[u8]) -> &[u8] {
    &bytes[bytes.iter().take_while(|byte| **byte == 0).count()..]
}

/// Two lengths, the trimmed nonce and balance, and a contract's code hash. Absent is empty.
fn encode_account(state: &State) -> Vec<u8> {
    let (nonce, balance, hash) =
        (state.nonce.to_be_bytes(), state.balance.to_be_bytes(), code_hash(state.code));
    let (nonce, balance) = (trimmed(&nonce), trimmed(&balance));
    let bytes = [
        &[nonce.len() as u8, balance.len() as u8][..],
        nonce,
        balance,
        if state.code == 0 { &[] } else { hash.as_slice() },
    ]
    .concat();
    if *state == State::default() { Vec::new() } else { bytes }
}

fn slot_entry(slot: &B256, seed: u32) -> Vec<u8> {
    [slot.as_slice(), trimmed(slot_value(seed).as_slice())].concat()
}

fn keyed_slots<'a>(
    blocks: impl IntoIterator<Item = &'a Changes>,
) -> Vec<(Address, B256, SlotChange)> {
    let changes = blocks.into_iter().flat_map(|block| &block.slots);
    changes.map(|change| (address(change.id), slot_key(change.id, change.slot), *change)).collect()
}

fn cursor<'t, K: TransactionKind>(txn: &'t Txn<'_, K>, table: &str) -> Result<Cursor<'t, K>> {
    Ok(txn.cursor(&txn.open_table(Some(table))?)?)
}

/// A block in the form that a node would hand over, made before the clock starts.
pub struct Prepared<'a> {
    block: &'a Changes,
    accounts: Vec<(Address, State, State)>,
    slots: Vec<(Address, B256, SlotChange)>,
}

impl<'a> Prepared<'a> {
    pub fn new(block: &'a Changes) -> Self {
        Self {
            block,
            accounts: block
                .accounts
                .iter()
                .map(|change| (address(change.id), change.before, change.after))
                .collect(),
            slots: keyed_slots([block]),
        }
    }

    /// Sorts the changes, and appends them to the changesets.
    fn record(&mut self, txn: &Txn<'_, RW>) -> Result<()> {
        self.accounts.sort_unstable_by_key(|(address, ..)| *address);
        self.slots.sort_unstable_by_key(|(address, slot, _)| (*address, *slot));
        let number = u64::from(self.block.block).to_be_bytes();
        let (mut accounts, mut slots, mut codes) =
            (cursor(txn, ACCOUNT_CHANGES)?, cursor(txn, STORAGE_CHANGES)?, cursor(txn, CODE)?);
        let flags =
            |is_new_key| if is_new_key { WriteFlags::APPEND } else { WriteFlags::APPEND_DUP };
        for (place, (address, before, after)) in self.accounts.iter().enumerate() {
            accounts.put(
                &number,
                &[address.as_slice(), &encode_account(before)].concat(),
                flags(place == 0),
            )?;
            if before.code != after.code {
                codes.put(
                    code_hash(after.code).as_slice(),
                    &code(after.code),
                    WriteFlags::UPSERT,
                )?;
            }
        }
        for (place, (address, slot, change)) in self.slots.iter().enumerate() {
            let is_new_key = place == 0 || self.slots[place - 1].0 != *address;
            slots.put(
                &[&number, address.as_slice()].concat(),
                &slot_entry(slot, change.before),
                flags(is_new_key),
            )?;
        }
        Ok(())
    }
}

impl Mdbx {
    pub fn open(path: &Path) -> Result<Self> {
        let mode = ReadWriteOptions {
            sync_mode: SyncMode::Durable,
            max_size: Some(1 << 38),
            growth_step: Some(1 << 30),
            shrink_threshold: Some(0),
            ..Default::default()
        };
        let options = DatabaseOptions {
            max_tables: Some(8),
            no_rdahead: true,
            page_size: Some(libmdbx::PageSize::Set(4096)),
            mode: Mode::ReadWrite(mode),
            ..Default::default()
        };
        Ok(Self(Database::open_with_options(path, options)?))
    }

    /// Without `blocks`, it has only the accounts' histories.
    pub fn build(path: &Path, blocks: &[Changes], histories: &Histories) -> Result<()> {
        std::fs::create_dir(path)?;
        let db = Self::open(path)?;
        let txn = db.0.begin_rw_txn()?;
        for table in [
            ACCOUNTS,
            STORAGE,
            ACCOUNT_CHANGES,
            STORAGE_CHANGES,
            ACCOUNT_HISTORY,
            STORAGE_HISTORY,
            CODE,
        ] {
            txn.create_table(
                Some(table),
                if [STORAGE, ACCOUNT_CHANGES, STORAGE_CHANGES].contains(&table) {
                    TableFlags::DUP_SORT
                } else {
                    TableFlags::empty()
                },
            )?;
        }
        blocks.iter().try_for_each(|block| Prepared::new(block).record(&txn))?;
        Self::load_accounts(&txn, blocks, histories)?;
        Self::load_slots(&txn, blocks)?;
        txn.commit()?;
        Ok(())
    }

    fn load_accounts(txn: &Txn<'_, RW>, blocks: &[Changes], histories: &Histories) -> Result<()> {
        let (mut state, mut index) = (cursor(txn, ACCOUNTS)?, cursor(txn, ACCOUNT_HISTORY)?);
        for (address, account) in final_accounts(blocks) {
            state.put(address.as_slice(), &encode_account(&account), WriteFlags::APPEND)?;
        }
        histories.by_address().try_for_each(|(address, blocks)| {
            shard::split(address.as_slice(), blocks, |key, value| {
                Ok(index.put(key, value, WriteFlags::APPEND)?)
            })
        })
    }

    fn load_slots(txn: &Txn<'_, RW>, blocks: &[Changes]) -> Result<()> {
        let mut slots = keyed_slots(blocks);
        slots.par_sort_unstable_by_key(|(address, slot, change)| (*address, *slot, change.block));
        let (mut state, mut index, mut last_address) =
            (cursor(txn, STORAGE)?, cursor(txn, STORAGE_HISTORY)?, None);
        for history in slots.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let (address, slot, last) = &history[history.len() - 1];
            if last.after != 0 {
                let flags = if last_address.replace(*address) == Some(*address) {
                    WriteFlags::APPEND_DUP
                } else {
                    WriteFlags::APPEND
                };
                state.put(address.as_slice(), &slot_entry(slot, last.after), flags)?;
            }
            let blocks: Vec<u32> = history.iter().map(|(.., change)| change.block).collect();
            shard::split(
                &[address.as_slice(), slot.as_slice()].concat(),
                &blocks,
                |key, value| Ok(index.put(key, value, WriteFlags::APPEND)?),
            )?;
        }
        Ok(())
    }

    /// Adds one block in a durable commit.
    pub fn apply(&self, mut prepared: Prepared<'_>) -> Result<()> {
        let txn = self.0.begin_rw_txn()?;
        prepared.record(&txn)?;
        let number = prepared.block.block;
        let (mut state, mut index) = (cursor(&txn, ACCOUNTS)?, cursor(&txn, ACCOUNT_HISTORY)?);
        for (address, before, after) in &prepared.accounts {
            if before != after {
                state.put(address.as_slice(), &encode_account(after), WriteFlags::UPSERT)?;
            }
            add_to_history(&mut index, address.as_slice(), number)?;
        }
        (state, index) = (cursor(&txn, STORAGE)?, cursor(&txn, STORAGE_HISTORY)?);
        for (address, slot, change) in &prepared.slots {
            if change.before != 0
                && state.get_both_range::<()>(address.as_slice(), slot.as_slice())?.is_some()
            {
                state.del(WriteFlags::empty())?;
            }
            if change.after != 0 {
                state.put(
                    address.as_slice(),
                    &slot_entry(slot, change.after),
                    WriteFlags::UPSERT,
                )?;
            }
            add_to_history(&mut index, &[address.as_slice(), slot.as_slice()].concat(), number)?;
        }
        drop((state, index));
        txn.commit()?;
        Ok(())
    }

    /// The bytes in use, without the room that the file has grown ahead; and those of the
    /// account history alone.
    pub fn bytes(&self) -> Result<(f64, f64)> {
        let txn = self.0.begin_ro_txn()?;
        let stat = txn.table_stat(&txn.open_table(Some(ACCOUNT_HISTORY))?)?;
        drop(txn);
        let pages = self.0.info()?.last_pgno() + 1 - self.0.freelist()?;
        Ok((
            pages as f64 * 4096.0,
            (stat.branch_pages() + stat.leaf_pages() + stat.overflow_pages()) as f64 * 4096.0,
        ))
    }
}

fn add_to_history(index: &mut Cursor<'_, RW>, subject: &[u8], block: u32) -> Result<()> {
    let key = shard::key(subject, NEWEST);
    let mut bitmap = index
        .set::<Bytes<'_>>(&key)?
        .map_or(Ok(RoaringBitmap::new()), |bytes| shard::decode(&bytes))?;
    if let Some(last) = bitmap.max().filter(|_| bitmap.len() as usize == SHARD) {
        index.put(
            &shard::key(subject, last.into()),
            &shard::encode(std::mem::take(&mut bitmap))?,
            WriteFlags::UPSERT,
        )?;
    }
    bitmap.insert(block);
    Ok(index.put(&key, &shard::encode(bitmap)?, WriteFlags::UPSERT)?)
}
