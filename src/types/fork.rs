//! A chain's fork schedule, as a list of named forks with their activations.
//!
//! The index stores these types as JSON, and exports carry the same JSON, so their serialised form
//! is part of the file format. `chain` has the schedules of the public networks.

use std::fmt;

use alloy_primitives::U256;
use serde::{Deserialize, Serialize};

/// One change of a chain's rules.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fork {
    /// As in geth's `config`, in lower case and without `Block` or `Time`: `eip150`, `cancun`.
    /// The merge is `paris`.
    pub name: String,
    /// When it takes effect.
    #[serde(flatten)]
    pub activation: Activation,
    /// The limits on blobs from then on, if it states any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blobs: Option<BlobLimits>,
}

/// When a [`Fork`] takes effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Activation {
    /// From this block on.
    Block(u64),
    /// After the block that reaches this total difficulty. Later headers have a difficulty of 0.
    TotalDifficulty(#[serde(with = "decimal")] U256),
    /// From the first block at or after this time, in seconds since 1970.
    Time(u64),
}

/// An entry of the blob schedule of EIP-7840.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BlobLimits {
    /// The number of blobs in a block at which their price stays the same.
    pub target: u64,
    /// The most blobs in a block.
    pub max: u64,
    /// The divisor of the excess blob gas in the price's exponent.
    pub base_fee_update_fraction: u64,
}

impl fmt::Display for Activation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Block(block) => write!(f, "block {block}"),
            Self::TotalDifficulty(total) => write!(f, "total difficulty {total}"),
            Self::Time(time) => write!(f, "time {time}"),
        }
    }
}

impl fmt::Display for Fork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.name, self.activation)?;
        self.blobs.map_or(Ok(()), |BlobLimits { target, max, base_fee_update_fraction }| {
            write!(f, " (blobs: target {target}, max {max}, fraction {base_fee_update_fraction})")
        })
    }
}

/// Serialises a 256-bit number as decimal text, because many readers of JSON round large numbers.
mod decimal {
    use alloy_primitives::U256;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(number: &U256, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(number)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<U256, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
