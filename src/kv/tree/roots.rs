//! A cache of the sub-tree roots of addresses that a cursor has recently sought.
//!
//! Most seeks go to a few long histories, and each of those is a sub-tree of duplicates. Knowing
//! its root saves the descent of the main tree. The cache belongs to one cursor of one snapshot,
//! whose pages never change, so an entry never becomes stale.

use super::page::Tree;

/// Only keys of an address's length are cached, so that an entry fits in half a cache line.
type Key = [u8; 20];

/// The base-2 logarithm of the number of entries. 4,096 entries take 128 KiB, which leaves most of
/// the processor's L2 cache for pages.
const INDEX_BITS: u32 = 12;
/// This many insertions are ignored at first, so that a cursor that makes only a few seeks never
/// allocates the cache.
const SEEKS_BEFORE_USE: u8 = 64;
/// 2^64 divided by the golden ratio, for Fibonacci hashing, which mixes a key into the top bits.
const HASH_MULTIPLIER: u64 = 0x9E37_79B9_7F4A_7C15;

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Entry {
    key: Key,
    /// The depth of the sub-tree, or 0 in an unused entry.
    depth: u16,
    /// The size of each duplicate.
    width: u16,
    root: u64,
}

/// A direct-mapped cache: each key hashes to one entry, and replaces whatever is there.
#[derive(Default)]
pub(super) struct RootCache {
    entries: Vec<Entry>,
    /// How many insertions have been ignored so far.
    seeks: u8,
}

/// The index of the entry that `key` hashes to.
#[inline]
fn index(key: &Key) -> usize {
    // Vanity addresses share their first bytes, and some their last, so both ends are hashed.
    let half = |half: Option<&[u8; 8]>| half.map_or(0, |bytes| u64::from_le_bytes(*bytes));
    let mixed = half(key.first_chunk()) ^ half(key.last_chunk());
    (mixed.wrapping_mul(HASH_MULTIPLIER) >> (u64::BITS - INDEX_BITS)) as usize
}

impl RootCache {
    /// The record of `key`'s sub-tree, if it is cached. Only the fields that a descent needs are
    /// set.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Tree> {
        let key = key.try_into().ok()?;
        let entry = self.entries.get(index(key)).filter(|it| it.key == *key && it.depth > 0)?;
        let Entry { depth, width, root, .. } = *entry;
        Some(Tree { pad: width.into(), depth, root, ..Tree::default() })
    }

    #[inline]
    pub fn insert(&mut self, key: &[u8], root: u64, depth: u16, width: u32) {
        let (Ok(key), Ok(width)) = (Key::try_from(key), u16::try_from(width)) else { return };
        if self.seeks < SEEKS_BEFORE_USE {
            self.seeks += 1;
            return;
        }
        self.entries.resize(1 << INDEX_BITS, Entry::default());
        self.entries[index(&key)] = Entry { key, depth, width, root };
    }
}
