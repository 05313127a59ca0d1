//! A sample of a whole chain's addresses, so that each history keeps its real density.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use fastrand::Rng;

use super::address;
use crate::peer::{Histories, History};

pub const BLOCKS: u32 = 23_000_000;
/// One history has at most this share of the changes: a million of 20M.
const LONGEST_SHARE: u64 = 20;

/// Log-uniform, from twice the history's length to the whole chain.
fn life(length: u32, rng: &mut Rng) -> Range<u32> {
    let (least, most) = (f64::from(2 * length), f64::from(BLOCKS));
    let span = (least * (most / least).powf(rng.f64())) as u32;
    let start = rng.u32(..=BLOCKS - span);
    start..start + span
}

/// Lengths are Pareto with exponent 1, and changes uniform within a life.
pub fn histories(changes: u64) -> Histories {
    let (mut rng, mut all, mut left) = (Rng::with_seed(7), Vec::new(), changes);
    let longest = (changes / LONGEST_SHARE).min(u64::from(BLOCKS) / 2);
    while left > 0 {
        let length = ((1.0 / rng.f64()) as u64).min(longest).min(left) as u32;
        let life = life(length, &mut rng);
        let mut blocks: Vec<u32> =
            (0..length).map(|_| rng.u32(life.start..=life.end - length)).collect();
        blocks.sort_unstable();
        blocks.iter_mut().zip(0..).for_each(|(block, earlier)| *block += earlier);
        all.push(History { address: address(all.len() as u32), blocks, life });
        left -= u64::from(length);
    }
    Histories::new(all)
}

/// As a table of `address,block,op`.
pub fn write_csv(path: &Path, histories: &Histories) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    writeln!(file, "address,block,op")?;
    for (address, block, op) in histories.entries() {
        writeln!(file, "{address:#x},{block},{}", char::from(op))?;
    }
    Ok(file.flush()?)
}
