//! The users and contracts of the signed chain, and their state at the genesis.
//!
//! Users and tokens are numbered from the busiest. Each user holds ether and one token. The first
//! quarter of the users send transactions, so they have keys and have approved the router. The
//! first `HUBS` tokens have a pair with every other token, as WETH and USDC nearly do. The slot
//! numbers here follow the order of the variables in `contracts/`.

use alloy_eips::eip4788::{BEACON_ROOTS_ADDRESS, BEACON_ROOTS_CODE};
use alloy_primitives::{Address, B256, U256, hex, keccak256};
use anyhow::Result;
use fastrand::Rng;
use rayon::prelude::*;
use secp256k1::{PublicKey, SecretKey};

use super::genesis::TIMESTAMP;
use crate::evm::state::{Account, State};

pub const HUBS: usize = 2;
pub const ETHER: u128 = 10u128.pow(18);
/// No transaction moves more than one `ETHER` of anything, so no sender runs out of this.
pub const PLENTY: u128 = 100_000_000 * ETHER;
const RESERVE: u128 = 1_000_000_000 * ETHER;

pub struct World {
    pub users: Vec<Address>,
    /// How many of the first users send transactions.
    pub senders: usize,
    /// The token that each user holds at the genesis.
    pub token_of: Vec<usize>,
    /// The users that hold each token at the genesis, from the busiest.
    pub holders: Vec<Vec<usize>>,
    pub tokens: Vec<Address>,
}

/// Draws a rank below `count` with a weight of about `1 / (rank + offset)`.
pub fn zipf(rng: &mut Rng, count: usize, offset: f64) -> usize {
    let rank = offset * ((1.0 + count as f64 / offset).powf(rng.f64()) - 1.0);
    (rank as usize).min(count - 1)
}

fn derive(kind: &str, number: usize) -> B256 {
    keccak256(format!("{kind} {number}"))
}

/// An address that no other `kind` and `number` give.
pub fn address(kind: &str, number: usize) -> Address {
    Address::from_word(derive(kind, number))
}

pub fn key(sender: usize) -> SecretKey {
    SecretKey::from_byte_array(derive("key", sender).0).expect("a hash is below the group order")
}

pub fn router() -> Address {
    address("router", 0)
}

/// The pair of two tokens, of which exactly one is a hub.
pub fn pair(a: usize, b: usize) -> Address {
    address("pair", a.max(b) * HUBS + a.min(b))
}

fn word(address: Address) -> U256 {
    address.into_word().into()
}

/// The slot in which Solidity keeps the value for `key` of the mapping at `slot`.
fn entry(slot: U256, key: Address) -> U256 {
    keccak256([key.into_word(), slot.into()].concat()).into()
}

impl World {
    pub fn new(users: usize) -> Self {
        let (senders, tokens) = (users / 4, (users / 1000).max(16));
        let mut rng = Rng::with_seed(1);
        let token_of: Vec<usize> = (0..users).map(|_| zipf(&mut rng, tokens, 0.5)).collect();
        let mut holders = vec![Vec::new(); tokens];
        token_of.iter().enumerate().for_each(|(user, token)| holders[*token].push(user));
        let user = |number| {
            if number >= senders {
                return address("user", number);
            }
            let public = PublicKey::from_secret_key_global(&key(number));
            Address::from_raw_public_key(&public.serialize_uncompressed()[1..])
        };
        Self {
            users: (0..users).into_par_iter().map(user).collect(),
            senders,
            token_of,
            holders,
            tokens: (0..tokens).map(|number| address("token", number)).collect(),
        }
    }

    pub fn genesis_state(&self) -> Result<State> {
        let (mut state, mut rng) = (State::default(), Rng::with_seed(2));
        let mut code = |text: &str| hex::decode(text.trim()).map(|it| state.add_code(it.into()));
        let token_code = code(include_str!("../../contracts/Token.hex"))?;
        let proxy_code = code(include_str!("../../contracts/Proxy.hex"))?;
        let pair_code = code(include_str!("../../contracts/Pair.hex"))?;
        let router_code = code(include_str!("../../contracts/Router.hex"))?;
        let beacon_roots_code = state.add_code(BEACON_ROOTS_CODE.clone());
        let contract = |code_hash, slots: Vec<(U256, U256)>| Account {
            balance: U256::ZERO,
            nonce: 1,
            code_hash,
            storage: slots.into_iter().collect(),
        };
        let mut amount = |user| match user < self.senders {
            true => PLENTY + rng.u128(..ETHER),
            false => rng.u128(1..ETHER),
        };

        let (accounts, implementation) = (&mut state.accounts, address("implementation", 0));
        accounts.insert(BEACON_ROOTS_ADDRESS, contract(beacon_roots_code, Vec::new()));
        accounts.insert(router(), contract(router_code, Vec::new()));
        accounts.insert(implementation, contract(token_code, Vec::new()));
        for (user, address) in self.users.iter().enumerate() {
            let balance = U256::from(amount(user));
            accounts.insert(*address, Account { balance, ..Account::default() });
        }
        for (token, address) in self.tokens.iter().enumerate() {
            let partners = if token < HUBS { HUBS..self.tokens.len() } else { 0..HUBS };
            let balances = (partners.map(|partner| (pair(token, partner), RESERVE)))
                .chain(self.holders[token].iter().map(|user| (self.users[*user], amount(*user))));
            let senders = self.holders[token].iter().take_while(|user| **user < self.senders);
            let mut slots = token_slots(balances, senders.map(|user| self.users[*user]));
            // Every second token is behind a proxy, as USDC is and WETH is not.
            let proxied = token % 2 == 1;
            slots.extend(proxied.then(|| (U256::MAX, word(implementation))));
            let code_hash = if proxied { proxy_code } else { token_code };
            accounts.insert(*address, contract(code_hash, slots));
        }
        for (hub, token) in (0..HUBS).flat_map(|a| (HUBS..self.tokens.len()).map(move |b| (a, b))) {
            let slots = pair_slots(self.tokens[hub], self.tokens[token]);
            accounts.insert(pair(hub, token), contract(pair_code, slots));
        }
        Ok(state)
    }
}

fn token_slots(
    balances: impl Iterator<Item = (Address, u128)>,
    approvers: impl Iterator<Item = Address>,
) -> Vec<(U256, U256)> {
    let [balance_of, allowance, total_supply] = [0u8, 1, 2].map(U256::from);
    let mut slots: Vec<_> =
        balances.map(|(holder, amount)| (entry(balance_of, holder), U256::from(amount))).collect();
    slots.push((total_supply, slots.iter().map(|(_, amount)| amount).sum()));
    let router = router();
    slots.extend(approvers.map(|it| (entry(entry(allowance, it), router), U256::from(PLENTY))));
    slots
}

fn pair_slots(first: Address, second: Address) -> Vec<(U256, U256)> {
    let reserve = U256::from(RESERVE);
    let reserves = reserve | reserve << 112 | U256::from(TIMESTAMP) << 224;
    // The price sums start above zero, as in a pair that has traded. The last slot is the guard.
    let values = [word(first), word(second), reserves, U256::ONE, U256::ONE, U256::ONE];
    (0u8..).map(U256::from).zip(values).collect()
}
