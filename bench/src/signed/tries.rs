//! The state root after each generated block, from ethrex's trie, kept whole in memory.
//!
//! The peers and blockseek compute roots with alloy-trie, so this is a second opinion for them.
//! The generated chain never removes an account, and this module relies on that.

use alloy_primitives::map::AddressMap;
use alloy_primitives::{Address, B256, U256, keccak256};
use alloy_trie::EMPTY_ROOT_HASH;
use anyhow::{Context, Result};
use ethrex_crypto::NativeCrypto;
use ethrex_trie::Trie;

use crate::evm::root::account_leaf;
use crate::evm::state::{Account, State};

pub struct Tries {
    accounts: Trie,
    storage: AddressMap<Trie>,
}

fn root(trie: &Trie) -> B256 {
    trie.hash_no_commit(&NativeCrypto).0.into()
}

impl Tries {
    /// Builds the tries of `state`, and has it collect its writes from now on.
    pub fn new(state: &mut State) -> Result<Self> {
        let mut tries = Self { accounts: Trie::new_temp(), storage: AddressMap::default() };
        for (address, account) in &state.accounts {
            tries.update(*address, account, account.storage.keys().copied())?;
        }
        state.written = Some(AddressMap::default());
        Ok(tries)
    }

    /// Applies the writes since the last call, and returns the state root.
    pub fn state_root(&mut self, state: &mut State) -> Result<B256> {
        for (address, slots) in state.written.iter_mut().flat_map(|written| written.drain()) {
            let account = state.accounts.get(&address);
            let account = account.with_context(|| format!("{address} was removed"))?;
            self.update(address, account, slots)?;
        }
        Ok(root(&self.accounts))
    }

    fn update(
        &mut self,
        address: Address,
        account: &Account,
        slots: impl IntoIterator<Item = U256>,
    ) -> Result<()> {
        for slot in slots {
            let trie = self.storage.entry(address).or_insert_with(Trie::new_temp);
            let path = keccak256(B256::from(slot)).to_vec();
            match account.storage.get(&slot) {
                Some(value) => trie.insert(path, alloy_rlp::encode(value))?,
                None => _ = trie.remove(&path)?,
            }
        }
        let leaf = account_leaf(account, self.storage.get(&address).map_or(EMPTY_ROOT_HASH, root));
        Ok(self.accounts.insert(keccak256(address).to_vec(), leaf)?)
    }
}
