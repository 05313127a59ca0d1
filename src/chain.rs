//! What is known of each chain, beyond what its traces say. `docs/chains.md` has it in words.

mod dao;
pub(crate) mod networks;
pub(crate) mod other_rules;
pub(crate) mod schedule;
mod spec;

use alloy_primitives::{Address, address};

pub(crate) use self::spec::ChainParams;
pub use self::spec::ChainSpec;

#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(feature = "rpc"), allow(dead_code, reason = "some need a node to be of use"))]
pub(crate) struct Chain {
    /// Accounts that every transaction may pay without its trace showing it.
    pub fee_vaults: &'static [Address],
    /// No block before this one has an EIP-7702 delegation.
    pub delegations_from: u64,
    /// From this block on, EIP-6780 lets no contract be destroyed after its first transaction.
    pub lasting_contracts_from: u64,
    /// A block whose fork moves ether by decree, and between which accounts.
    pub irregular_transfer: Option<(u64, &'static [Address])>,
    /// Withdrawals add to balances, and are not paid in a token.
    pub withdraws_ether: bool,
    /// A block may list a last transaction that nobody sent and that its trace lacks.
    pub has_state_sync: bool,
    /// What changes all the time, in no trace, and cannot be asked for.
    pub hidden: Option<&'static str>,
    /// The name of its rules, if they are not Ethereum's.
    pub other_rules: Option<&'static str>,
}

/// Of any other chain, anything may be true at any block.
const UNKNOWN: Chain = Chain {
    fee_vaults: &[],
    delegations_from: 0,
    lasting_contracts_from: u64::MAX,
    irregular_transfer: None,
    withdraws_ether: true,
    has_state_sync: false,
    hidden: None,
    other_rules: None,
};

const MAINNET: Chain = Chain {
    delegations_from: 22_431_084,
    lasting_contracts_from: 19_426_587,
    irregular_transfer: Some((dao::BLOCK, &dao::ACCOUNTS)),
    ..UNKNOWN
};

const SEPOLIA: Chain =
    Chain { delegations_from: 7_836_331, lasting_contracts_from: 5_187_023, ..UNKNOWN };

pub(crate) const OP_STACK: Chain = Chain {
    // For the priority fee, the base fee, the L1 fee and the operator fee.
    fee_vaults: &[
        address!("4200000000000000000000000000000000000011"),
        address!("4200000000000000000000000000000000000019"),
        address!("420000000000000000000000000000000000001a"),
        address!("420000000000000000000000000000000000001b"),
    ],
    other_rules: Some(other_rules::OP_STACK),
    ..UNKNOWN
};

const POLYGON: Chain = Chain {
    has_state_sync: true,
    hidden: Some("state syncs and changes of validators"),
    other_rules: Some(other_rules::BOR),
    ..UNKNOWN
};

const GNOSIS: Chain = Chain {
    withdraws_ether: false,
    hidden: Some("the system calls that pay rewards and withdrawals"),
    other_rules: Some(other_rules::GNOSIS),
    ..UNKNOWN
};

/// Chain ids, and what holds for them.
const CHAINS: [(&[u64], Chain); 8] = [
    (&[1], MAINNET),
    (&[11_155_111], SEPOLIA),
    // The Superchain's main networks, and then its test networks.
    (
        &[
            10, 130, 183, 254, 291, 360, 480, 624, 690, 957, 1135, 1750, 1868, 1923, 5330, 6805,
            7560, 7897, 8453, 33_979, 34_443, 57_073, 65_536, 7_777_777,
        ],
        OP_STACK,
    ),
    (
        &[
            233,
            625,
            919,
            1301,
            1740,
            1946,
            4202,
            4801,
            6806,
            9897,
            11_011,
            84_532,
            763_373,
            3_397_901,
            11_155_420,
            111_557_560,
            999_999_999,
        ],
        OP_STACK,
    ),
    (&[137, 80_002], POLYGON),
    (&[100, 10_200], GNOSIS),
    (&[42_161, 42_170, 421_614], Chain { other_rules: Some(other_rules::ARBITRUM), ..UNKNOWN }),
    (&[56, 97], Chain { other_rules: Some(other_rules::BSC), ..UNKNOWN }),
];

impl Chain {
    /// The symbol of the coin that balances are in.
    #[cfg(all(feature = "archive", feature = "dump"))]
    pub fn coin_symbol(&self) -> &'static str {
        match self.other_rules {
            Some(other_rules::BOR) => "POL",
            Some(other_rules::BSC) => "BNB",
            Some(other_rules::GNOSIS) => "XDAI",
            _ => "ETH",
        }
    }

    pub fn of(chain_id: Option<u64>) -> &'static Self {
        let known = CHAINS.iter().find(|(ids, _)| chain_id.is_some_and(|id| ids.contains(&id)));
        known.map_or(&UNKNOWN, |(_, chain)| chain)
    }
}
