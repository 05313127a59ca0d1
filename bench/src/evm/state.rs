//! A whole state in hash maps, which revm reads and writes directly.
//!
//! No slot holds zero, and `codes` has the code of every account that has any.

use std::fmt;

use alloy_primitives::map::{AddressMap, B256Map, HashMap};
use alloy_primitives::{Address, B256, Bytes, KECCAK256_EMPTY, U256};
use anyhow::Result;
use revm::database_interface::DBErrorMarker;
use revm::state::{AccountInfo, Bytecode};
use revm::{Database, DatabaseCommit};
use serde::Deserialize;

#[derive(Debug)]
pub struct Account {
    pub balance: U256,
    pub nonce: u64,
    pub code_hash: B256,
    pub storage: HashMap<U256, U256>,
}

impl Default for Account {
    fn default() -> Self {
        let storage = HashMap::default();
        Self { balance: U256::ZERO, nonce: 0, code_hash: KECCAK256_EMPTY, storage }
    }
}

#[derive(Debug, Default)]
pub struct State {
    pub accounts: AddressMap<Account>,
    pub codes: B256Map<Bytecode>,
    pub block_hashes: HashMap<u64, B256>,
    /// If this is not `None`, it collects each account that is written, with its changed slots.
    pub written: Option<AddressMap<Vec<U256>>>,
}

impl State {
    /// Reads the `alloc` of a genesis file, or of a state in that form.
    pub fn from_json(json: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Genesis {
            alloc: AddressMap<Entry>,
        }
        #[derive(Default, Deserialize)]
        #[serde(default)]
        struct Entry {
            balance: U256,
            nonce: alloy_primitives::U64,
            code: Bytes,
            storage: HashMap<U256, U256>,
        }

        let mut state = Self::default();
        for (address, entry) in serde_json::from_slice::<Genesis>(json)?.alloc {
            let Entry { balance, nonce, code, mut storage } = entry;
            storage.retain(|_, value| !value.is_zero());
            let code_hash = state.add_code(code);
            let account = Account { balance, nonce: nonce.to(), code_hash, storage };
            state.accounts.insert(address, account);
        }
        Ok(state)
    }

    /// Keeps `code`, and returns its hash.
    pub fn add_code(&mut self, code: Bytes) -> B256 {
        if code.is_empty() {
            return KECCAK256_EMPTY;
        }
        let hash = alloy_primitives::keccak256(&code);
        self.codes.entry(hash).or_insert_with(|| Bytecode::new_legacy(code));
        hash
    }
}

/// The EVM asked for something that the state does not hold.
#[derive(Debug)]
pub struct Missing(String);

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the state lacks {}", self.0)
    }
}

impl std::error::Error for Missing {}

impl DBErrorMarker for Missing {}

impl Database for State {
    type Error = Missing;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, Missing> {
        Ok(self.accounts.get(&address).map(|account| AccountInfo {
            balance: account.balance,
            nonce: account.nonce,
            code_hash: account.code_hash,
            account_id: None,
            code: None,
        }))
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode, Missing> {
        self.codes.get(&hash).cloned().ok_or_else(|| Missing(format!("the code {hash}")))
    }

    fn storage(&mut self, address: Address, slot: U256) -> Result<U256, Missing> {
        let value = self.accounts.get(&address).and_then(|account| account.storage.get(&slot));
        Ok(value.copied().unwrap_or_default())
    }

    fn block_hash(&mut self, number: u64) -> Result<B256, Missing> {
        let hash = self.block_hashes.get(&number).copied();
        hash.ok_or_else(|| Missing(format!("the hash of block {number}")))
    }
}

impl DatabaseCommit for State {
    fn commit(&mut self, changes: AddressMap<revm::state::Account>) {
        for (address, new) in changes.into_iter().filter(|(_, new)| new.is_touched()) {
            if let Some(written) = &mut self.written {
                let slots = new.changed_storage_slots().map(|(slot, _)| *slot);
                written.entry(address).or_default().extend(slots);
            }
            // Before EIP-161, revm reports an empty account that must exist as created.
            if new.is_selfdestructed() || (new.is_empty() && !new.is_created()) {
                self.accounts.remove(&address);
                continue;
            }
            let account = self.accounts.entry(address).or_default();
            if new.is_created() {
                account.storage.clear();
                self.codes.extend(new.info.code.clone().map(|code| (new.info.code_hash, code)));
            }
            account.balance = new.info.balance;
            account.nonce = new.info.nonce;
            account.code_hash = new.info.code_hash;
            for (slot, value) in new.changed_storage_slots() {
                match value.present_value {
                    U256::ZERO => account.storage.remove(slot),
                    value => account.storage.insert(*slot, value),
                };
            }
        }
    }
}
