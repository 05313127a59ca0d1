//! Which fork's rules hold at a block.

use alloy_primitives::U256;
use revm::primitives::hardfork::SpecId;

use super::Archive;
use crate::chain::{MAINNET_CANCUN, MAINNET_PRAGUE};
use crate::revm::SPECS;
use crate::{Activation, Fork, HeaderField, Result};

/// The newest that mainnet has.
const NEWEST: SpecId = SpecId::OSAKA;

/// The blocks at which mainnet's forks by time came, for an index without timestamps.
const MAINNET_BLOCKS: [(&str, u64); 4] = [
    ("shanghai", 17_034_870),
    ("cancun", MAINNET_CANCUN),
    ("prague", MAINNET_PRAGUE),
    ("osaka", 23_935_694),
];

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Rules {
    pub spec: SpecId,
    pub is_assumed: bool,
}

impl Rules {
    pub fn assumed_fork(&self) -> Option<&'static str> {
        let name = SPECS.iter().rfind(|(_, spec)| *spec == self.spec).map(|(name, _)| *name);
        name.filter(|_| self.is_assumed)
    }
}

impl Archive<'_> {
    /// Whether `fork` has come by `block`, if that can be told.
    fn has_come(
        &self,
        fork: &Fork,
        block: u64,
        time: &mut Option<Option<u64>>,
    ) -> Result<Option<bool>> {
        Ok(match fork.activation {
            Activation::Block(first) => Some(first <= block),
            Activation::Time(0) | Activation::TotalDifficulty(U256::ZERO) => Some(true),
            Activation::TotalDifficulty(_) => {
                self.full_header(block)?.word(HeaderField::Difficulty).map(|it| it.is_zero())
            }
            Activation::Time(start) => {
                let known = MAINNET_BLOCKS.iter().find(|(name, _)| *name == fork.name);
                match (self.snapshot.meta.chain_id, known) {
                    (Some(1), Some((_, first)))
                        if self.snapshot.header(block)?.timestamp.is_none() =>
                    {
                        Some(*first <= block)
                    }
                    _ => {
                        *time = Some(time.map_or_else(|| self.timestamp(block), Ok)?);
                        time.flatten().map(|time| start <= time)
                    }
                }
            }
        })
    }

    pub(super) fn rules(&self, forks: &[Fork], block: u64) -> Result<Rules> {
        let mut rules = Rules { spec: NEWEST, is_assumed: true };
        if forks.is_empty() {
            return Ok(rules);
        }
        let mut time = None;
        (rules.spec, rules.is_assumed) = (SpecId::FRONTIER, false);
        for (name, spec) in SPECS.into_iter().rev() {
            let Some(fork) = forks.iter().find(|fork| fork.name == name) else { continue };
            let has_come = self.has_come(fork, block, &mut time)?;
            // Forks by time follow all those by block.
            let is_to_come =
                |it: &Fork| matches!(it.activation, Activation::Block(at) if at > block);
            if has_come.unwrap_or_else(|| !forks.iter().any(is_to_come)) {
                (rules.spec, rules.is_assumed) = (spec, has_come.is_none());
                break;
            }
        }
        Ok(rules)
    }

    /// The divisor in the price of blobs at `block`, if that can be told.
    pub(super) fn blob_fraction(&self, forks: &[Fork], block: u64) -> Result<Option<u64>> {
        let mut time = None;
        for (fork, blobs) in forks.iter().rev().filter_map(|fork| Some((fork, fork.blobs?))) {
            match self.has_come(fork, block, &mut time)? {
                Some(false) => {}
                has_come => return Ok(has_come.map(|_| blobs.base_fee_update_fraction)),
            }
        }
        Ok(match self.rules(forks, block)?.spec {
            SpecId::CANCUN => Some(revm::primitives::eip4844::BLOB_BASE_FEE_UPDATE_FRACTION_CANCUN),
            _ => Some(revm::primitives::eip4844::BLOB_BASE_FEE_UPDATE_FRACTION_PRAGUE),
        })
    }
}
