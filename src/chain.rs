//! What blockseek knows about particular chains, beyond what their dumps and nodes say.
//!
//! A trace shows only what transactions did, and many chains also change state in other ways. The
//! table in this file lists those ways by chain id. The write path uses it to raise doubts, and
//! `follow` to decide what else to ask the node for. `docs/chains.md` has the same information for
//! users.
//!
//! - `spec.rs` has [`ChainSpec`], with which a caller names a chain.
//! - `networks.rs` has the built-in fork schedules. A *schedule* is a chain's list of forks, each
//!   with the block, time or total difficulty at which it activates.
//! - `schedule.rs` sorts, compares and merges schedules.
//! - `other_rules.rs` recognises chains whose rules are not Ethereum's.
//! - `dao.rs` lists the accounts of mainnet's DAO fork.

mod dao;
pub(crate) mod networks;
pub(crate) mod other_rules;
pub(crate) mod schedule;
mod spec;

use alloy_primitives::{Address, address};

pub(crate) use self::spec::ChainParams;
pub use self::spec::ChainSpec;

/// The facts about one chain that its traces do not show.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(feature = "rpc"), allow(dead_code, reason = "some need a node to be of use"))]
pub(crate) struct Chain {
    /// Accounts that any transaction may pay a fee to, without its trace showing that.
    pub fee_vaults: &'static [Address],
    /// No block before this one has an EIP-7702 delegation.
    pub delegations_from: u64,
    /// The first block under EIP-6780. From then on, a contract can be destroyed only in the
    /// transaction that created it.
    pub eip_6780_from: u64,
    /// A block in which a fork moved ether without any transaction, as the DAO fork did, and the
    /// accounts involved.
    pub irregular_transfer: Option<(u64, &'static [Address])>,
    /// Whether withdrawals add to account balances. On Gnosis they are paid in a token instead.
    pub withdraws_ether: bool,
    /// Whether a block may end with Polygon's state sync transaction, which has no sender and which
    /// a trace may leave out.
    pub has_state_sync: bool,
    /// A description, for a warning, of routine changes that no trace shows and that `follow`
    /// cannot ask the node for.
    pub hidden: Option<&'static str>,
    /// The name of the chain's rules, if they are not Ethereum's. See [`other_rules`].
    pub other_rules: Option<&'static str>,
}

/// The entry for any chain that is not in the table. It assumes Ethereum's rules, and that both
/// delegations and deletions of contracts are possible in every block.
const UNKNOWN: Chain = Chain {
    fee_vaults: &[],
    delegations_from: 0,
    eip_6780_from: u64::MAX,
    irregular_transfer: None,
    withdraws_ether: true,
    has_state_sync: false,
    hidden: None,
    other_rules: None,
};

const MAINNET: Chain = Chain {
    delegations_from: 22_431_084,
    eip_6780_from: 19_426_587,
    irregular_transfer: Some((dao::BLOCK, &dao::ACCOUNTS)),
    ..UNKNOWN
};

const SEPOLIA: Chain = Chain { delegations_from: 7_836_331, eip_6780_from: 5_187_023, ..UNKNOWN };

pub(crate) const OP_STACK: Chain = Chain {
    // The vaults of the priority fee, the base fee, the L1 fee and the operator fee.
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

/// The known chains: lists of chain ids, each with the facts that hold for them.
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
    /// The ticker symbol of the chain's native coin, which balances are in.
    #[cfg(all(feature = "archive", feature = "dump"))]
    pub fn coin_symbol(&self) -> &'static str {
        match self.other_rules {
            Some(other_rules::BOR) => "POL",
            Some(other_rules::BSC) => "BNB",
            Some(other_rules::GNOSIS) => "XDAI",
            _ => "ETH",
        }
    }

    /// The facts about a chain, or the defaults if its id is unknown or not in the table.
    pub fn of(chain_id: Option<u64>) -> &'static Self {
        let known = CHAINS.iter().find(|(ids, _)| chain_id.is_some_and(|id| ids.contains(&id)));
        known.map_or(&UNKNOWN, |(_, chain)| chain)
    }
}
