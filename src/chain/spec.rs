//! A chain as a caller names it.

use serde::{Deserialize, Serialize};

use super::networks::{ANVIL_ID, NETWORKS, anvil_forks};
use crate::Fork;

/// A chain's id and fork schedule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChainSpec {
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
    pub fn is_unstated(&self) -> bool {
        *self == Self::default()
    }

    /// Takes from `older` what it does not state itself.
    pub fn or(self, older: Self) -> Self {
        Self {
            deposit_contract: self.deposit_contract.or(older.deposit_contract),
            other_rules: self.other_rules.or(older.other_rules),
        }
    }
}

impl ChainSpec {
    /// The chain of one of the [`names`](Self::names), in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        let (id, forks) = match name.to_ascii_lowercase().as_str() {
            "anvil" => (ANVIL_ID, anvil_forks()),
            "ethereum" => return Self::named("mainnet"),
            name => NETWORKS.iter().find(|it| it.name == name).map(|it| (it.id, it.forks()))?,
        };
        Some(Self { id: Some(id), forks, params: ChainParams::default(), warnings: Vec::new() })
    }

    /// The chains whose schedule is built in.
    pub fn names() -> impl Iterator<Item = &'static str> {
        NETWORKS.iter().map(|network| network.name).chain(["anvil"])
    }

    /// What looks like a mistake in the file that it was read from. Each is a sentence.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
