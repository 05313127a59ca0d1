//! What a file's name says about it.

use std::ops::RangeInclusive;
use std::path::Path;

use crate::Field;

const DUMP_EXTENSIONS: [&str; 10] =
    ["parquet", "pq", "csv", "tsv", "json", "jsonl", "ndjson", "gz", "zst", "zstd"];
const XATU_CHUNK: u32 = 1000;

#[derive(Clone, Debug, Default)]
pub(super) struct Name {
    /// The dataset and blocks in a name such as `ethereum__balance_diffs__00000001_to_00000060`.
    pub cryo: Option<(String, RangeInclusive<u32>)>,
    /// The one field that the name, or else the folder, mentions.
    pub field: Option<Field>,
    /// The one number that the name has.
    number: Option<u32>,
    /// The block of a trace that states none: that number, or else the folder's.
    pub block: Option<u32>,
    is_bare_number: bool,
    pub has_dump_extension: bool,
}

/// The chain id of a network as cryo or Xatu names it.
pub(super) fn chain_of(network: &str) -> Option<u64> {
    match network {
        "mainnet" | "ethereum" => Some(1),
        "goerli" => Some(5),
        "holesky" => Some(17_000),
        "hoodi" => Some(560_048),
        "sepolia" => Some(11_155_111),
        other => other.strip_prefix("network_")?.parse().ok(),
    }
}

/// Litter from operating systems and tools.
pub(super) fn is_litter(name: &str) -> bool {
    name.starts_with(['.', '_'])
        || name.ends_with("_tmp")
        || name.ends_with(".crc")
        || ["Thumbs.db", "desktop.ini"].contains(&name)
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

/// A folder called `77`, `0x4d` or `block_77`. In any other, a number may be a run's or a date.
fn block_of_folder(path: &Path) -> Option<u32> {
    let folder = path.parent()?.file_name()?.to_str()?.to_lowercase();
    let number = folder
        .strip_prefix("block")
        .map_or(&*folder, |rest| rest.trim_start_matches(['_', '-', '=', ' ']));
    let (digits, radix) = number.strip_prefix("0x").map_or((number, 10), |digits| (digits, 16));
    u32::from_str_radix(digits, radix).ok()
}

impl Name {
    /// Also gives the chain that a cryo name states.
    pub fn of(path: &Path) -> (Self, Option<u64>) {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let mut stem = name.as_str();
        while let Some((rest, _)) =
            stem.rsplit_once('.').filter(|(_, extension)| DUMP_EXTENSIONS.contains(extension))
        {
            stem = rest;
        }
        let (cryo, chain) = match stem.split("__").collect::<Vec<_>>()[..] {
            [network, dataset, .., range] => {
                let blocks = range
                    .split_once("_to_")
                    .and_then(|(first, last)| Some(first.parse().ok()?..=last.parse().ok()?));
                let cryo = blocks
                    .filter(|blocks| !blocks.is_empty())
                    .map(|blocks| (dataset.to_owned(), blocks));
                (cryo.clone(), cryo.and(chain_of(network)))
            }
            _ => (None, None),
        };

        let has_word = |text: &str, name| {
            text.split(|letter: char| !letter.is_ascii_alphabetic())
                .any(|word| word.strip_suffix('s').unwrap_or(word) == name)
        };
        let mentioned =
            |text: &str| only(Field::ALL.into_iter().filter(|field| has_word(text, field.name())));
        let folders = path.ancestors().skip(1).filter_map(|folder| folder.file_name()?.to_str());
        let field = mentioned(cryo.as_ref().map_or(stem, |(dataset, _)| dataset))
            .or_else(|| folders.filter(|folder| folder.ends_with("_diffs")).find_map(mentioned));

        let words = || stem.split(|letter: char| !letter.is_ascii_alphanumeric());
        let hex =
            only(words().filter_map(|word| u32::from_str_radix(word.strip_prefix("0x")?, 16).ok()));
        let decimal = || {
            only(words().filter_map(|word| word.strip_prefix("block").unwrap_or(word).parse().ok()))
        };
        let number = hex.or_else(decimal);
        let is_bare_number = stem.bytes().all(|digit| digit.is_ascii_digit());
        (
            Self {
                cryo,
                field,
                number,
                block: number.or_else(|| block_of_folder(path)),
                is_bare_number,
                has_dump_extension: stem.len() < name.len(),
            },
            chain,
        )
    }

    /// Takes the caller's word that the files cover one block. It outweighs a folder's name only
    /// for a lone file: among several, each folder may be another block.
    pub fn vouch(&mut self, block: u32, is_alone: bool) {
        if self.number.is_none() && (is_alone || self.block.is_none()) {
            self.block = Some(block);
        }
    }

    /// The thousand blocks of a Xatu file such as `50000.parquet`.
    pub fn xatu_blocks(&self) -> Option<RangeInclusive<u32>> {
        let first = self.number.filter(|first| self.is_bare_number && first % XATU_CHUNK == 0)?;
        Some(first..=first.saturating_add(XATU_CHUNK - 1))
    }
}
