//! Erigon 3's kind of index: Elias-Fano lists in immutable, mapped files, under a perfect hash.
//!
//! Lists of like density stand end to end in one of `sux`'s sequences, so each takes the bits that
//! it would alone. One set of files covers the chain, where Erigon has one for each range of it.

use std::collections::BTreeMap;
use std::path::Path;

use alloy_primitives::Address;
use anyhow::{Context, Result};
use dsi_progress_logger::no_logs;
use epserde::deser::MemCase;
use sux::dict::EliasFanoBuilder;
use sux::dict::elias_fano::EfDict;
use sux::func::PHastR;
use sux::traits::{Succ, SuccIter};

use super::raw::{map_file, store_file};
use super::{Contender, Histories, Query};

/// The address; its first block, its last, and how many it has; and in two halves, where the first
/// block stands in its sequence.
type Listing = [u32; 10];

pub struct EliasFano {
    hash: MemCase<PHastR<[u8]>>,
    listings: MemCase<Vec<Listing>>,
    sequences: Vec<Option<MemCase<EfDict>>>,
}

struct List {
    first: u32,
    last: u32,
    length: u32,
    base: usize,
}

impl List {
    /// The logarithm of its mean gap.
    fn density(&self) -> usize {
        ((self.last - self.first + 1) / self.length).ilog2() as usize
    }

    fn block(&self, stored: usize) -> u32 {
        (stored - self.base) as u32 + self.first
    }
}

fn words(address: &Address) -> [u32; 5] {
    std::array::from_fn(|place| u32::from_le_bytes(address.as_chunks().0[place]))
}

impl EliasFano {
    pub fn build(path: &Path, histories: &Histories) -> Result<()> {
        std::fs::create_dir(path)?;
        let keys: Vec<&[u8]> = histories.0.iter().map(|it| it.address.as_slice()).collect();
        let hash = PHastR::<[u8]>::try_par_new(&keys, no_logs![])?;
        let mut listings = vec![Listing::default(); keys.len()];
        let mut sequences = BTreeMap::<usize, Vec<usize>>::new();
        for (address, blocks) in histories.by_address() {
            let (first, last, length) = (blocks[0], blocks[blocks.len() - 1], blocks.len() as u32);
            let density = List { first, last, length, base: 0 }.density();
            let sequence = sequences.entry(density).or_default();
            let base = sequence.last().map_or(0, |end| end + 1);
            sequence.extend(blocks.iter().map(|block| base + (block - first) as usize));
            let listing = &mut listings[hash.get(address.as_slice())];
            listing[..5].copy_from_slice(&words(&address));
            listing[5..].copy_from_slice(&[first, last, length, base as u32, (base >> 32) as u32]);
        }
        for (density, values) in sequences {
            let mut builder = EliasFanoBuilder::new(values.len(), values[values.len() - 1]);
            builder.extend(values);
            store_file(&builder.build_with_dict(), &path.join(density.to_string()))?;
        }
        store_file(&hash, &path.join("hash"))?;
        store_file(&listings, &path.join("listings"))
    }

    pub fn open(path: &Path) -> Result<Self> {
        let files = (0..u32::BITS).map(|density| path.join(density.to_string()));
        let sequences = files.map(|file| file.exists().then(|| map_file(&file)).transpose());
        Ok(Self {
            hash: map_file(&path.join("hash"))?,
            listings: map_file(&path.join("listings"))?,
            sequences: sequences.collect::<Result<_>>()?,
        })
    }

    fn list(&self, address: &Address) -> Option<List> {
        let place = self.hash.uncase().get(address.as_slice());
        let [owner @ .., first, last, length, low, high] = *self.listings.uncase().get(place)?;
        let base = (high as usize) << 32 | low as usize;
        (owner == words(address)).then_some(List { first, last, length, base })
    }

    fn seek(&self, address: &Address, block: u32) -> Option<u32> {
        let list = self.list(address).filter(|list| block <= list.last)?;
        if block <= list.first {
            return Some(list.first);
        }
        let sequence = self.sequences[list.density()].as_ref()?.uncase();
        let (_, found) = sequence.succ(list.base + (block - list.first) as usize)?;
        Some(list.block(found))
    }

    fn sum(&self, address: &Address) -> Option<u64> {
        let list = self.list(address)?;
        let sequence = self.sequences[list.density()].as_ref()?.uncase();
        let (_, stored) = sequence.iter_from_succ(list.base)?;
        Some(stored.take(list.length as usize).map(|it| u64::from(list.block(it))).sum())
    }
}

impl Contender for EliasFano {
    fn seek_each(&self, queries: &[Query], _: bool) -> Result<Vec<Option<u32>>> {
        Ok(queries.iter().map(|(address, block)| self.seek(address, *block)).collect())
    }

    fn scan(&self, addresses: &[Address]) -> Result<u64> {
        addresses.iter().map(|address| self.sum(address).context("no such history")).sum()
    }
}
