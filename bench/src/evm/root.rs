//! The root of a whole state, computed anew on all cores.

use alloy_primitives::{B256, keccak256};
use alloy_trie::{EMPTY_ROOT_HASH, HashBuilder, Nibbles, TrieAccount};
use rayon::prelude::*;

use super::state::{Account, State};

/// A trie with fewer leaves than this is built on one thread.
const PARALLEL_LEAVES: usize = 1024;

pub fn state_root(state: &State) -> B256 {
    let accounts: Vec<_> = state.accounts.iter().collect();
    let leaves = accounts.into_par_iter().map(|(address, account)| (keccak256(address), account));
    trie_root(leaves.collect(), |account| account_leaf(account, storage_root(account)))
}

/// The value that the state trie holds for `account`.
pub fn account_leaf(account: &Account, storage_root: B256) -> Vec<u8> {
    let Account { nonce, balance, code_hash, .. } = *account;
    alloy_rlp::encode(TrieAccount { nonce, balance, storage_root, code_hash })
}

fn storage_root(account: &Account) -> B256 {
    if account.storage.is_empty() {
        return EMPTY_ROOT_HASH;
    }
    let slots: Vec<_> = account.storage.iter().collect();
    let leaves = (slots.into_par_iter().with_min_len(PARALLEL_LEAVES))
        .map(|(slot, value)| (keccak256(B256::from(*slot)), value));
    trie_root(leaves.collect(), |value| alloy_rlp::encode(value))
}

fn trie_root<T: Sync>(mut leaves: Vec<(B256, &T)>, encode: impl Fn(&T) -> Vec<u8> + Sync) -> B256 {
    leaves.par_sort_unstable_by_key(|(key, _)| *key);
    let subtrie_root = |leaves: &[(B256, &T)], depth: usize| {
        let mut builder = HashBuilder::default();
        for (key, value) in leaves {
            builder.add_leaf(Nibbles::unpack(key).slice(depth..), &encode(value));
        }
        builder.root()
    };
    let children: Vec<_> = leaves.chunk_by(|a, b| a.0[0] >> 4 == b.0[0] >> 4).collect();
    if leaves.len() < PARALLEL_LEAVES || children.len() < 16 {
        return subtrie_root(&leaves, 0);
    }
    // The root is a full branch node. Each child is the trie of its keys without their first
    // nibble, and is too long to be inlined, so the branch holds its hash.
    let hashes: Vec<B256> = children.par_iter().map(|child| subtrie_root(child, 1)).collect();
    let items: Vec<&[u8]> = hashes.iter().map(B256::as_slice).chain([&[][..]]).collect();
    let mut branch = Vec::new();
    alloy_rlp::encode_list::<_, [u8]>(&items, &mut branch);
    keccak256(branch)
}
