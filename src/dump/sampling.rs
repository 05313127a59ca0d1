//! Tells a chunk that cryo sampled from one that holds every block.
//!
//! cryo names a chunk after its first and last block, so `1:10:4` gives `1_to_9`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

type Blocks = RangeInclusive<u32>;

/// The blocks that one file has rows for.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sample {
    chunk: Blocks,
    /// The file has a row for every block that was asked for, as the `blocks` dataset does.
    is_roll: bool,
    /// `None` once they are too many for a sample.
    blocks: Option<BTreeSet<u32>>,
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

fn common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { common_divisor(b, a % b) }
}

/// The stretches of `chunk` between the sorted blocks that it has.
fn between(chunk: &Blocks, has: &BTreeSet<u32>) -> Vec<Blocks> {
    let inside = has.range(chunk.clone()).chain([chunk.end()]);
    let starts = [chunk.start()].into_iter().chain(inside.clone());
    starts.zip(inside).filter(|(a, b)| *b - *a > 1).map(|(a, b)| a + 1..=b - 1).collect()
}

/// The blocks after `head` that chunks seem to skip. Where a roll proves it, that is an error.
pub(super) fn skipped(
    samples: Vec<Sample>,
    head: Option<u32>,
    warnings: &mut Vec<String>,
) -> Result<Vec<Blocks>> {
    let mut chunks = BTreeMap::<_, [Option<Option<BTreeSet<u32>>>; 2]>::new();
    for Sample { chunk, is_roll, blocks, .. } in samples {
        let known = &mut chunks.entry(chunk.into_inner()).or_default()[usize::from(is_roll)];
        let so_far = known.take().unwrap_or(Some(BTreeSet::new()));
        *known = Some(so_far.zip(blocks).map(|(so_far, blocks)| &so_far | &blocks));
    }
    let mut skipped = Vec::new();
    for ((first, last), [rows, roll]) in chunks {
        let Some(rows) = rows.flatten() else { continue };
        let new_holes = |has: &BTreeSet<u32>| {
            between(&(first..=last), has).into_iter().filter(|hole| Some(*hole.end()) > head)
        };
        match roll {
            Some(None) => continue,
            Some(Some(roll)) if rows.is_subset(&roll) && !roll.is_empty() => {
                let Some(hole) = new_holes(&roll).next() else { continue };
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
