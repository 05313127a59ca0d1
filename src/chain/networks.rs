//! The built-in fork schedules: those of Ethereum's public networks, and anvil's default.
//!
//! An index of a public network needs only its chain id to know its forks. Such a schedule is not
//! stored in the index, so adding a fork here also updates existing indexes.

use alloy_primitives::{Address, B256, address, b256};

use crate::{Activation, BlobLimits, Fork};

/// The names of Ethereum's forks that activate at a block number, oldest first.
pub(crate) const BY_BLOCK: [&str; 15] = [
    "homestead",
    "daofork",
    "eip150",
    "eip155",
    "eip158",
    "byzantium",
    "constantinople",
    "petersburg",
    "istanbul",
    "muirglacier",
    "berlin",
    "london",
    "arrowglacier",
    "grayglacier",
    "paris",
];
/// The later forks, which activate at a timestamp, each with its blob limits on mainnet if it sets
/// any.
pub(crate) const BY_TIME: [(&str, Option<BlobLimits>); 7] = [
    ("shanghai", None),
    ("cancun", blobs(3, 6, 3_338_477)),
    ("prague", blobs(6, 9, 5_007_716)),
    ("osaka", blobs(6, 9, 5_007_716)),
    ("bpo1", blobs(10, 15, 8_346_193)),
    ("bpo2", blobs(14, 21, 11_684_671)),
    ("amsterdam", None),
];

const fn blobs(target: u64, max: u64, base_fee_update_fraction: u64) -> Option<BlobLimits> {
    Some(BlobLimits { target, max, base_fee_update_fraction })
}

/// One of Ethereum's public networks.
#[cfg_attr(not(feature = "execute"), allow(dead_code, reason = "some are for dumps"))]
pub(crate) struct Network {
    pub name: &'static str,
    pub id: u64,
    pub genesis_hash: B256,
    /// The terminal total difficulty, which is how a genesis file states the merge.
    pub terminal_difficulty: u128,
    /// The block at which the built-in schedule activates Paris.
    pub merge_block: u64,
    pub deposit_contract: Address,
    /// The first block of each fork in [`BY_BLOCK`] before Paris. It is empty if the network had
    /// all of them from its genesis.
    blocks: &'static [u64],
    /// The timestamp of each fork in [`BY_TIME`], for as many as have been scheduled.
    times: &'static [u64],
    /// The first block of each fork in [`BY_TIME`]. An entry is `None` or missing if that block is
    /// not built in.
    first_blocks: &'static [Option<u64>],
}

pub(crate) const NETWORKS: [Network; 4] = [
    Network {
        name: "mainnet",
        id: 1,
        genesis_hash: b256!("d4e56740f876aef8c010b86a40d5f56745a118d0906a34e69aec8c0db1cb8fa3"),
        terminal_difficulty: 58_750_000_000_000_000_000_000,
        merge_block: 15_537_394,
        deposit_contract: address!("00000000219ab540356cbb839cbe05303d7705fa"),
        blocks: &[
            1_150_000, 1_920_000, 2_463_000, 2_675_000, 2_675_000, 4_370_000, 7_280_000, 7_280_000,
            9_069_000, 9_200_000, 12_244_000, 12_965_000, 13_773_000, 15_050_000,
        ],
        times: &[1681338455, 1710338135, 1746612311, 1764798551, 1765290071, 1767747671],
        first_blocks: &[Some(17_034_870), Some(19_426_587), Some(22_431_084), Some(23_935_694)],
    },
    Network {
        name: "sepolia",
        id: 11_155_111,
        genesis_hash: b256!("25a5cc106eea7138acab33231d7160d69cb777ee0c2c553fcddf5138993e6dd9"),
        terminal_difficulty: 17_000_000_000_000_000,
        merge_block: 1_450_409,
        deposit_contract: address!("7f02c3e3c98b133055b8b348b2ac625669ed295d"),
        blocks: &[],
        times: &[
            1677557088, 1706655072, 1741159776, 1760427360, 1761017184, 1761607008, 1791294816,
        ],
        first_blocks: &[
            Some(2_990_908),
            Some(5_187_023),
            Some(7_836_331),
            Some(9_408_576),
            None,
            None,
            Some(11_856_337),
        ],
    },
    Network {
        name: "holesky",
        id: 17_000,
        genesis_hash: b256!("b5f7f912443c940f21fd611f12828d75b534364ed9e95ca4e307729a4661bde4"),
        terminal_difficulty: 0,
        merge_block: 0,
        deposit_contract: address!("4242424242424242424242424242424242424242"),
        blocks: &[],
        times: &[1696000704, 1707305664, 1740434112, 1759308480, 1759800000, 1760389824],
        first_blocks: &[Some(6_698), Some(894_733), Some(3_419_704)],
    },
    Network {
        name: "hoodi",
        id: 560_048,
        genesis_hash: b256!("bbe312868b376a3001692a646dd2d7d1e4406380dfd86b98aa8a34d1557c971b"),
        terminal_difficulty: 0,
        merge_block: 0,
        deposit_contract: address!("00000000219ab540356cbb839cbe05303d7705fa"),
        blocks: &[],
        times: &[0, 0, 1742999832, 1761677592, 1762365720, 1762955544, 1797361944],
        first_blocks: &[Some(0), Some(0), Some(60_412), Some(1_507_304)],
    },
];

/// The chain id of anvil, and of Hardhat.
pub(crate) const ANVIL_ID: u64 = 31_337;

/// anvil's default schedule, which has Osaka from the genesis on. The chain id alone does not imply
/// this schedule, because anvil's `--hardfork` changes the rules without changing the id.
pub(super) fn anvil_forks() -> Vec<Fork> {
    let fork = |name: &str, activation, blobs| Fork { name: name.into(), activation, blobs };
    let by_block = BY_BLOCK.into_iter().filter(|name| !is_minor(name));
    let by_time = BY_TIME.into_iter().take_while(|(name, _)| *name != "bpo1");
    (by_block.map(|name| fork(name, Activation::Block(0), None)))
        .chain(by_time.map(|(name, blobs)| fork(name, Activation::Time(0), blobs)))
        .collect()
}

/// Whether the fork leaves the EVM unchanged. Schedules differ in whether they list such forks, so
/// comparisons ignore them.
pub(super) fn is_minor(name: &str) -> bool {
    name == "daofork" || name.ends_with("glacier")
}

/// The blob limits that mainnet has under this fork, if the fork sets any.
#[cfg(feature = "archive")]
pub(crate) fn usual_blobs(fork: &str) -> Option<BlobLimits> {
    BY_TIME.iter().find(|(name, _)| *name == fork)?.1
}

impl Network {
    pub fn of(chain_id: Option<u64>) -> Option<&'static Self> {
        NETWORKS.iter().find(|network| Some(network.id) == chain_id)
    }

    /// The first block of a fork that activates at a timestamp, for an index without timestamps.
    /// Returns `None` if that block is not built in, or if `fork` has another time than the
    /// built-in one.
    #[cfg(feature = "archive")]
    pub fn first_block(&self, fork: &Fork) -> Option<u64> {
        let place = BY_TIME.iter().position(|(name, _)| *name == fork.name)?;
        let is_on_schedule = fork.activation == Activation::Time(*self.times.get(place)?);
        self.first_blocks.get(place)?.filter(|_| is_on_schedule)
    }

    /// The network's schedule, oldest fork first.
    pub fn forks(&self) -> Vec<Fork> {
        let by_block = BY_BLOCK.into_iter().enumerate().filter_map(|(place, name)| {
            let block = match self.blocks.get(place) {
                Some(block) => *block,
                None if name == "paris" => self.merge_block,
                None if is_minor(name) => return None,
                None => 0,
            };
            Some(Fork { name: name.into(), activation: Activation::Block(block), blobs: None })
        });
        let by_time = BY_TIME.into_iter().zip(self.times).map(|((name, blobs), time)| Fork {
            name: name.into(),
            activation: Activation::Time(*time),
            blobs,
        });
        by_block.chain(by_time).collect()
    }
}
