//! A tiny chain that keeps to the protocol, as the truth that a lying tracer is held to.

use std::collections::BTreeMap;

use blockseek::Address;
use proptest::collection::vec;
use proptest::prelude::*;

use super::address;

pub const WALLETS: [Address; 3] =
    [Address::repeat_byte(0xA1), Address::repeat_byte(0xA2), Address::repeat_byte(0xA3)];
pub const CONTRACTS: [Address; 2] = [Address::repeat_byte(0xC1), Address::repeat_byte(0xC2)];
pub const FACTORY: Address = Address::repeat_byte(0xFA);
pub const VAULT: Address = alloy_primitives::address!("4200000000000000000000000000000000000019");
pub const SLOTS: u64 = 3;
const FEE: u64 = 10;

pub fn everyone() -> impl Iterator<Item = Address> {
    WALLETS.into_iter().chain(CONTRACTS).chain([FACTORY, VAULT])
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Account {
    pub balance: u64,
    pub nonce: u64,
    pub code: Vec<u8>,
    /// Without zeros.
    pub storage: BTreeMap<u64, u64>,
}

impl Account {
    pub fn is_delegated(&self) -> bool {
        self.code.starts_with(&[0xEF])
    }

    pub fn is_contract(&self) -> bool {
        !self.code.is_empty() && !self.is_delegated()
    }

    pub fn slot(&self, slot: u64) -> u64 {
        self.storage.get(&slot).copied().unwrap_or(0)
    }

    fn store(&mut self, slot: u64, value: u64) {
        self.storage.insert(slot, value);
        self.storage.retain(|_, value| *value != 0);
    }
}

pub type State = BTreeMap<Address, Account>;

/// Numbers pick a wallet or a contract. What cannot happen in a state does nothing.
#[derive(Clone, Copy, Debug)]
pub enum Action {
    Pay {
        to: usize,
        wei: u64,
    },
    Store {
        at: usize,
        slot: u64,
        value: u64,
    },
    Deploy {
        contract: usize,
        slot: u64,
        value: u64,
    },
    FailToDeploy,
    Destroy {
        contract: usize,
    },
    RevertDestruction {
        contract: usize,
    },
    /// Target 0 clears the delegation. The sender gives the wallet `wei`, or takes them.
    Authorize {
        wallet: usize,
        target: u8,
        wei: i64,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Transaction {
    pub sender: usize,
    pub action: Action,
}

pub fn blocks() -> impl Strategy<Value = Vec<Vec<Transaction>>> {
    let (anyone, contract) = (0..WALLETS.len() + CONTRACTS.len(), 0..CONTRACTS.len());
    let action = prop_oneof![
        2 => (anyone.clone(), 1..3u64).prop_map(|(to, wei)| Action::Pay { to, wei }),
        5 => (anyone, 0..SLOTS, 0..3u64).prop_map(|(at, slot, value)| Action::Store { at, slot, value }),
        3 => (contract.clone(), 0..SLOTS, 0..3u64).prop_map(|(contract, slot, value)| Action::Deploy { contract, slot, value }),
        1 => Just(Action::FailToDeploy),
        2 => contract.clone().prop_map(|contract| Action::Destroy { contract }),
        2 => contract.prop_map(|contract| Action::RevertDestruction { contract }),
        3 => (0..WALLETS.len(), 0..3u8, prop_oneof![3 => Just(0), 1 => -25..25i64]).prop_map(|(wallet, target, wei)| Action::Authorize { wallet, target, wei }),
    ];
    let transaction =
        (0..WALLETS.len(), action).prop_map(|(sender, action)| Transaction { sender, action });
    vec(vec(transaction, 0..4), 1..9)
}

pub fn genesis() -> State {
    let mut state: State = everyone().map(|address| (address, Account::default())).collect();
    state.extend(WALLETS.map(|at| (at, Account { balance: 9999, ..Account::default() })));
    let contract = Account { nonce: 1, code: vec![0x33, 0xFF], ..Account::default() };
    state.insert(FACTORY, contract.clone());
    let storage = [(0, 7), (1, 8)].into();
    state.insert(CONTRACTS[0], Account { balance: 9, storage, ..contract });
    state
}

impl Transaction {
    pub fn run(&self, before: &State, pays_vault: bool) -> State {
        let (mut state, sender) = (before.clone(), WALLETS[self.sender]);
        let pay = |state: &mut State, from, to, wei| {
            state.get_mut(&from).unwrap().balance -= wei;
            state.entry(to).and_modify(|account| account.balance += wei);
        };
        let nth = |place| everyone().nth(place).unwrap();
        pay(&mut state, sender, if pays_vault { VAULT } else { Address::ZERO }, FEE);
        state.get_mut(&sender).unwrap().nonce += 1;
        match self.action {
            Action::Pay { to, wei } => pay(&mut state, sender, nth(to), wei),
            Action::Store { at, slot, value } if !before[&nth(at)].code.is_empty() => {
                state.get_mut(&nth(at)).unwrap().store(slot, value)
            }
            Action::Deploy { contract, slot, value } => {
                state.get_mut(&FACTORY).unwrap().nonce += 1;
                let account = state.get_mut(&CONTRACTS[contract]).unwrap();
                if account.code.is_empty() {
                    (account.nonce, account.code) = (1, vec![0x33, 0xFF]);
                    account.store(slot, value);
                }
            }
            Action::FailToDeploy => state.get_mut(&FACTORY).unwrap().nonce += 1,
            Action::Destroy { contract } if before[&CONTRACTS[contract]].is_contract() => {
                let wei = before[&CONTRACTS[contract]].balance;
                state.get_mut(&sender).unwrap().balance += wei;
                state.insert(CONTRACTS[contract], Account::default());
            }
            Action::Authorize { wallet, target, wei } => {
                let code = match target {
                    0 => Vec::new(),
                    _ => [&[0xEF, 0x01, 0x00], address(target).as_slice()].concat(),
                };
                let account = state.get_mut(&WALLETS[wallet]).unwrap();
                if account.code != code {
                    (account.nonce, account.code) = (account.nonce + 1, code);
                    // A sender repaid to the last wei would look like no sender at all.
                    match wei {
                        0.. => pay(&mut state, sender, WALLETS[wallet], wei as u64),
                        _ if target == 0 || wei.unsigned_abs() == FEE => {}
                        _ => pay(&mut state, WALLETS[wallet], sender, wei.unsigned_abs()),
                    }
                }
            }
            _ => {}
        }
        state
    }
}
