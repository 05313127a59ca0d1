//! A chain as a caller names it.

use super::networks::NETWORKS;
use crate::Fork;

/// A chain's id and fork schedule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChainSpec {
    pub(crate) id: Option<u64>,
    pub(crate) forks: Vec<Fork>,
}

impl ChainSpec {
    /// The chain of one of the [`names`](Self::names), in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        let name = if name.eq_ignore_ascii_case("ethereum") { "mainnet" } else { name };
        let network = NETWORKS.iter().find(|network| network.name.eq_ignore_ascii_case(name))?;
        Some(Self { id: Some(network.id), forks: network.forks() })
    }

    /// The chains whose schedule is built in.
    pub fn names() -> impl Iterator<Item = &'static str> {
        NETWORKS.iter().map(|network| network.name)
    }
}
