//! What is known of each chain, beyond what its traces say.

use alloy_primitives::{Address, address};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Chain {
    /// Accounts that every transaction may pay without its trace showing it.
    pub fee_vaults: &'static [Address],
    /// No block before this one has an EIP-7702 delegation.
    pub delegations_from: u64,
    /// From this block on, EIP-6780 lets no contract be destroyed after its first transaction.
    pub lasting_contracts_from: u64,
}

const OP_STACK_VAULTS: [Address; 4] = [
    address!("4200000000000000000000000000000000000011"),
    address!("4200000000000000000000000000000000000019"),
    address!("420000000000000000000000000000000000001a"),
    address!("420000000000000000000000000000000000001b"),
];

/// Of any other chain, anything may be true at any block.
const UNKNOWN: Chain =
    Chain { fee_vaults: &[], delegations_from: 0, lasting_contracts_from: u64::MAX };

const OP_STACK: Chain = Chain { fee_vaults: &OP_STACK_VAULTS, ..UNKNOWN };

const CHAINS: [(u64, Chain); 3] = [
    (1, Chain { delegations_from: 22_431_084, lasting_contracts_from: 19_426_587, ..UNKNOWN }),
    (10, OP_STACK),
    (8453, OP_STACK),
];

impl Chain {
    pub fn of(chain_id: Option<u64>) -> &'static Self {
        CHAINS.iter().find(|(id, _)| Some(*id) == chain_id).map_or(&UNKNOWN, |(_, chain)| chain)
    }
}

impl Default for &'static Chain {
    fn default() -> Self {
        &UNKNOWN
    }
}
