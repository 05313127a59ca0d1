//! Extracts what a file's name, and the names of its folders, say about its content.
//!
//! A file's format is recognised from its content, but some facts are only in the name: the range
//! of blocks that a cryo or Xatu chunk covers, which field a table of diffs holds, and the block of
//! a saved trace. `Ingest::read` parses the name once, and readers find the result in the `Sink`.
//! The names of chain dumps are parsed in `blocks/name.rs` instead.

use std::ops::RangeInclusive;
use std::path::Path;

use crate::Field;

/// A file with one of these extensions is expected to be a dump, even if it was only found in a
/// folder. So it is an error, and not a warning, if it is not recognised.
const DUMP_EXTENSIONS: [&str; 10] =
    ["parquet", "pq", "csv", "tsv", "json", "jsonl", "ndjson", "gz", "zst", "zstd"];
/// The number of blocks in each file that Xatu publishes.
const XATU_CHUNK: u32 = 1000;

/// The facts in the path of one input file.
#[derive(Clone, Debug, Default)]
pub(super) struct FileName {
    /// The dataset and blocks in a name such as `ethereum__balance_diffs__00000001_to_00000060`.
    pub cryo: Option<(String, RangeInclusive<u32>)>,
    /// The field that the name mentions, if it mentions exactly one. Failing that, it is the field
    /// of the nearest folder with a name such as `balance_diffs`.
    pub field: Option<Field>,
    /// The number in the name, if it has exactly one. A `0x` number takes precedence over decimals.
    number: Option<u32>,
    /// The block to assume for a trace that does not state its own: `number`, or else the number
    /// that the file's folder is named after.
    pub block: Option<u32>,
    /// The name is nothing but digits and extensions, as in `50000.parquet`.
    is_bare_number: bool,
    /// The name ends in one of `DUMP_EXTENSIONS`.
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

/// Whether the name is that of a hidden, temporary or bookkeeping file, such as `.DS_Store` or
/// `_SUCCESS`, which operating systems and tools leave beside the data.
pub(super) fn is_junk_file(name: &str) -> bool {
    name.starts_with(['.', '_'])
        || name.ends_with("_tmp")
        || name.ends_with(".crc")
        || ["Thumbs.db", "desktop.ini"].contains(&name)
}

/// The iterator's item, if it has exactly one.
fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

/// The block number of the file's folder, if that is named like `77`, `0x4d` or `block_77`. In any
/// other folder name a number may mean something else, such as a date.
fn block_of_folder(path: &Path) -> Option<u32> {
    let folder = path.parent()?.file_name()?.to_str()?.to_lowercase();
    let number = folder
        .strip_prefix("block")
        .map_or(&*folder, |rest| rest.trim_start_matches(['_', '-', '=', ' ']));
    let (digits, radix) = number.strip_prefix("0x").map_or((number, 10), |digits| (digits, 16));
    u32::from_str_radix(digits, radix).ok()
}

impl FileName {
    /// Parses a path, without opening it. Also returns the chain id, if the name is cryo's and its
    /// network is known.
    pub fn of(path: &Path) -> (Self, Option<u64>) {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let mut stem = name.as_str();
        while let Some((rest, _)) =
            stem.rsplit_once('.').filter(|(_, extension)| DUMP_EXTENSIONS.contains(extension))
        {
            stem = rest;
        }
        // cryo's names are `NETWORK__DATASET__FIRST_to_LAST`, perhaps with more before the range.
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

    /// Applies the caller's declaration that the dump covers just `block`. `is_alone` says that
    /// this is the only file, apart from a base state.
    ///
    /// A number in the file's own name always wins. A folder's number is overridden only for a lone
    /// file, because among several files each folder may be another block.
    pub fn assume_block(&mut self, block: u32, is_alone: bool) {
        if self.number.is_none() && (is_alone || self.block.is_none()) {
            self.block = Some(block);
        }
    }

    /// The thousand blocks that the file covers, if it is named as Xatu's are, like
    /// `50000.parquet`.
    pub fn xatu_blocks(&self) -> Option<RangeInclusive<u32>> {
        let first = self.number.filter(|first| self.is_bare_number && first % XATU_CHUNK == 0)?;
        Some(first..=first.saturating_add(XATU_CHUNK - 1))
    }
}
