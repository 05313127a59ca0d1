//! Finds a key within one page, by interpolation search.
//!
//! Addresses are distributed almost uniformly, and so are the blocks of a history. The position of
//! a key can therefore be estimated from its value, which touches fewer cache lines than a binary
//! search does. A search has three steps:
//!
//! 1. `Estimate::at` interpolates between the page's bounds to get a first guess.
//! 2. `Estimate::correct` reads the key at that guess, and interpolates again from there.
//! 3. `Estimate::find` gallops from the second guess: it takes steps of 1, 2, 4 and so on until it
//!    has passed the key, and then does a binary search of the last step.
//!
//! The guesses affect only the speed, never the result. Where keys cluster and a guess is bad,
//! galloping costs at most twice as many comparisons as a binary search. The steps are separate
//! functions so that `descent` can prefetch between them, and a batch can interleave many searches.

use std::cmp::Ordering;

use super::page::PageKeys;

/// The order of a tree's keys. It is a type parameter, so that comparisons are inlined.
pub(super) trait KeyOrder {
    /// The eight most significant bytes of `key` after the first `skip`, as an integer, padded with
    /// zeros. If two keys agree in the skipped bytes, the one with the lower rank is the lower key.
    /// Equal ranks decide nothing.
    fn rank(key: &[u8], skip: usize) -> u64;
    /// How many leading bytes `rank` should skip for keys between `low` and `high`. All such keys
    /// have those bytes in common.
    fn shared(low: &[u8], high: &[u8]) -> usize;
    /// Compares two keys byte by byte.
    fn compare_whole(a: &[u8], b: &[u8]) -> Ordering;

    /// Gives the same result as `compare_whole`, but tries the ranks first.
    #[inline(always)]
    fn compare(a: &[u8], b: &[u8]) -> Ordering {
        Self::rank(a, 0).cmp(&Self::rank(b, 0)).then_with(|| Self::compare_whole(a, b))
    }
}

/// Compares keys from their first byte, as LMDB does by default.
pub(super) struct Forward;
/// Compares keys from their last byte, as LMDB does with `REVERSE_DUP`. History entries sort this
/// way, because they end in a little-endian block number.
pub(super) struct Backward;

/// The rank of a key of at most three bytes, which are given most significant first.
#[cold]
fn tiny_rank<'a>(bytes: impl Iterator<Item = &'a u8>) -> u64 {
    bytes.zip([56, 48, 40]).fold(0, |rank, (byte, shift)| rank | u64::from(*byte) << shift)
}

impl KeyOrder for Forward {
    #[inline(always)]
    fn rank(key: &[u8], skip: usize) -> u64 {
        let rest = key.get(skip..).unwrap_or_default();
        match (rest.first_chunk(), rest.first_chunk(), rest.last_chunk()) {
            (Some(eight), ..) => u64::from_be_bytes(*eight),
            // Four to seven bytes are read with two overlapping loads, instead of a loop.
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
        // Leave at least eight bytes, so that `rank` can read them with a single load.
        shared.min(low.len().saturating_sub(8))
    }

    #[inline]
    fn compare_whole(a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }
}

impl KeyOrder for Backward {
    #[inline(always)]
    fn rank(key: &[u8], _: usize) -> u64 {
        match (key.last_chunk(), key.last_chunk(), key.first_chunk()) {
            (Some(eight), ..) => u64::from_le_bytes(*eight),
            // Four to seven bytes are read with two overlapping loads, instead of a loop.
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

/// The range that a page's ancestors assign to its keys: from `low` up to, but not including,
/// `high`. An empty slice means that the range is open on that side.
#[derive(Clone, Copy, Default)]
pub(super) struct Bounds<'t> {
    pub low: &'t [u8],
    pub high: &'t [u8],
}

impl Bounds<'_> {
    #[inline(always)]
    pub fn contains<S: KeyOrder>(&self, key: &[u8]) -> bool {
        (self.high.is_empty() || S::compare(key, self.high).is_lt())
            && (self.low.is_empty() || S::compare(self.low, key).is_le())
    }

    /// Where `key` lies between the bounds, as a fraction from 0 to 1. Returns `None` unless both
    /// bounds are known.
    #[inline(always)]
    pub fn fraction<S: KeyOrder>(&self, key: &[u8]) -> Option<f64> {
        (!self.low.is_empty() && !self.high.is_empty()).then(|| {
            let [low, high, key] = [self.low, self.high, key].map(|key| S::rank(key, 0));
            distance(low, key) / (distance(low, high) + 1.0)
        })
    }
}

/// If the ranks of a page's bounds are closer than this, they distinguish too few of its keys.
/// Ranks are then taken after the bounds' common prefix, as for the slots of one contract.
const NARROW: u64 = 1 << 16;

/// An estimate of where the wanted key lies in a page, with what is needed to refine it.
#[derive(Clone, Copy, Default)]
pub(super) struct Estimate {
    /// How many leading bytes are left out of every rank, because the page's keys all share them.
    skip: usize,
    /// The rank of the wanted key.
    rank: u64,
    /// How many keys of the page there are, on average, for each unit of [`distance`].
    slope: f64,
    /// The estimated index of the wanted key.
    pub guess: usize,
}

/// Half the signed difference between two ranks. Halving makes it fit an `i64`.
#[inline(always)]
fn distance(from: u64, to: u64) -> f64 {
    ((to >> 1) as i64 - (from >> 1) as i64) as f64
}

impl Estimate {
    /// Makes the first guess. `wanted` must lie within `bounds`. Returns `None` if the page is
    /// malformed.
    #[inline(always)]
    pub fn at<'t, S: KeyOrder, K: PageKeys<'t>>(
        page: &K,
        bounds: Bounds<'t>,
        wanted: &[u8],
    ) -> Option<Self> {
        let (Bounds { mut low, mut high }, last) = (bounds, page.len().checked_sub(1)?);
        let is_bounded = !low.is_empty() && !high.is_empty();
        // A page at the edge of its tree lacks a bound. Its own first or last key serves instead.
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
        let estimate = Self { skip, rank: S::rank(wanted, skip), slope, guess: 0 };
        Some(Self { guess: estimate.extrapolate::<K>(page, 0, ends[0]), ..estimate })
    }

    /// Extrapolates the index of the wanted key from the key at `index`, whose rank is `rank`. The
    /// result is clamped to the page.
    #[inline(always)]
    fn extrapolate<'t, K: PageKeys<'t>>(&self, page: &K, index: usize, rank: u64) -> usize {
        let further = (distance(rank, self.rank) * self.slope) as i64;
        further.saturating_add(index as i64).max(K::FIRST as i64).min(page.len() as i64 - 1)
            as usize
    }

    /// Improves the guess, by how far the key at the guess is from the wanted one. Returns `None`
    /// if the page is malformed.
    #[inline(always)]
    pub fn correct<'t, S: KeyOrder, K: PageKeys<'t>>(&mut self, page: &K) -> Option<()> {
        self.guess = self.extrapolate(page, self.guess, S::rank(page.key(self.guess)?, self.skip));
        Some(())
    }

    /// Returns the index of the first key that is at least `wanted`, and whether that key equals
    /// `wanted`. The index is the page's length if all its keys are lower. Returns `None` if the
    /// page is malformed.
    #[inline(always)]
    pub fn find<'t, S: KeyOrder, K: PageKeys<'t>>(
        &self,
        page: &K,
        wanted: &[u8],
    ) -> Option<(usize, bool)> {
        // Keys before `low` are less than `wanted`, and keys from `high` on are greater.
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
            // Once a stride leaves the remaining range, every later one does too, because strides
            // grow while the range shrinks. From then on this is a binary search.
            if at < low || at >= high {
                at = low.midpoint(high);
            }
            stride *= 2;
        }
        Some((low, false))
    }
}
