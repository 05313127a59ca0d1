//! A position in one B+tree, which can seek a key and step to its neighbours.
//!
//! LMDB's leaves have no links to their siblings, so the position includes the path from the root.
//! `TreeCursor` holds two positions: one among a table's keys, and one among the duplicates of the
//! current key. Unless it says otherwise, a move returns whether it arrived at a key.

use super::descent::Descent;
use super::page::{Branch, MAX_DEPTH, PageKeys, Tree};
use super::search::KeyOrder;
use super::{Checked, Damaged};
use crate::kv::map::Map;

/// The direction of a move: towards higher keys, or towards lower ones.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Next,
    Previous,
}

impl Direction {
    /// The index at which a move in this direction enters a page of `len` keys.
    #[inline]
    fn start(self, len: usize) -> usize {
        if self == Self::Next { 0 } else { len - 1 }
    }

    /// The next index in this direction, or `None` at the edge of a page of `len` keys.
    #[inline]
    fn step(self, index: usize, len: usize) -> Option<usize> {
        let next = if self == Self::Next { index + 1 } else { index.wrapping_sub(1) };
        (next < len).then_some(next)
    }
}

/// A position in a tree whose leaves have the type `K`.
#[derive(Default)]
pub(super) struct Position<'t, K> {
    /// Its height is 0 if there is no page to descend from: the tree is empty, or all of it is the
    /// inline `leaf`.
    root: Descent<'t>,
    /// The index of the child that was taken in each branch. The branch at height `h` has entry
    /// `h - 2`.
    path: [u16; MAX_DEPTH],
    /// The leaf's parent, if it has one. Most moves to a neighbouring leaf need no other branch.
    parent: Descent<'t>,
    /// The page number and bounds of `leaf`.
    at_leaf: Descent<'t>,
    /// The current leaf. It is empty until the first move.
    pub leaf: K,
    /// The index of the current key in `leaf`. After `locate`, it may be one past the last key.
    pub index: usize,
    /// How many seeks since the last descent were answered from the same leaf.
    seeks_in_leaf: usize,
}

/// If a leaf served this many further seeks, the next leaf is expected to do the same. Prefetching
/// all of that leaf is then faster than waiting for one or two cache lines in each seek.
const BUSY_LEAF: usize = 4;

impl<'t, K: PageKeys<'t>> Position<'t, K> {
    /// Switches to `tree`, with no current position.
    #[inline]
    pub fn begin(&mut self, tree: &Tree) -> Checked<()> {
        self.root = if tree.is_empty() { Descent::default() } else { Descent::at_root(tree)? };
        self.leaf = K::default();
        Ok(())
    }

    /// Switches to duplicates that all lie in `leaf`, inside a leaf of the main tree. `page` is the
    /// number of that page, for reporting damage.
    #[inline]
    pub fn begin_inline(&mut self, leaf: K, page: u64) {
        (self.root.height, self.leaf) = (0, leaf);
        self.at_leaf = Descent { page, ..Descent::default() };
    }

    #[inline]
    pub fn root(&self) -> Descent<'t> {
        self.root
    }

    /// The error that names the current leaf as damaged.
    #[inline]
    pub fn damage(&self) -> Damaged {
        self.at_leaf.damage()
    }

    /// Whether there is a current leaf.
    #[inline]
    pub fn has_leaf(&self) -> bool {
        self.leaf.len() > 0
    }

    #[inline]
    pub fn key(&self) -> Checked<&'t [u8]> {
        self.leaf.key(self.index).ok_or(self.damage())
    }

    /// Moves to the index at which `wanted` is or would be inserted, and returns whether it is
    /// there. That index may be one past the end of the leaf.
    pub fn locate<S: KeyOrder>(&mut self, map: &Map<'t>, wanted: &[u8]) -> Checked<bool> {
        // Sorted seeks often stay in one leaf, and then need no descent.
        if self.has_leaf() && self.at_leaf.bounds.contains::<S>(wanted) {
            self.seeks_in_leaf += 1;
        } else {
            let mut descent = self.root;
            if descent.height == 0 {
                return Ok(false);
            }
            // If the descent fails, the old leaf must not remain beside a partly updated path.
            self.leaf = K::default();
            while descent.height > 1 {
                descent.prefetch_toward::<S, Branch<'t>>(map, wanted);
                let (entered, level) =
                    (descent.enter::<S, _>(descent.read(map)?, wanted)?, descent.height - 2);
                self.parent = descent;
                self.path[usize::from(level) % MAX_DEPTH] =
                    descent.follow::<S>(&entered, wanted)? as u16;
            }
            match std::mem::take(&mut self.seeks_in_leaf) {
                ..BUSY_LEAF => descent.prefetch_toward::<S, K>(map, wanted),
                _ => descent.prefetch_whole(map),
            }
            (self.leaf, self.at_leaf) = (descent.read(map)?, descent);
        }
        let entered = self.at_leaf.enter::<S, K>(self.leaf, wanted)?;
        let (index, is_exact) = self.at_leaf.find::<S, K>(&entered, wanted)?;
        self.index = index;
        Ok(is_exact)
    }

    /// Moves to the first key that is at least `wanted`.
    #[inline]
    pub fn seek<S: KeyOrder>(&mut self, map: &Map<'t>, wanted: &[u8]) -> Checked<bool> {
        self.locate::<S>(map, wanted)?;
        if self.has_leaf() && self.index < self.leaf.len() {
            return Ok(true);
        }
        // Every key of this leaf is lower, so the answer is the first key of the next leaf.
        let has_more = self.has_leaf() && self.step_leaf(map, Direction::Next)?;
        if has_more && S::compare(self.key()?, wanted).is_lt() {
            return Err(self.damage());
        }
        Ok(has_more)
    }

    /// Moves to the key at which a scan in this direction begins: the first, or the last.
    #[inline]
    pub fn start(&mut self, map: &Map<'t>, direction: Direction) -> Checked<bool> {
        if self.root.height > 0 {
            self.enter_from(map, self.root, direction)?;
        } else if self.has_leaf() {
            self.index = direction.start(self.leaf.len());
        }
        Ok(self.has_leaf())
    }

    /// Moves to the neighbouring key. Without a current position, it does what `start` does.
    #[inline]
    pub fn step(&mut self, map: &Map<'t>, direction: Direction) -> Checked<bool> {
        match direction.step(self.index, self.leaf.len()) {
            Some(index) => self.index = index,
            None if self.has_leaf() => return self.step_leaf(map, direction),
            None => return self.start(map, direction),
        }
        Ok(true)
    }

    /// Moves to the nearest key of the neighbouring leaf.
    pub fn step_leaf(&mut self, map: &Map<'t>, direction: Direction) -> Checked<bool> {
        if self.root.height < 2 {
            return Ok(false);
        }
        let branch: Branch<'t> = self.parent.read(map)?;
        let next_child = match direction.step(self.path[0].into(), branch.len()) {
            Some(index) => Some((self.parent, branch, index)),
            None => self.lowest_branch_with_next_child(map, direction)?,
        };
        let Some((descent, branch, index)) = next_child else { return Ok(false) };
        self.path[usize::from(descent.height - 2)] = index as u16;
        self.enter_from(map, descent.child(&branch, index)?, direction)?;
        // A scan is likely to need the following page too. The processor's own prefetcher does not
        // cross page boundaries, so ask for it here.
        if let Some(after) = direction.step(index, branch.len()) {
            descent.child(&branch, after)?.prefetch(map);
        }
        Ok(true)
    }

    /// Finds the lowest branch above the leaf's parent that has another child in this direction.
    /// Returns the descent to that branch, the branch, and the index of that child, or `None` at
    /// the edge of the tree.
    fn lowest_branch_with_next_child(
        &self,
        map: &Map<'t>,
        direction: Direction,
    ) -> Checked<Option<(Descent<'t>, Branch<'t>, usize)>> {
        let (mut descent, mut lowest) = (self.root, None);
        while descent.height > 2 {
            let branch: Branch<'t> = descent.read(map)?;
            let index = self.path[usize::from(descent.height - 2)].into();
            lowest =
                direction.step(index, branch.len()).map(|next| (descent, branch, next)).or(lowest);
            descent = descent.child(&branch, index)?;
        }
        Ok(lowest)
    }

    /// Descends from `descent` to the first key below it, or to the last when moving backwards.
    fn enter_from(
        &mut self,
        map: &Map<'t>,
        mut descent: Descent<'t>,
        direction: Direction,
    ) -> Checked<()> {
        self.leaf = K::default();
        while descent.height > 1 {
            let branch: Branch<'t> = descent.read(map)?;
            let index = direction.start(branch.len());
            (self.parent, self.path[usize::from(descent.height - 2)]) = (descent, index as u16);
            descent = descent.child(&branch, index)?;
        }
        (self.leaf, self.at_leaf) = (descent.read(map)?, descent);
        self.index = direction.start(self.leaf.len());
        Ok(())
    }
}
