//! A range of keys, by which work on whole tables is divided among threads.

/// The keys from `start` up to, but without, `end`. An empty bound is no bound.
#[derive(Clone, Debug, Default)]
pub(crate) struct KeyRange {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
}

impl KeyRange {
    /// The ranges that lie between `bounds`, in order. Every key is in exactly one of them.
    pub fn between(mut bounds: Vec<&[u8]>) -> Vec<Self> {
        bounds.push(&[]);
        bounds.sort_unstable();
        bounds.dedup();
        bounds.push(&[]);
        bounds.windows(2).map(|pair| Self { start: pair[0].into(), end: pair[1].into() }).collect()
    }

    #[inline]
    pub fn ends_after(&self, key: &[u8]) -> bool {
        self.end.is_empty() || key < &self.end[..]
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        &self.start[..] <= key && self.ends_after(key)
    }
}
