//! A place in one tree, and the way to it.

use super::descent::Descent;
use super::page::{Branch, Keys, MAX_DEPTH, Tree};
use super::search::Sorting;
use super::{Checked, Damaged};
use crate::kv::map::Map;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Way {
    Onward,
    Back,
}

impl Way {
    /// The place that a page of `len` keys is entered at.
    #[inline]
    fn start(self, len: usize) -> usize {
        if self == Self::Onward { 0 } else { len - 1 }
    }

    #[inline]
    fn step(self, place: usize, len: usize) -> Option<usize> {
        let next = if self == Self::Onward { place + 1 } else { place.wrapping_sub(1) };
        (next < len).then_some(next)
    }
}

#[derive(Default)]
pub(super) struct Walk<'t, K> {
    /// With no height, there are no pages to go to.
    root: Descent<'t>,
    /// The place taken in each branch, by its height less two.
    path: [u16; MAX_DEPTH],
    /// The leaf's parent, if it has one.
    parent: Descent<'t>,
    at_leaf: Descent<'t>,
    /// Empty until the first move.
    pub leaf: K,
    /// It may be just past the leaf's end.
    pub place: usize,
    /// How many more seeks have ended in the leaf that the last descent came to.
    seeks_in_leaf: usize,
}

/// After a leaf that served this many seeks, the next one is expected to serve as many. It is then
/// quicker to load all of it at once than to wait for a line or two in each seek.
const BUSY_LEAF: usize = 4;

impl<'t, K: Keys<'t>> Walk<'t, K> {
    /// Turns to `tree`, and stands nowhere in it.
    #[inline]
    pub fn begin(&mut self, tree: &Tree) -> Checked<()> {
        self.root = if tree.is_empty() { Descent::default() } else { Descent::at_root(tree)? };
        self.leaf = K::default();
        Ok(())
    }

    /// Turns to a tree that is all in `leaf`, and that within `page`.
    #[inline]
    pub fn begin_inline(&mut self, leaf: K, page: u64) {
        (self.root.height, self.leaf) = (0, leaf);
        self.at_leaf = Descent { page, ..Descent::default() };
    }

    #[inline]
    pub fn root(&self) -> Descent<'t> {
        self.root
    }

    #[inline]
    pub fn damage(&self) -> Damaged {
        self.at_leaf.damage()
    }

    #[inline]
    pub fn is_placed(&self) -> bool {
        self.leaf.len() > 0
    }

    #[inline]
    pub fn key(&self) -> Checked<&'t [u8]> {
        self.leaf.key(self.place).ok_or(self.damage())
    }

    /// Goes to where `wanted` belongs, which may be past a leaf's end, and says if it is there.
    pub fn locate<S: Sorting>(&mut self, map: &Map<'t>, wanted: &[u8]) -> Checked<bool> {
        if self.is_placed() && self.at_leaf.bounds.hold::<S>(wanted) {
            self.seeks_in_leaf += 1;
        } else {
            let mut descent = self.root;
            if descent.height == 0 {
                return Ok(false);
            }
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
        let (place, is_exact) = self.at_leaf.find::<S, K>(&entered, wanted)?;
        self.place = place;
        Ok(is_exact)
    }

    /// Goes to the first key that is at least `wanted`, if there is one.
    #[inline]
    pub fn seek<S: Sorting>(&mut self, map: &Map<'t>, wanted: &[u8]) -> Checked<bool> {
        self.locate::<S>(map, wanted)?;
        if self.is_placed() && self.place < self.leaf.len() {
            return Ok(true);
        }
        let has_more = self.is_placed() && self.turn(map, Way::Onward)?;
        if has_more && S::compare(self.key()?, wanted).is_lt() {
            return Err(self.damage());
        }
        Ok(has_more)
    }

    /// Goes to the key that a walk this `way` begins with, if there is any.
    #[inline]
    pub fn start(&mut self, map: &Map<'t>, way: Way) -> Checked<bool> {
        if self.root.height > 0 {
            self.enter_from(map, self.root, way)?;
        } else if self.is_placed() {
            self.place = way.start(self.leaf.len());
        }
        Ok(self.is_placed())
    }

    /// Goes to the neighbouring key, if there is one.
    #[inline]
    pub fn step(&mut self, map: &Map<'t>, way: Way) -> Checked<bool> {
        match way.step(self.place, self.leaf.len()) {
            Some(place) => self.place = place,
            None if self.is_placed() => return self.turn(map, way),
            None => return self.start(map, way),
        }
        Ok(true)
    }

    /// Goes to the near end of the neighbouring leaf, if there is one.
    pub fn turn(&mut self, map: &Map<'t>, way: Way) -> Checked<bool> {
        if self.root.height < 2 {
            return Ok(false);
        }
        let branch: Branch<'t> = self.parent.read(map)?;
        let turning = match way.step(self.path[0].into(), branch.len()) {
            Some(place) => Some((self.parent, branch, place)),
            None => self.lowest_turning(map, way)?,
        };
        let Some((descent, branch, place)) = turning else { return Ok(false) };
        self.path[usize::from(descent.height - 2)] = place as u16;
        self.enter_from(map, descent.child(&branch, place)?, way)?;
        // The processor reads ahead by itself only within a page.
        if let Some(after) = way.step(place, branch.len()) {
            descent.child(&branch, after)?.prefetch(map);
        }
        Ok(true)
    }

    /// The lowest branch on the path that has a further child, and that child's place.
    fn lowest_turning(
        &self,
        map: &Map<'t>,
        way: Way,
    ) -> Checked<Option<(Descent<'t>, Branch<'t>, usize)>> {
        let (mut descent, mut lowest) = (self.root, None);
        while descent.height > 2 {
            let branch: Branch<'t> = descent.read(map)?;
            let place = self.path[usize::from(descent.height - 2)].into();
            lowest = way.step(place, branch.len()).map(|next| (descent, branch, next)).or(lowest);
            descent = descent.child(&branch, place)?;
        }
        Ok(lowest)
    }

    fn enter_from(&mut self, map: &Map<'t>, mut descent: Descent<'t>, way: Way) -> Checked<()> {
        self.leaf = K::default();
        while descent.height > 1 {
            let branch: Branch<'t> = descent.read(map)?;
            let place = way.start(branch.len());
            (self.parent, self.path[usize::from(descent.height - 2)]) = (descent, place as u16);
            descent = descent.child(&branch, place)?;
        }
        (self.leaf, self.at_leaf) = (descent.read(map)?, descent);
        self.place = way.start(self.leaf.len());
        Ok(())
    }
}
