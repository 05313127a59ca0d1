//! The steps of a descent from the root of a tree to a leaf.
//!
//! On each page, a descent reads the header, estimates where the wanted key is, corrects that
//! estimate, and then finds the key. Each step is a method of its own, and the two estimates end by
//! prefetching what the next step will read. `position` runs the steps one after another for a
//! single key. `batch_lookup` runs each step for many keys before it goes to the next.

use super::page::{Branch, HEADER_LINES, MAX_DEPTH, PageKeys, Tree};
use super::search::{Bounds, Estimate, KeyOrder};
use super::{Checked, Damaged};
use crate::kv::map::Map;
use crate::kv::{LINE, prefetch};

/// About how much of a full page its nodes take. The header and the offsets take the rest.
const NODE_FRACTION: f64 = 0.95;

/// A page that a descent has reached but not necessarily read, with what its ancestors say of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Descent<'t> {
    pub page: u64,
    /// The page's level in the tree, which is 1 for a leaf.
    pub height: u16,
    /// In a sub-tree of fixed-size duplicates, the size of each one. Its leaves are read by that.
    pub width: u32,
    pub bounds: Bounds<'t>,
}

/// A search that is under way in one page: the page, and the estimate of where the key is.
#[derive(Clone, Copy, Default)]
pub(super) struct EnteredPage<K> {
    pub page: K,
    estimate: Estimate,
}

impl<'t> Descent<'t> {
    /// Starts at the root of `tree`, which must not be empty. An impossible depth counts as damage.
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

    /// The error that names this page as damaged.
    #[inline(always)]
    pub fn damage(&self) -> Damaged {
        Damaged(self.page)
    }

    /// Starts loading the page's header and the offsets of its nodes into the processor's cache.
    #[inline(always)]
    pub fn prefetch(&self, map: &Map<'t>) {
        if let Some(page) = map.span(self.page, 1) {
            (0..HEADER_LINES).for_each(|line| prefetch(page, line * LINE));
        }
    }

    #[inline]
    pub fn prefetch_whole(&self, map: &Map<'t>) {
        if let Some(page) = map.span(self.page, 1) {
            (0..page.len()).step_by(LINE).for_each(|offset| prefetch(page, offset));
        }
    }

    /// Starts loading the header, and also the part of the page where `wanted` is likely to be.
    ///
    /// A single descent would otherwise wait for memory twice: for the header, and then for the
    /// key. Since the page has not been read yet, this assumes that it is full and was filled in
    /// key order, as a bulk load leaves it.
    #[inline(always)]
    pub fn prefetch_toward<S: KeyOrder, K: PageKeys<'t>>(&self, map: &Map<'t>, wanted: &[u8]) {
        let Some(page) = map.span(self.page, 1) else { return };
        prefetch(page, 0);
        // A page without bounds is usually a root with few keys, which lie near the first one.
        let fraction = self.bounds.fraction::<S>(wanted).unwrap_or(0.0);
        let (lines, fraction) = (
            page.len() / LINE,
            if K::IS_DESCENDING { 1.0 - fraction * NODE_FRACTION } else { fraction },
        );
        let first = ((fraction * lines as i32 as f64) as i32 as usize)
            .saturating_sub(K::PREFETCH_LINES / 2);
        let first = first.min(lines.saturating_sub(K::PREFETCH_LINES));
        // A page of nodes is searched through the offsets that follow its header.
        if K::IS_DESCENDING {
            (1..HEADER_LINES).for_each(|line| prefetch(page, line * LINE));
        }
        (0..K::PREFETCH_LINES).for_each(|line| prefetch(page, (first + line) * LINE));
    }

    #[inline(always)]
    pub fn read<K: PageKeys<'t>>(&self, map: &Map<'t>) -> Checked<K> {
        K::read(map, self.page, self.width).ok_or(self.damage())
    }

    /// Makes the first estimate of where `wanted` is, and starts loading the key there.
    #[inline(always)]
    pub fn estimate<S: KeyOrder, K: PageKeys<'t>>(
        &self,
        page: K,
        wanted: &[u8],
    ) -> Checked<EnteredPage<K>> {
        let estimate = Estimate::at::<S, K>(&page, self.bounds, wanted).ok_or(self.damage())?;
        page.prefetch(estimate.guess);
        Ok(EnteredPage { page, estimate })
    }

    /// Corrects the estimate, and starts loading the keys that the search is likely to compare.
    #[inline(always)]
    pub fn correct<S: KeyOrder, K: PageKeys<'t>>(
        &self,
        EnteredPage { page, estimate }: &mut EnteredPage<K>,
    ) -> Checked<()> {
        estimate.correct::<S, K>(page).ok_or(self.damage())?;
        page.prefetch_around(estimate.guess);
        Ok(())
    }

    /// Makes the estimate and corrects it at once, for a caller that has no other work to do
    /// between the two steps.
    #[inline(always)]
    pub fn enter<S: KeyOrder, K: PageKeys<'t>>(
        &self,
        page: K,
        wanted: &[u8],
    ) -> Checked<EnteredPage<K>> {
        let mut entered = self.estimate::<S, K>(page, wanted)?;
        self.correct::<S, K>(&mut entered).map(|()| entered)
    }

    /// Returns the index of the first key that is at least `wanted`, and whether it equals
    /// `wanted`.
    #[inline(always)]
    pub fn find<S: KeyOrder, K: PageKeys<'t>>(
        &self,
        entered: &EnteredPage<K>,
        wanted: &[u8],
    ) -> Checked<(usize, bool)> {
        entered.estimate.find::<S, K>(&entered.page, wanted).ok_or(self.damage())
    }

    /// Moves down to the child whose range contains `wanted`, and returns its index in the branch.
    #[inline(always)]
    pub fn follow<S: KeyOrder>(
        &mut self,
        entered: &EnteredPage<Branch<'t>>,
        wanted: &[u8],
    ) -> Checked<usize> {
        let (index, is_exact) = self.find::<S, _>(entered, wanted)?;
        // Each key of a branch is the lower bound of its child, so a key that falls between two
        // belongs to the earlier child. The search starts at index 1, so this cannot underflow.
        let index = index - usize::from(!is_exact);
        *self = self.child(&entered.page, index)?;
        Ok(index)
    }

    /// The descent to the child at index `index` of `branch`, which must be this descent's page.
    #[inline(always)]
    pub fn child(&self, branch: &Branch<'t>, index: usize) -> Checked<Self> {
        let child = || {
            let low = if index == 0 { self.bounds.low } else { branch.key(index)? };
            let is_last = index + 1 == branch.len();
            let high = if is_last { self.bounds.high } else { branch.key(index + 1)? };
            let (page, bounds) = (branch.child(index)?, Bounds { low, high });
            Some(Self { page, height: self.height - 1, width: self.width, bounds })
        };
        child().ok_or(self.damage())
    }
}
