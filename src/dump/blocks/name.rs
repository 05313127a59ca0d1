//! Parses the names of Era1 and Ere files, which give the network and the epoch.
//!
//! A name only guides which files are read or downloaded, and in what order. Each block's number is
//! always taken from the block itself.

use std::ops::Range;

/// The most blocks in an Era1 or Ere file.
const EPOCH_LENGTH: u64 = 8192;
/// A name gives the epoch with this many digits, padded with zeros.
const EPOCH_DIGITS: usize = 5;

/// The parts of a name like `mainnet-00042-5ec1ffb8.era1`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct EraName {
    pub network: String,
    epoch: u64,
}

/// Splits a name into its stem and its extension, ignoring a final `.gz` or `.zst`.
pub(super) fn split_extension(name: &str) -> (&str, &str) {
    let plain = [".gz", ".zst"].iter().find_map(|it| name.strip_suffix(it)).unwrap_or(name);
    plain.rsplit_once('.').unwrap_or((plain, ""))
}

impl EraName {
    /// Parses the last component of a path or a URL. Returns `None` if it is not such a name.
    pub fn of(path: &str) -> Option<Self> {
        let (stem, "era1" | "ere" | "erae") = split_extension(path.rsplit('/').next()?) else {
            return None;
        };
        let parts: Vec<&str> = stem.split('-').collect();
        let is_epoch =
            |part: &str| part.len() == EPOCH_DIGITS && part.bytes().all(|it| it.is_ascii_digit());
        // The epoch stands between the network, which may have hyphens itself, and a hash.
        let place = (1..parts.len().checked_sub(1)?).rfind(|place| is_epoch(parts[*place]))?;
        Some(Self { network: parts[..place].join("-"), epoch: parts[place].parse().ok()? })
    }

    /// The blocks of the epoch. The file has no later block than these. On a test network with
    /// shorter epochs, it has earlier ones.
    pub fn blocks(&self) -> Range<u64> {
        self.epoch * EPOCH_LENGTH..(self.epoch + 1) * EPOCH_LENGTH
    }
}
