//! One way down a tree, a page at a time.

use super::page::{Branch, Keys, MAX_DEPTH, Tree};
use super::search::{Aim, Bounds, Sorting};
use super::{Checked, Damaged};
use crate::kv::map::Map;
use crate::kv::{LINE, prefetch};

/// Stands before a page, which it has not touched yet.
#[derive(Clone, Copy, Default)]
pub(super) struct Descent<'t> {
    pub page: u64,
    /// 1 for a leaf.
    pub height: u16,
    /// Of the leaves' keys, if those are fixed.
    pub width: u32,
    pub bounds: Bounds<'t>,
}

/// A page that a descent has entered, and where to look in it.
#[derive(Clone, Copy, Default)]
pub(super) struct Entered<K> {
    pub page: K,
    aim: Aim,
}

impl<'t> Descent<'t> {
    /// For a tree that is not empty.
    #[inline(always)]
    pub fn at_root(tree: &Tree) -> Checked<Self> {
        let root = Self {
            page: tree.root,
            height: tree.depth,
            width: tree.pad,
            bounds: Bounds::default(),
        };
        (1..=MAX_DEPTH).contains(&tree.depth.into()).then_some(root).ok_or(root.damage())
    }

    #[inline(always)]
    pub fn damage(&self) -> Damaged {
        Damaged(self.page)
    }

    /// Starts loading the page's header, and its nodes' offsets.
    #[inline(always)]
    pub fn prefetch(&self, map: &Map<'t>) {
        if let Some(page) = map.span(self.page, 1) {
            (0..4).for_each(|line| prefetch(page, line * LINE));
        }
    }

    #[inline]
    pub fn prefetch_whole(&self, map: &Map<'t>) {
        if let Some(page) = map.span(self.page, 1) {
            (0..page.len()).step_by(LINE).for_each(|offset| prefetch(page, offset));
        }
    }

    /// Also starts loading where `wanted` would be in a page that a load has filled. A lone descent
    /// would otherwise wait for the header, and then again for the key.
    #[inline(always)]
    pub fn prefetch_toward<S: Sorting, K: Keys<'t>>(&self, map: &Map<'t>, wanted: &[u8]) {
        let Some(page) = map.span(self.page, 1) else { return };
        prefetch(page, 0);
        // A page without bounds is mostly a root with few keys.
        let share = self.bounds.share::<S>(wanted).unwrap_or(0.0);
        let (lines, share) =
            (page.len() / LINE, if K::IS_DESCENDING { 1.0 - share * 0.95 } else { share });
        let first = ((share * lines as i32 as f64) as i32 as usize).saturating_sub(K::SCATTER / 2);
        let first = first.min(lines.saturating_sub(K::SCATTER));
        if K::IS_DESCENDING {
            (1..4).for_each(|line| prefetch(page, line * LINE));
        }
        (0..K::SCATTER).for_each(|line| prefetch(page, (first + line) * LINE));
    }

    #[inline(always)]
    pub fn read<K: Keys<'t>>(&self, map: &Map<'t>) -> Checked<K> {
        K::read(map, self.page, self.width).ok_or(self.damage())
    }

    /// Guesses where `wanted` is, and starts loading the key there.
    #[inline(always)]
    pub fn aim<S: Sorting, K: Keys<'t>>(&self, page: K, wanted: &[u8]) -> Checked<Entered<K>> {
        let aim = Aim::at::<S, K>(&page, self.bounds, wanted).ok_or(self.damage())?;
        page.prefetch(aim.guess);
        Ok(Entered { page, aim })
    }

    /// Corrects the guess, and starts loading the keys that the search is likely to compare.
    #[inline(always)]
    pub fn correct<S: Sorting, K: Keys<'t>>(
        &self,
        Entered { page, aim }: &mut Entered<K>,
    ) -> Checked<()> {
        aim.correct::<S, K>(page).ok_or(self.damage())?;
        page.prefetch_around(aim.guess);
        Ok(())
    }

    /// Both of those, for a descent with nothing else to do in between.
    #[inline(always)]
    pub fn enter<S: Sorting, K: Keys<'t>>(&self, page: K, wanted: &[u8]) -> Checked<Entered<K>> {
        let mut entered = self.aim::<S, K>(page, wanted)?;
        self.correct::<S, K>(&mut entered).map(|()| entered)
    }

    /// The place of the first key that is at least `wanted`, and whether it is that.
    #[inline(always)]
    pub fn find<S: Sorting, K: Keys<'t>>(
        &self,
        entered: &Entered<K>,
        wanted: &[u8],
    ) -> Checked<(usize, bool)> {
        entered.aim.find::<S, K>(&entered.page, wanted).ok_or(self.damage())
    }

    /// Goes on to the child that `wanted` belongs in, and gives its place.
    #[inline(always)]
    pub fn follow<S: Sorting>(
        &mut self,
        entered: &Entered<Branch<'t>>,
        wanted: &[u8],
    ) -> Checked<usize> {
        let (place, is_exact) = self.find::<S, _>(entered, wanted)?;
        let place = place - usize::from(!is_exact);
        *self = self.child(&entered.page, place)?;
        Ok(place)
    }

    #[inline(always)]
    pub fn child(&self, branch: &Branch<'t>, place: usize) -> Checked<Self> {
        let child = || {
            let low = if place == 0 { self.bounds.low } else { branch.key(place)? };
            let is_last = place + 1 == branch.len();
            let high = if is_last { self.bounds.high } else { branch.key(place + 1)? };
            let (page, bounds) = (branch.child(place)?, Bounds { low, high });
            Some(Self { page, height: self.height - 1, width: self.width, bounds })
        };
        child().ok_or(self.damage())
    }
}
