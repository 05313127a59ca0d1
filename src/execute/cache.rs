//! The state that a batch of blocks has read and written, in memory.
//!
//! Nothing is evicted. A written value must stay until its batch is committed, so the batch ends
//! when the cache is full, and the whole cache is dropped after the commit.

use alloy_primitives::map::{DefaultHashBuilder, HashMap};
use alloy_primitives::{Address, B256, KECCAK256_EMPTY, U256};
use revm::state::{AccountInfo, Bytecode};

/// A map whose entries lie in one vector, of which only the used part takes memory. A plain hash
/// table would take up to twice the room, and three times while it grows.
type DenseMap<K, V> = indexmap::IndexMap<K, V, DefaultHashBuilder>;

/// What a [`DenseMap`] spends on an entry besides its key and value: the stored hash, and a place
/// in a table that is between half full and full.
const ENTRY_OVERHEAD: usize = 8 + 20;
const ACCOUNT_BYTES: usize = size_of::<(Address, CachedAccount)>() + ENTRY_OVERHEAD;
const SLOT_BYTES: usize = size_of::<(U256, U256)>() + ENTRY_OVERHEAD;
/// The estimated overhead of one contract's map of slots, including its smallest allocations.
const STORAGE_BYTES: usize = 512;
/// The estimated size of the small allocations that analysing one piece of code makes.
const CODE_OVERHEAD: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct CachedAccount {
    pub balance: U256,
    pub nonce: u64,
    pub code_hash: B256,
    /// Whether the account is in the state trie, which it can be even if it holds nothing.
    pub exists: bool,
}

impl CachedAccount {
    pub const ABSENT: Self =
        Self { balance: U256::ZERO, nonce: 0, code_hash: KECCAK256_EMPTY, exists: false };
    pub const EMPTY: Self = Self { exists: true, ..Self::ABSENT };

    pub fn of(info: &AccountInfo) -> Self {
        Self { balance: info.balance, nonce: info.nonce, code_hash: info.code_hash, exists: true }
    }

    pub fn info(self) -> Option<AccountInfo> {
        let Self { balance, nonce, code_hash, exists } = self;
        exists.then_some(AccountInfo { balance, nonce, code_hash, account_id: None, code: None })
    }
}

/// The cached slots of one contract.
#[derive(Default)]
struct Storage {
    /// If set, every slot that is not listed is zero, whatever an older cache or the index says.
    is_wiped: bool,
    slots: DenseMap<U256, U256>,
}

/// The accounts, slots and code of one batch. A getter returns `None` for a value that is not
/// cached.
#[derive(Default)]
pub(super) struct Cache {
    accounts: DenseMap<Address, CachedAccount>,
    storage: DenseMap<Address, Storage>,
    code: HashMap<B256, Bytecode>,
    slot_count: usize,
    code_bytes: usize,
}

impl Cache {
    /// An estimate of the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.accounts.len() * ACCOUNT_BYTES
            + self.storage.len() * STORAGE_BYTES
            + self.slot_count * SLOT_BYTES
            + self.code_bytes
    }

    /// The number of cached accounts and slots.
    pub fn entries(&self) -> u64 {
        (self.accounts.len() + self.slot_count) as u64
    }

    pub fn account(&self, address: &Address) -> Option<CachedAccount> {
        self.accounts.get(address).copied()
    }

    /// Caches an account, and returns the one that was cached for that address before.
    pub fn set_account(
        &mut self,
        address: Address,
        account: CachedAccount,
    ) -> Option<CachedAccount> {
        self.accounts.insert(address, account)
    }

    pub fn slot(&self, address: &Address, slot: &U256) -> Option<U256> {
        let storage = self.storage.get(address)?;
        storage.slots.get(slot).copied().or(storage.is_wiped.then_some(U256::ZERO))
    }

    pub fn set_slot(&mut self, address: Address, slot: U256, value: U256) {
        let old = self.storage.entry(address).or_default().slots.insert(slot, value);
        self.slot_count += usize::from(old.is_none());
    }

    pub fn wipe_storage(&mut self, address: Address) {
        let old = self.storage.insert(address, Storage { is_wiped: true, ..Storage::default() });
        self.slot_count -= old.map_or(0, |old| old.slots.len());
    }

    pub fn code(&self, hash: &B256) -> Option<Bytecode> {
        self.code.get(hash).cloned()
    }

    pub fn set_code(&mut self, hash: B256, code: Bytecode) {
        // Analysis adds a bit for each byte, to mark the jump destinations.
        let bytes = code.len() * 9 / 8 + CODE_OVERHEAD;
        self.code_bytes += if self.code.insert(hash, code).is_none() { bytes } else { 0 };
    }
}
