//! The signed chain's transactions and withdrawals, in about mainnet's mix.
//!
//! Of the transactions, 35% send ether, 45% call a token and 20% swap along one to four pairs.
//! They are drawn without a look at the state: every sender is rich enough for all of them, so
//! only the swaps that are meant to fail do. Every draw comes from one seeded generator, in order.

use alloy_consensus::{SignableTransaction, TxEip1559, TxEnvelope, TxLegacy};
use alloy_eips::eip4895::Withdrawal;
use alloy_primitives::{Address, Bytes, Signature, TxKind, U256, keccak256};
use fastrand::Rng;
use secp256k1::{Message, SECP256K1};

use super::CHAIN_ID;
use super::world::{self, ETHER, HUBS, PLENTY, World, zipf};

const GWEI: u128 = 1_000_000_000;
/// With this offset, the busiest of a million users has about 1% of the traffic.
const USER_OFFSET: f64 = 10.0;
/// The share of transfers, in percent, that go to an address that the chain has not seen.
const NEW_RECIPIENTS: u8 = 15;

struct Call {
    to: Address,
    value: u128,
    input: Bytes,
    gas_limit: u64,
    succeeds: bool,
}

/// A transaction before it is signed, which is the slow step and can be done on any thread.
pub struct Unsigned {
    sender: usize,
    nonce: u64,
    legacy: bool,
    base_fee: u128,
    tip: u128,
    call: Call,
}

impl Unsigned {
    pub fn sender(&self, world: &World) -> Address {
        world.users[self.sender]
    }

    pub fn succeeds(&self) -> bool {
        self.call.succeeds
    }

    pub fn sign(&self) -> TxEnvelope {
        let (nonce, gas_limit, input) = (self.nonce, self.call.gas_limit, self.call.input.clone());
        let (to, value) = (TxKind::Call(self.call.to), U256::from(self.call.value));
        if self.legacy {
            let (chain_id, gas_price) = (Some(CHAIN_ID), self.base_fee + self.tip);
            let it = TxLegacy { chain_id, nonce, gas_price, gas_limit, to, value, input };
            let signature = self.signature(&it);
            return it.into_signed(signature).into();
        }
        let it = TxEip1559 {
            chain_id: CHAIN_ID,
            nonce,
            gas_limit,
            max_fee_per_gas: 2 * self.base_fee + self.tip,
            max_priority_fee_per_gas: self.tip,
            to,
            value,
            access_list: Default::default(),
            input,
        };
        let signature = self.signature(&it);
        it.into_signed(signature).into()
    }

    fn signature(&self, transaction: &impl SignableTransaction<Signature>) -> Signature {
        let digest = Message::from_digest(transaction.signature_hash().0);
        let signature = SECP256K1.sign_ecdsa_recoverable(digest, &world::key(self.sender));
        let (recovery_id, bytes) = signature.serialize_compact();
        Signature::from_bytes_and_parity(&bytes, i32::from(recovery_id) == 1)
    }
}

/// A call's input in Solidity's ABI, from arguments that are already words.
fn abi(function: &str, words: impl IntoIterator<Item = U256>) -> Bytes {
    let words = words.into_iter().flat_map(|word| word.to_be_bytes::<32>());
    keccak256(function)[..4].iter().copied().chain(words).collect()
}

pub struct Traffic<'a> {
    world: &'a World,
    rng: Rng,
    nonces: Vec<u64>,
    new_recipients: usize,
    withdrawals: u64,
}

impl<'a> Traffic<'a> {
    pub fn new(world: &'a World) -> Self {
        let nonces = vec![0; world.senders];
        Self { world, rng: Rng::with_seed(3), nonces, new_recipients: 0, withdrawals: 0 }
    }

    /// The transactions of the next block: 150 on average, and at most `limit`.
    pub fn transactions(&mut self, base_fee: u64, limit: u64) -> Vec<Unsigned> {
        (0..self.rng.u64(100..=200).min(limit)).map(|_| self.transaction(base_fee)).collect()
    }

    /// The withdrawals of the next block.
    pub fn withdrawals(&mut self) -> Vec<Withdrawal> {
        let indexes = self.withdrawals..self.withdrawals + 16;
        self.withdrawals = indexes.end;
        // A few staking pools own most validators.
        let stakers = &self.world.users[self.world.senders..];
        let withdrawal = |index| Withdrawal {
            index,
            validator_index: index % 1_000_000,
            address: stakers[zipf(&mut self.rng, stakers.len(), 0.1)],
            amount: self.rng.u64(15_000_000..20_000_000),
        };
        indexes.map(withdrawal).collect()
    }

    /// The next block's fee recipient. A few builders make most blocks.
    pub fn builder(&mut self) -> Address {
        world::address("builder", zipf(&mut self.rng, 20, 0.5))
    }

    fn transaction(&mut self, base_fee: u64) -> Unsigned {
        let sender = zipf(&mut self.rng, self.world.senders, USER_OFFSET);
        let token = self.world.token_of[sender];
        let call = match self.rng.u8(..100) {
            0..35 => self.ether_transfer(),
            35..74 => self.token_transfer(token),
            74..80 => self.approval(token),
            _ => self.swap(token),
        };
        let nonce = self.nonces[sender];
        self.nonces[sender] += 1;
        let (legacy, tip) = (self.chance(20), self.rng.u128(GWEI / 100..2 * GWEI));
        Unsigned { sender, nonce, legacy, base_fee: base_fee.into(), tip, call }
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    fn amount(&mut self) -> u128 {
        self.rng.u128(ETHER / 1000..ETHER)
    }

    /// A new address, or else one of `holders` half the time, or else any user.
    fn recipient(&mut self, holders: &[usize]) -> Address {
        if self.chance(NEW_RECIPIENTS) {
            self.new_recipients += 1;
            return world::address("recipient", self.new_recipients);
        }
        let user = match !holders.is_empty() && self.chance(50) {
            true => holders[zipf(&mut self.rng, holders.len(), USER_OFFSET)],
            false => zipf(&mut self.rng, self.world.users.len(), USER_OFFSET),
        };
        self.world.users[user]
    }

    fn ether_transfer(&mut self) -> Call {
        let (to, value) = (self.recipient(&[]), self.amount());
        Call { to, value, input: Bytes::new(), gas_limit: 21_000, succeeds: true }
    }

    fn token_transfer(&mut self, token: usize) -> Call {
        let (to, amount) = (self.recipient(&self.world.holders[token]), self.amount());
        self.token_call(token, "transfer(address,uint256)", to, amount)
    }

    fn approval(&mut self, token: usize) -> Call {
        let spender = world::address("spender", zipf(&mut self.rng, 50, 0.5));
        // A revoked approval deletes a slot.
        let amount = if self.chance(25) { 0 } else { PLENTY };
        self.token_call(token, "approve(address,uint256)", spender, amount)
    }

    fn token_call(&self, token: usize, function: &str, whom: Address, amount: u128) -> Call {
        let input = abi(function, [whom.into_word().into(), U256::from(amount)]);
        Call { to: self.world.tokens[token], value: 0, input, gas_limit: 100_000, succeeds: true }
    }

    fn swap(&mut self, token: usize) -> Call {
        let (hops, first_hub) = (self.rng.usize(1..=4), self.rng.usize(..HUBS));
        // The path alternates between hubs and other tokens, and ends early rather than repeat one.
        let mut path = vec![token];
        while path.len() <= hops {
            let next = match path[path.len() - 1] < HUBS {
                true => Some(HUBS + zipf(&mut self.rng, self.world.tokens.len() - HUBS, 2.0)),
                false => {
                    (0..HUBS).map(|hub| (first_hub + hub) % HUBS).find(|it| !path.contains(it))
                }
            };
            let Some(next) = next.filter(|next| !path.contains(next)) else { break };
            path.push(next);
        }
        let route = path.windows(2).map(|hop| world::pair(hop[0], hop[1]).into_word().into());
        // Some swaps ask for more than the market gives, and revert after their last hop.
        let (amount, succeeds) = (self.amount(), !self.chance(5));
        let least = if succeeds { amount / 2 } else { amount * 2 };
        // The route follows the four arguments, after its length.
        let numbers = [amount, least, 4 * 32, route.len() as u128].map(U256::from);
        let words = [self.world.tokens[token].into_word().into()].into_iter().chain(numbers);
        let input = abi("swap(address,uint256,uint256,address[])", words.chain(route));
        Call { to: world::router(), value: 0, input, gas_limit: 600_000, succeeds }
    }
}
