//! Detects chunks for which cryo fetched only some of the blocks.
//!
//! cryo can be given a step or a list of blocks, but it still names a chunk after its first and
//! last block: `1:10:4` fetches blocks 1, 5 and 9, and gives `1_to_9`. The name then claims blocks
//! that were never fetched, and `coverage.rs` would take them as empty. So the table readers record
//! which blocks each file has rows for, and `ingest/plan.rs` passes the records to `skipped`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

type Blocks = RangeInclusive<u32>;

/// The blocks that one file, or one part of a file, has rows for.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sample {
    /// The range in the file's name.
    chunk: Blocks,
    /// The file has a row for every block that cryo fetched, as the `blocks` dataset does. A file
    /// of diffs has none for an empty block.
    is_roll: bool,
    /// `None` once there are more than a step of 2 would give. The chunk is then taken as whole.
    blocks: Option<BTreeSet<u32>>,
    /// The block of the previous row, which saves a look-up for each further row of that block.
    last: Option<u32>,
}

impl Sample {
    pub fn new(chunk: Blocks, is_roll: bool) -> Self {
        Self { chunk, is_roll, blocks: Some(BTreeSet::new()), last: None }
    }

    #[inline]
    pub fn add(&mut self, block: u32) {
        if self.last.replace(block) != Some(block)
            && let Some(blocks) = &mut self.blocks
        {
            blocks.insert(block);
            let every_other = (self.chunk.end() - self.chunk.start()) as usize / 2 + 1;
            self.blocks.take_if(|blocks| blocks.len() > every_other);
        }
    }
}

/// The greatest common divisor.
fn common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { common_divisor(b, a % b) }
}

/// The ranges strictly between the blocks of `has` that lie in `chunk`. The chunk's first and last
/// block count as present, since cryo names a chunk after blocks that it fetched.
fn between(chunk: &Blocks, has: &BTreeSet<u32>) -> Vec<Blocks> {
    let inside = has.range(chunk.clone()).chain([chunk.end()]);
    let starts = [chunk.start()].into_iter().chain(inside.clone());
    starts.zip(inside).filter(|(a, b)| *b - *a > 1).map(|(a, b)| a + 1..=b - 1).collect()
}

/// Returns the ranges of blocks that chunks seem to skip, leaving out those that end at or before
/// `head`. The caller treats them as unproven holes.
///
/// If a chunk's `blocks` file shows that blocks were skipped, that is an error. Without one, a
/// chunk is suspect if all its rows lie on a regular step greater than 1. That could be chance, so
/// it is at most a warning.
pub(super) fn skipped(
    samples: Vec<Sample>,
    head: Option<u32>,
    warnings: &mut Vec<String>,
) -> Result<Vec<Blocks>> {
    // For each chunk, unite the blocks of its diff files (index 0) and of its `blocks` files (index
    // 1). The outer `Option` is `None` if there is no such file, and the inner one if a file has
    // too many blocks to have been sampled.
    let mut chunks = BTreeMap::<_, [Option<Option<BTreeSet<u32>>>; 2]>::new();
    for Sample { chunk, is_roll, blocks, .. } in samples {
        let known = &mut chunks.entry(chunk.into_inner()).or_default()[usize::from(is_roll)];
        let so_far = known.take().unwrap_or(Some(BTreeSet::new()));
        *known = Some(so_far.zip(blocks).map(|(so_far, blocks)| &so_far | &blocks));
    }
    let mut skipped = Vec::new();
    for ((first, last), [rows, fetched]) in chunks {
        let Some(rows) = rows.flatten() else { continue };
        let new_holes = |has: &BTreeSet<u32>| {
            between(&(first..=last), has).into_iter().filter(|hole| Some(*hole.end()) > head)
        };
        match fetched {
            // The `blocks` file is too full for a sample, so the blocks without diffs are empty.
            Some(None) => continue,
            // The `blocks` file counts as proof only if it has every block that has diffs.
            Some(Some(fetched)) if rows.is_subset(&fetched) && !fetched.is_empty() => {
                let Some(hole) = new_holes(&fetched).next() else { continue };
                return Err(Error::MissingBlocks {
                    first: (*hole.start()).into(),
                    last: (*hole.end()).into(),
                    detail: format!(
                        " from the chunk {first}_to_{last}: cryo was given a step or a list of blocks, and an index needs every one"
                    ),
                });
            }
            _ => {}
        }
        // The largest step that reaches every block with rows, and the chunk's last, from its
        // first.
        let offsets = rows.iter().map(|block| block.saturating_sub(first));
        let step = offsets.fold(last - first, common_divisor);
        let known = skipped.len();
        skipped.extend(new_holes(&rows).filter(|_| step > 1));
        if rows.len() > 1 && skipped.len() > known {
            warnings.push(format!(
                "the chunk {first}_to_{last} has rows only every {step} blocks, as if cryo had been given a step; the others were taken as empty, and if they are not, answers will be wrong"
            ));
        }
    }
    Ok(skipped)
}
