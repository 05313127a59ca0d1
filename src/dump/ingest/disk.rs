//! Guesses the disk that an ingest needs from the sizes and names of its files.

use std::path::Path;

use bytesize::ByteSize;

use super::is_diff_dataset;
use crate::dump::input::Input;
use crate::dump::name::Name;

/// Rows as they spill, against the index that they become.
const SPILL_PER_INDEX_BYTE: f64 = 1.4;
/// Rows in memory, likewise.
const MEMORY_PER_INDEX_BYTE: f64 = 2.8;

fn index_bytes(input: &Input) -> f64 {
    let extension = input.path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let per_input_byte = match extension.as_str() {
        _ if !is_diff_dataset(&Name::of(&input.path).0) => 0.0,
        "parquet" | "pq" => 0.7,
        "gz" | "zst" | "zstd" => 0.8,
        _ => 0.2,
    };
    input.size.unwrap_or(0) as f64 * per_input_byte
}

/// The index's growth, and the spill that is not on the disk yet.
pub(super) fn needed(inputs: &[Input], memory: usize, spilled: u64) -> u64 {
    let index: f64 = inputs.iter().map(index_bytes).sum();
    let spills = index * MEMORY_PER_INDEX_BYTE > memory as f64 / 2.0;
    let spill = if spills { index * SPILL_PER_INDEX_BYTE } else { 0.0 };
    (index as u64).saturating_add((spill as u64).saturating_sub(spilled))
}

/// Whether all the input's rows would overflow `memory`, even if this guess is far too high.
pub(super) fn surely_spills(inputs: &[Input], memory: usize) -> bool {
    inputs.iter().map(index_bytes).sum::<f64>() * MEMORY_PER_INDEX_BYTE > 1.5 * memory as f64
}

/// `is_partial` says that some of the input may be left out.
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
