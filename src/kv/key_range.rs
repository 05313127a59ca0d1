//! A range of keys, by which work on whole tables is divided among threads.
//!
//! `ReadTxn::split_keys` chooses the boundaries, and `PageCheck` and `verify` then work on one
//! range at a time.

/// The keys from `start` up to, but not including, `end`. An empty bound leaves that side open, so
/// the default range contains every key.
#[derive(Clone, Debug, Default)]
pub(crate) struct KeyRange {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

impl KeyRange {
    /// Cuts the whole key space at `bounds`, which may be unsorted and may repeat. The ranges are
    /// returned in order, and every key is in exactly one of them.
    pub fn between(mut bounds: Vec<&[u8]>) -> Vec<Self> {
        bounds.push(&[]);
        bounds.sort_unstable();
        bounds.dedup();
        bounds.push(&[]);
        bounds.windows(2).map(|pair| Self { start: pair[0].into(), end: pair[1].into() }).collect()
    }

    /// Whether `key` is below the end of the range.
    #[inline]
    pub fn ends_after(&self, key: &[u8]) -> bool {
        self.end.is_empty() || key < &self.end[..]
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        &self.start[..] <= key && self.ends_after(key)
    }
}
