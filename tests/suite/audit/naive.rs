//! A state in maps, and its root as the Yellow Paper defines it, sharing no code with the product.

use std::collections::BTreeMap;

use alloy_primitives::keccak256;
use blockseek::{Address, B256, Block, U256};
use serde_json::{Value, json};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Holder {
    pub balance: U256,
    pub nonce: u64,
    pub code: Vec<u8>,
    /// None is zero.
    pub slots: BTreeMap<B256, B256>,
}

pub type State = BTreeMap<Address, Holder>;

fn trimmed(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().copied().skip_while(|byte| *byte == 0).collect()
}

fn prefixed(base: u8, body: &[u8]) -> Vec<u8> {
    let len = trimmed(&body.len().to_be_bytes());
    match body.len() {
        short @ ..56 => [&[base + short as u8], body].concat(),
        _ => [&[base + 55 + len.len() as u8], &len[..], body].concat(),
    }
}

fn string(bytes: &[u8]) -> Vec<u8> {
    if matches!(bytes, [..0x80]) { bytes.into() } else { prefixed(0x80, bytes) }
}

fn list(items: &[Vec<u8>]) -> Vec<u8> {
    prefixed(0xC0, &items.concat())
}

fn path(nibbles: &[u8], is_leaf: bool) -> Vec<u8> {
    let flags = 2 * u8::from(is_leaf);
    let start: &[u8] = if nibbles.len() % 2 == 1 { &[flags + 1] } else { &[flags, 0] };
    let all = [start, nibbles].concat();
    string(&all.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect::<Vec<_>>())
}

/// The node over sorted leaves whose keys share `depth` nibbles.
fn node(leaves: &[(Vec<u8>, Vec<u8>)], depth: usize) -> Vec<u8> {
    let child = |leaves, depth| match node(leaves, depth) {
        small if small.len() < 32 => small,
        large => string(keccak256(large).as_slice()),
    };
    let (first, last) = match leaves {
        [] => return string(&[]),
        [(key, value)] => return list(&[path(&key[depth..], true), string(value)]),
        [(first, _), .., (last, _)] => (first, last),
    };
    let fork = (depth..).find(|at| first[*at] != last[*at]).unwrap();
    if fork > depth {
        return list(&[path(&first[depth..fork], false), child(leaves, fork)]);
    }
    let edge = |nibble| leaves.partition_point(|(key, _)| key[depth] < nibble);
    // The seventeenth, for a value, comes out empty.
    let branches = (0..17).map(|nibble| child(&leaves[edge(nibble)..edge(nibble + 1)], depth + 1));
    list(&branches.collect::<Vec<_>>())
}

fn trie_root<'k>(leaves: impl Iterator<Item = (&'k [u8], Vec<u8>)>) -> B256 {
    let nibbles = |key| keccak256(key).iter().flat_map(|byte| [byte >> 4, byte & 15]).collect();
    let mut leaves: Vec<_> = leaves.map(|(key, value)| (nibbles(key), value)).collect();
    leaves.sort();
    keccak256(node(&leaves, 0))
}

impl Holder {
    pub fn storage_root(&self) -> B256 {
        trie_root(self.slots.iter().map(|(slot, value)| (&slot[..], string(&trimmed(&value.0)))))
    }

    /// As an account of `geth dump`.
    pub fn to_json(&self, address: Address) -> Value {
        let slots = self.slots.iter();
        let slots: BTreeMap<_, _> =
            slots.map(|(slot, value)| (slot.to_string(), hex::encode(trimmed(&value.0)))).collect();
        json!({
            "balance": self.balance.to_string(), "nonce": self.nonce,
            "root": self.storage_root().to_string(), "codeHash": keccak256(&self.code).to_string(),
            "code": format!("0x{}", hex::encode(&self.code)), "storage": slots,
            "address": address.to_string(),
        })
    }
}

pub fn root(state: &State) -> B256 {
    trie_root(state.iter().map(|(address, holder)| {
        let fields = [
            trimmed(&holder.nonce.to_be_bytes()),
            trimmed(&holder.balance.to_be_bytes::<32>()),
            holder.storage_root().to_vec(),
            keccak256(&holder.code).to_vec(),
        ];
        (address.as_slice(), list(&fields.map(|field| string(&field))))
    }))
}

/// Numbers of every length, with the small ones that RLP treats apart.
fn number(rng: &mut fastrand::Rng) -> U256 {
    let wide = U256::from_limbs([(); 4].map(|()| rng.u64(..))) >> rng.usize(..256);
    [U256::from(1), U256::from(0x7F), U256::from(0x80), wide.max(U256::from(1))][rng.usize(..4)]
}

/// Changes some of `spread` accounts, in `state` and in `block` alike.
pub fn stir(state: &mut State, block: &mut Block, spread: u8, rng: &mut fastrand::Rng) {
    for _ in 0..rng.usize(..=2 * usize::from(spread)) {
        let address = Address::repeat_byte(rng.u8(..spread).wrapping_mul(85));
        let (holder, mut account) = (state.entry(address).or_default(), block.account(address));
        let slot = B256::with_last_byte(rng.u8(..6));
        match rng.u8(..12) {
            0 => {
                *holder = Holder::default();
                account.destroy()
            }
            1..=2 => {
                holder.balance = number(rng);
                account.balance(holder.balance)
            }
            3 => {
                holder.nonce = number(rng).wrapping_to::<u64>() | 1;
                account.nonce(holder.nonce)
            }
            4 => {
                holder.code = vec![0x60; rng.usize(1..4)];
                account.code(holder.code.clone())
            }
            5..=6 if holder.slots.remove(&slot).is_some() => account.storage(slot, B256::ZERO),
            _ => {
                holder.slots.insert(slot, number(rng).into());
                account.storage(slot, holder.slots[&slot])
            }
        };
        // An empty account in a base state would count.
        if *holder == Holder::default() {
            holder.nonce = 1;
            block.account(address).nonce(1);
        }
    }
    let doomed = state.keys().next().copied().filter(|_| rng.u8(..4) == 0);
    if let Some(address) = doomed {
        state.remove(&address);
        block.account(address).destroy();
    }
}
