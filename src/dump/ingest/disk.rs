//! Estimates the disk space that an ingest needs, from the sizes and names of its files.
//!
//! The estimate is rough, and never makes a load fail. It is used to warn before a long load that
//! the disk may fill up, and to tell the sorter in advance that the rows will not fit in memory.

use std::path::Path;

use bytesize::ByteSize;

use super::is_diff_dataset;
use crate::dump::input::Input;
use crate::dump::name::FileName;

/// The bytes that rows take in the sorter's files, for each byte of index that they become.
const SPILL_PER_INDEX_BYTE: f64 = 1.4;
/// The bytes that rows take in memory, for each byte of index that they become.
const MEMORY_PER_INDEX_BYTE: f64 = 2.8;
/// The bytes of index expected from each byte of Parquet.
const INDEX_PER_PARQUET_BYTE: f64 = 0.7;
/// The bytes of index expected from each byte of a gzip or zstd file.
const INDEX_PER_COMPRESSED_BYTE: f64 = 0.8;
/// The bytes of index expected from each byte of any other file, which is taken to be text.
const INDEX_PER_TEXT_BYTE: f64 = 0.2;
/// Space for spilling is counted once the estimated rows exceed this share of the memory. It is
/// below 1 to allow for an estimate that is too low.
const MAY_SPILL_RATIO: f64 = 0.5;
/// Spilling is taken as certain once the estimated rows exceed this multiple of the memory. It is
/// above 1 to allow for an estimate that is too high.
const SURE_SPILL_RATIO: f64 = 1.5;

/// Estimates by how many bytes a file grows the index. A pipe has no known size, and counts as
/// zero.
fn index_bytes(input: &Input) -> f64 {
    let extension = input.path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let per_input_byte = match extension.as_str() {
        _ if !is_diff_dataset(&FileName::of(&input.path).0) => 0.0,
        "parquet" | "pq" => INDEX_PER_PARQUET_BYTE,
        "gz" | "zst" | "zstd" => INDEX_PER_COMPRESSED_BYTE,
        _ => INDEX_PER_TEXT_BYTE,
    };
    input.size.unwrap_or(0) as f64 * per_input_byte
}

/// Estimates the free bytes needed: the index's growth, plus the sorter's files if the rows are
/// likely to overflow `memory`. `spilled` bytes of those files are on disk already, from a
/// checkpoint.
pub(super) fn needed(inputs: &[Input], memory: usize, spilled: u64) -> u64 {
    let index: f64 = inputs.iter().map(index_bytes).sum();
    let spills = index * MEMORY_PER_INDEX_BYTE > MAY_SPILL_RATIO * memory as f64;
    let spill = if spills { index * SPILL_PER_INDEX_BYTE } else { 0.0 };
    (index as u64).saturating_add((spill as u64).saturating_sub(spilled))
}

/// Whether the rows would overflow `memory` even if the estimate is considerably too high.
pub(super) fn surely_spills(inputs: &[Input], memory: usize) -> bool {
    inputs.iter().map(index_bytes).sum::<f64>() * MEMORY_PER_INDEX_BYTE
        > SURE_SPILL_RATIO * memory as f64
}

/// Returns a warning if the file system of `dir` has fewer than `needed` bytes free. `is_partial`
/// says that some of the input may be skipped, which makes `needed` an upper bound.
pub(super) fn warning(dir: &Path, needed: u64, is_partial: bool) -> Option<String> {
    // Some file systems report no size at all.
    let disk = rustix::fs::statvfs(dir).ok().filter(|disk| disk.f_blocks > 0)?;
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    (free < needed).then(|| {
        format!(
            "this load may need {} {} of disk, and {} has {} free",
            if is_partial { "up to" } else { "about" },
            ByteSize(needed),
            dir.display(),
            ByteSize(free)
        )
    })
}
