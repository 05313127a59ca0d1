//! The public description of a chain, and the parameters that are stored with its fork schedule.
//!
//! A [`ChainSpec`] comes from a built-in name here, or from a genesis file through `dump`. The
//! write path checks it against the index, and then stores it.

use serde::{Deserialize, Serialize};

use super::networks::{ANVIL_ID, NETWORKS, anvil_forks};
use crate::Fork;

/// A chain's id and fork schedule, which determine the rules that calls and execution run under.
///
/// Get a built-in one with [`named`](Self::named). With the `dump` feature, `ChainSpec::read` takes
/// one from a genesis file. Give it to an index with
/// [`Database::set_chain`](crate::Database::set_chain).
///
/// ```
/// use blockseek::{Block, ChainSpec, Database};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// db.apply(&Block::base_state(0))?;
///
/// db.set_chain(&ChainSpec::named("sepolia").expect("it is built in"))?;
/// assert!(db.snapshot()?.forks()?.iter().any(|fork| fork.name == "cancun"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChainSpec {
    /// `None` if the file that it was read from states forks but no chain id.
    pub(crate) id: Option<u64>,
    pub(crate) forks: Vec<Fork>,
    pub(crate) params: ChainParams,
    pub(crate) warnings: Vec<String>,
}

/// What a genesis says about executing the chain's blocks, besides its forks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ChainParams {
    /// The address, in hex, of the contract whose logs are the deposit requests of EIP-6110.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deposit_contract: Option<String>,
    /// The name of the consensus engine or the rollup stack, if the chain has other rules than
    /// Ethereum's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub other_rules: Option<String>,
}

impl ChainParams {
    /// Whether no parameter is set.
    pub fn is_unstated(&self) -> bool {
        *self == Self::default()
    }

    /// Fills each parameter that is not set with the one from `older`.
    pub fn or(self, older: Self) -> Self {
        Self {
            deposit_contract: self.deposit_contract.or(older.deposit_contract),
            other_rules: self.other_rules.or(older.other_rules),
        }
    }
}

impl ChainSpec {
    /// The built-in chain with one of the [`names`](Self::names), in any letter case, or `None` if
    /// there is none. `ethereum` is accepted for `mainnet`.
    pub fn named(name: &str) -> Option<Self> {
        let (id, forks) = match name.to_ascii_lowercase().as_str() {
            "anvil" => (ANVIL_ID, anvil_forks()),
            "ethereum" => return Self::named("mainnet"),
            name => NETWORKS.iter().find(|it| it.name == name).map(|it| (it.id, it.forks()))?,
        };
        Some(Self { id: Some(id), forks, params: ChainParams::default(), warnings: Vec::new() })
    }

    /// The names of the chains whose schedule is built in.
    pub fn names() -> impl Iterator<Item = &'static str> {
        NETWORKS.iter().map(|network| network.name).chain(["anvil"])
    }

    /// Sentences that describe likely mistakes in the file that this was read from, such as a
    /// misspelt fork. A built-in chain has none.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
