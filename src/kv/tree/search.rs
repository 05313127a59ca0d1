//! Finds a key's place in a page: a guess, a correction, and a gallop from there.
//!
//! Addresses are nearly uniform, and so are a history's blocks. Where they cluster, the gallop
//! makes a bad guess cost at most twice a bisection.

use std::cmp::Ordering;

use super::page::Keys;

/// How a tree's keys sort.
pub(super) trait Sorting {
    /// Eight bytes of `key` after `skip`, as a number. Of two keys alike before those, that of
    /// the lower rank is the lower.
    fn rank(key: &[u8], skip: usize) -> u64;
    /// How many bytes to skip of all keys between two that rank nearly alike.
    fn shared(low: &[u8], high: &[u8]) -> usize;
    fn compare_whole(a: &[u8], b: &[u8]) -> Ordering;

    #[inline(always)]
    fn compare(a: &[u8], b: &[u8]) -> Ordering {
        Self::rank(a, 0).cmp(&Self::rank(b, 0)).then_with(|| Self::compare_whole(a, b))
    }
}

/// From the first byte.
pub(super) struct Forward;
/// From the last byte.
pub(super) struct Backward;

#[cold]
fn tiny_rank<'a>(bytes: impl Iterator<Item = &'a u8>) -> u64 {
    bytes.zip([56, 48, 40]).fold(0, |rank, (byte, shift)| rank | u64::from(*byte) << shift)
}

impl Sorting for Forward {
    #[inline(always)]
    fn rank(key: &[u8], skip: usize) -> u64 {
        let rest = key.get(skip..).unwrap_or_default();
        match (rest.first_chunk(), rest.first_chunk(), rest.last_chunk()) {
            (Some(eight), ..) => u64::from_be_bytes(*eight),
            (_, Some(first), Some(last)) => {
                let [first, last] = [first, last].map(|four| u64::from(u32::from_be_bytes(*four)));
                first << 32 | last << (64 - 8 * rest.len())
            }
            _ => tiny_rank(rest.iter()),
        }
    }

    #[inline]
    fn shared(low: &[u8], high: &[u8]) -> usize {
        let shared = low.iter().zip(high).take_while(|(low, high)| low == high).count();
        // Leaving eight bytes keeps `rank` on its quickest way.
        shared.min(low.len().saturating_sub(8))
    }

    #[inline]
    fn compare_whole(a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }
}

impl Sorting for Backward {
    #[inline(always)]
    fn rank(key: &[u8], _: usize) -> u64 {
        match (key.last_chunk(), key.last_chunk(), key.first_chunk()) {
            (Some(eight), ..) => u64::from_le_bytes(*eight),
            (_, Some(last), Some(first)) => {
                let [last, first] = [last, first].map(|four| u64::from(u32::from_le_bytes(*four)));
                last << 32 | first << (64 - 8 * key.len())
            }
            _ => tiny_rank(key.iter().rev()),
        }
    }

    #[inline]
    fn shared(_: &[u8], _: &[u8]) -> usize {
        0
    }

    #[inline]
    fn compare_whole(a: &[u8], b: &[u8]) -> Ordering {
        a.iter().rev().cmp(b.iter().rev())
    }
}

/// What a page's parent says of its keys: from `low`, and below `high`. Empty is no bound.
#[derive(Clone, Copy, Default)]
pub(super) struct Bounds<'t> {
    pub low: &'t [u8],
    pub high: &'t [u8],
}

impl Bounds<'_> {
    #[inline(always)]
    pub fn hold<S: Sorting>(&self, key: &[u8]) -> bool {
        (self.high.is_empty() || S::compare(key, self.high).is_lt())
            && (self.low.is_empty() || S::compare(self.low, key).is_le())
    }

    /// How far along `key` lies, from 0 to 1, if they tell.
    #[inline(always)]
    pub fn share<S: Sorting>(&self, key: &[u8]) -> Option<f64> {
        (!self.low.is_empty() && !self.high.is_empty()).then(|| {
            let [low, high, key] = [self.low, self.high, key].map(|key| S::rank(key, 0));
            distance(low, key) / (distance(low, high) + 1.0)
        })
    }
}

/// Ranks closer than this tell too few keys apart.
const NARROW: u64 = 1 << 16;

/// Where a key is likely to be in a page.
#[derive(Clone, Copy, Default)]
pub(super) struct Aim {
    skip: usize,
    rank: u64,
    /// Places for each unit of [`distance`].
    slope: f64,
    pub guess: usize,
}

#[inline(always)]
fn distance(from: u64, to: u64) -> f64 {
    ((to >> 1) as i64 - (from >> 1) as i64) as f64
}

impl Aim {
    /// `wanted` is within `bounds`.
    #[inline(always)]
    pub fn at<'t, S: Sorting, K: Keys<'t>>(
        page: &K,
        bounds: Bounds<'t>,
        wanted: &[u8],
    ) -> Option<Self> {
        let (Bounds { mut low, mut high }, last) = (bounds, page.len().checked_sub(1)?);
        let is_bounded = !low.is_empty() && !high.is_empty();
        if low.is_empty() {
            low = page.key(K::FIRST.min(last))?;
        }
        if high.is_empty() {
            high = page.key(last)?;
        }
        let (mut skip, mut ends) = (0, [S::rank(low, 0), S::rank(high, 0)]);
        if is_bounded && ends[1].wrapping_sub(ends[0]) < NARROW {
            skip = S::shared(low, high);
            ends = [S::rank(low, skip), S::rank(high, skip)];
        }
        let slope = page.len() as i64 as f64 / (distance(ends[0], ends[1]) + 1.0);
        let aim = Self { skip, rank: S::rank(wanted, skip), slope, guess: 0 };
        Some(Self { guess: aim.seen_from::<K>(page, 0, ends[0]), ..aim })
    }

    /// The likely place, given the rank of the key at `index`.
    #[inline(always)]
    fn seen_from<'t, K: Keys<'t>>(&self, page: &K, index: usize, rank: u64) -> usize {
        let further = (distance(rank, self.rank) * self.slope) as i64;
        further.saturating_add(index as i64).max(K::FIRST as i64).min(page.len() as i64 - 1)
            as usize
    }

    /// Guesses again, from how far off the key at the guess is.
    #[inline(always)]
    pub fn correct<'t, S: Sorting, K: Keys<'t>>(&mut self, page: &K) -> Option<()> {
        self.guess = self.seen_from(page, self.guess, S::rank(page.key(self.guess)?, self.skip));
        Some(())
    }

    /// The place of the first key that is at least `wanted`, and whether it is that.
    #[inline(always)]
    pub fn find<'t, S: Sorting, K: Keys<'t>>(
        &self,
        page: &K,
        wanted: &[u8],
    ) -> Option<(usize, bool)> {
        let (mut low, mut high) = (K::FIRST, page.len());
        let (mut at, mut stride) = (self.guess, 1);
        while low < high {
            let key = page.key(at)?;
            let by_rank = S::rank(key, self.skip).cmp(&self.rank);
            match by_rank.then_with(|| S::compare_whole(key, wanted)) {
                Ordering::Equal => return Some((at, true)),
                Ordering::Less => (low, at) = (at + 1, at + stride),
                Ordering::Greater => (high, at) = (at, at.wrapping_sub(stride)),
            }
            // Once a stride has overshot, all later ones do, and this bisects.
            if at < low || at >= high {
                at = low.midpoint(high);
            }
            stride *= 2;
        }
        Some((low, false))
    }
}
