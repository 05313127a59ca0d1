//! Remembers where the duplicates of recently sought keys are.
//!
//! Most seeks go to a few long histories, and each of those is a sub-tree of its own. Knowing its
//! root spares the descent of the main tree. A snapshot's pages never change, so no entry goes stale.

use super::page::Tree;

/// Only addresses are remembered, which lets an entry hold its key in half a cache line.
type Key = [u8; 20];

/// 4,096 entries take 128 KiB, which leaves most of the processor's second cache to the pages.
const PLACE_BITS: u32 = 12;
/// A cursor that makes only a few seeks is spared the allocation.
const SEEKS_BEFORE_USE: u8 = 64;

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Entry {
    key: Key,
    /// Zero in an unused entry.
    depth: u16,
    width: u16,
    root: u64,
}

/// Each key has one place, and the latest key to come there keeps it.
#[derive(Default)]
pub(super) struct RootCache {
    entries: Vec<Entry>,
    seeks: u8,
}

#[inline]
fn place(key: &Key) -> usize {
    // Vanity addresses are alike at their start, and some at their end.
    let half = |half: Option<&[u8; 8]>| half.map_or(0, |bytes| u64::from_le_bytes(*bytes));
    let mixed = half(key.first_chunk()) ^ half(key.last_chunk());
    (mixed.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (u64::BITS - PLACE_BITS)) as usize
}

impl RootCache {
    /// As much of the sub-tree's record as a descent needs.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Tree> {
        let key = key.try_into().ok()?;
        let entry = self.entries.get(place(key)).filter(|it| it.key == *key && it.depth > 0)?;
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
        self.entries.resize(1 << PLACE_BITS, Entry::default());
        self.entries[place(&key)] = Entry { key, depth, width, root };
    }
}
