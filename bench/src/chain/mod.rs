//! A seeded chain shaped like mainnet.
//!
//! Mainnet's blocks 17073191 and 17073192 set the proportions: 1.4 slot changes and 1.9 balance
//! and nonce rows for each account change.

pub mod parquet;
pub mod text;
pub mod tokens;
pub mod whole;

use alloy_primitives::{Address, B256, U256, keccak256};
use blockseek::Block;
use fastrand::Rng;

/// Accounts that every block changes. The first collects the fees.
const EVER_BUSY: u32 = 6;
const POPULAR: f64 = 20_000.0;
const CODES: u32 = 500;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct State {
    pub balance: u128,
    pub nonce: u32,
    /// Which of the codes it has, from 1.
    pub code: u32,
}

#[derive(Clone, Copy)]
pub struct AccountChange {
    pub block: u32,
    pub id: u32,
    pub before: State,
    pub after: State,
}

/// Values are kept as the seeds that [`slot_value`] spells out.
#[derive(Clone, Copy)]
pub struct SlotChange {
    pub block: u32,
    pub id: u32,
    pub slot: u32,
    pub before: u32,
    pub after: u32,
}

pub struct Changes {
    pub block: u32,
    /// The first is the fee recipient's.
    pub accounts: Vec<AccountChange>,
    pub slots: Vec<SlotChange>,
}

fn noise<const N: usize>(seed: u64) -> [u8; N] {
    let mut bytes = [0; N];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn address(id: u32) -> Address {
    match id {
        tokens::FIRST_IMPLEMENTATION.. => tokens::implementation_address(id),
        _ => noise(id.into()).into(),
    }
}

/// A contract's first slots are plain variables, and the rest entries of mappings.
pub fn slot_key(id: u32, slot: u32) -> B256 {
    if id >= tokens::FIRST_TOKEN {
        tokens::slot_key(slot)
    } else if slot < 4 {
        U256::from(slot).into()
    } else {
        noise(u64::from(id) << 32 | u64::from(slot) | 1 << 63).into()
    }
}

/// Mostly amounts, with some flags, addresses and packed words.
pub fn slot_value(seed: u32) -> B256 {
    let width = if seed == 0 { 0 } else { [1, 4, 8, 9, 10, 12, 20, 32][seed as usize % 8] };
    let mut bytes = noise::<32>(u64::from(seed) | 1 << 62);
    bytes[0] = (seed >> 3) as u8 | 1;
    B256::left_padding_from(&bytes[..width])
}

pub fn code(number: u32) -> Vec<u8> {
    if number >= tokens::PROXY_CODE {
        return tokens::code(number);
    }
    let length = if number == 0 {
        0
    } else if number.is_multiple_of(10) {
        2000
    } else {
        45
    };
    [0x60, 0x80]
        .into_iter()
        .chain(noise::<16>(number.into()).into_iter().cycle())
        .take(length)
        .collect()
}

pub fn code_hash(number: u32) -> B256 {
    const LAST: u32 = tokens::PROXY_CODE + tokens::TOKENS;
    static HASHES: std::sync::LazyLock<Vec<B256>> =
        std::sync::LazyLock::new(|| (0..=LAST).map(|number| keccak256(code(number))).collect());
    HASHES[number as usize]
}

/// Each account after its last change, in order.
pub fn final_accounts(blocks: &[Changes]) -> Vec<(Address, State)> {
    let changes = blocks.iter().flat_map(|block| &block.accounts);
    let by_id: foldhash::HashMap<u32, State> = changes.map(|it| (it.id, it.after)).collect();
    let mut accounts: Vec<_> = by_id.into_iter().map(|(id, state)| (address(id), state)).collect();
    accounts.sort_unstable_by_key(|(address, _)| *address);
    accounts
}

pub struct Chain {
    rng: Rng,
    pub head: u32,
    accounts: Vec<State>,
    /// The block in which each account was last picked.
    picked: Vec<u32>,
    slots: Vec<Vec<u32>>,
}

impl Chain {
    pub fn new() -> Self {
        Self {
            rng: Rng::with_seed(7),
            head: 0,
            accounts: Vec::new(),
            picked: Vec::new(),
            slots: Vec::new(),
        }
    }

    /// The popular are mostly contracts, and the rest mostly not.
    fn is_contract(id: u32) -> bool {
        id != 0 && (id < EVER_BUSY || id % 20 < if f64::from(id) < POPULAR { 13 } else { 1 })
    }

    /// A new account, a popular one, a recent one, or any.
    fn pick(&mut self) -> u32 {
        let (known, rng) = (self.accounts.len() as f64, &mut self.rng);
        let id = match rng.f64() {
            ..0.10 => known,
            ..0.58 => POPULAR.min(known).powf(rng.f64()),
            ..0.95 => known - 20_000f64.min(known).powf(rng.f64()),
            _ => known * rng.f64(),
        };
        (id as u32).min(self.accounts.len() as u32)
    }

    fn write_slots(&mut self, id: u32, changes: &mut Changes) {
        let (slots, start) = (&mut self.slots[id as usize], changes.slots.len());
        for _ in 0..if id < EVER_BUSY { 16 } else { self.rng.u32(1..=7) } {
            let slot = if slots.is_empty() || self.rng.f64() < 0.28 {
                slots.len()
            } else {
                (slots.len() as f64 + 1.0).powf(self.rng.f64()) as usize - 1
            };
            slots.resize(slots.len().max(slot + 1), 0);
            let (before, is_cleared) =
                (slots[slot], slots[slot] != 0 && slot >= 4 && self.rng.f64() < 0.1);
            let after = if is_cleared { 0 } else { self.rng.u32(1..) };
            if slot_value(before) != slot_value(after)
                && changes.slots[start..].iter().all(|change| change.slot != slot as u32)
            {
                slots[slot] = after;
                changes.slots.push(SlotChange {
                    block: changes.block,
                    id,
                    slot: slot as u32,
                    before,
                    after,
                });
            }
        }
    }

    pub fn next_block(&mut self) -> Changes {
        self.head += 1;
        let mut changes = Changes { block: self.head, accounts: Vec::new(), slots: Vec::new() };
        let size = self.rng.usize(250..=400);
        while changes.accounts.len() < size {
            let id = if changes.accounts.len() < EVER_BUSY as usize {
                changes.accounts.len() as u32
            } else {
                self.pick()
            };
            if id as usize == self.accounts.len() {
                self.accounts.push(State::default());
                self.picked.push(0);
                self.slots.push(Vec::new());
            }
            if std::mem::replace(&mut self.picked[id as usize], self.head) == self.head {
                continue;
            }
            let (before, slots_before) = (self.accounts[id as usize], changes.slots.len());
            let mut after = before;
            if Self::is_contract(id) {
                (after.nonce, after.code) = (1, 1 + id % CODES);
                self.write_slots(id, &mut changes);
            } else if before.balance > 0 && id != 0 && self.rng.f64() < 0.8 {
                after.nonce += 1;
            }
            if id == 0 {
                after.balance += u128::from(self.rng.u64(1 << 50..1 << 56));
            } else if changes.slots.len() == slots_before || self.rng.f64() < 0.2 {
                let bits = self.rng.u32(48..72);
                after.balance = self.rng.u128(1 << 40..1 << bits);
            }
            self.accounts[id as usize] = after;
            changes.accounts.push(AccountChange { block: self.head, id, before, after });
        }
        changes
    }

    /// The blocks that hold the next `changes` changes.
    pub fn take(&mut self, changes: u64) -> impl Iterator<Item = Changes> {
        let mut made = 0;
        std::iter::from_fn(move || {
            (made < changes).then(|| self.next_block()).inspect(|block| made += block.len())
        })
    }
}

impl Changes {
    pub fn len(&self) -> u64 {
        (self.accounts.len() + self.slots.len()) as u64
    }

    /// Each account's balance before and after each of its transactions. Fees come in pieces.
    pub fn balance_rows(&self) -> impl Iterator<Item = (u32, u32, u128, u128)> {
        let (fees, others) = (self.accounts[0], &self.accounts[1..]);
        let count = self.accounts.len() as u128 * 3 / 5;
        let paid = move |done: u128| {
            fees.before.balance + (fees.after.balance - fees.before.balance) * done / count
        };
        let others = others.iter().filter(|change| change.before.balance != change.after.balance);
        (0..count)
            .map(move |step| (0, step as u32, paid(step), paid(step + 1)))
            .chain(others.map(|change| (change.id, 0, change.before.balance, change.after.balance)))
    }

    pub fn to_block(&self) -> Block {
        let mut block = Block::new(self.block.into());
        for AccountChange { id, before, after, .. } in &self.accounts {
            let mut account = block.account(address(*id));
            account.balance(U256::from(after.balance)).nonce(after.nonce.into());
            if before.code != after.code {
                account.code(code(after.code));
            }
        }
        for change in &self.slots {
            block
                .account(address(change.id))
                .storage(slot_key(change.id, change.slot), slot_value(change.after));
        }
        block
    }
}
