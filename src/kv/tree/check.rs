//! Validates whole pages and whole trees. An ordinary read checks only the bytes that it uses.
//!
//! A tree is sound if the keys of each page are in order and within the page's bounds, every offset
//! lies inside its page, no page is referenced twice, and the counts of pages and entries match the
//! tree's record. `PageCheck` runs these checks for `verify`, and opening an index runs them on the
//! list of tables. `check_path` checks a single path, before LMDB's cursor is allowed to follow it.

use std::sync::{Mutex, PoisonError};

use byteorder::{ByteOrder, NativeEndian as Native};
use heed::DatabaseFlags;

use super::cursor::ValueLayout;
use super::descent::Descent;
use super::page::{FixedPage, Leaf, Nodes, PageKeys, Tree, Value};
use super::search::{Backward, Bounds, Forward, KeyOrder};
use super::{Checked, Damaged};
use crate::kv::KeyRange;
use crate::kv::map::{FIRST_PAGE, Map};

/// The fewest children that LMDB accepts in a branch, outside the free list.
const MIN_CHILDREN: usize = 2;
/// LMDB allows a branch of the free list to have a single child.
const MIN_FREE_LIST_CHILDREN: usize = 1;

fn require(holds: bool, damage: Damaged) -> Checked<()> {
    if holds { Ok(()) } else { Err(damage) }
}

/// Whether every key of the page can be read and is not empty, and the keys are strictly increasing
/// and within `bounds`.
fn is_sorted<'t, S: KeyOrder, K: PageKeys<'t>>(page: &K, bounds: Bounds<'t>) -> bool {
    let mut last = None;
    let rises = (K::FIRST..page.len()).all(|index| {
        let Some(key) = page.key(index).filter(|key| !key.is_empty()) else { return false };
        last.replace(key)
            .map_or_else(|| bounds.contains::<S>(key), |last| S::compare(last, key).is_lt())
    });
    rises && last.is_none_or(|last| bounds.contains::<S>(last))
}

impl<'t> Descent<'t> {
    /// Reads the page, and checks all its node offsets and the order of all its keys.
    pub(super) fn read_checked<S: KeyOrder, const IS_BRANCH: bool>(
        &self,
        map: &Map<'t>,
    ) -> Checked<Nodes<'t, IS_BRANCH>> {
        let page: Nodes<'t, IS_BRANCH> = self.read(map)?;
        let is_sound = page.has_sound_offsets() && is_sorted::<S, _>(&page, self.bounds);
        require(is_sound, self.damage()).map(|()| page)
    }
}

/// Checks every branch on the path to `wanted`, and returns the descent to the leaf, which is not
/// read. The branches are then known to be sorted, so any search of them takes the same path.
pub(super) fn check_path<'t, S: KeyOrder>(
    map: &Map<'t>,
    mut descent: Descent<'t>,
    wanted: &[u8],
) -> Checked<Descent<'t>> {
    while descent.height > 1 {
        let branch = descent.read_checked::<S, true>(map)?;
        // LMDB fails an assertion, and aborts the process, at a branch with only one child.
        require(branch.len() > 1, descent.damage())?;
        descent.follow::<S>(&descent.enter::<S, _>(branch, wanted)?, wanted)?;
    }
    Ok(descent)
}

/// The set of pages that a check has reached, which threads may share.
///
/// Each page may be referenced only once, by one tree or by the free list. That detects a damaged
/// pointer that leads to an older copy of its page, which would pass every other check.
pub(in crate::kv) struct ClaimedPages {
    used: u64,
    /// One bit for each page.
    claimed: Mutex<Vec<u64>>,
}

impl ClaimedPages {
    /// `used` is the number of pages in the snapshot, including free ones.
    pub fn new(used: u64) -> Self {
        Self { used, claimed: Mutex::new(vec![0; used.div_ceil(64) as usize]) }
    }

    /// Marks `page` as reached. Fails if it was reached before, or is not a data page.
    fn claim(&self, page: u64) -> Checked<()> {
        require((FIRST_PAGE..self.used).contains(&page), Damaged(page))?;
        let mut claimed = self.claimed.lock().unwrap_or_else(PoisonError::into_inner);
        let (word, bit) = (&mut claimed[(page / 64) as usize], 1 << (page % 64));
        require(std::mem::replace(word, *word | bit) & bit == 0, Damaged(page))
    }
}

/// The pages and entries that a check found in a tree, or in a range of its keys.
#[derive(Clone, Copy, Default)]
pub(in crate::kv) struct TreeCounts {
    /// Branch, leaf and overflow pages, without those of sub-trees.
    pub pages: u64,
    entries: u64,
    pub sub_tree_pages: u64,
}

impl TreeCounts {
    pub fn add(&mut self, other: Self) {
        self.pages += other.pages;
        self.entries += other.entries;
        self.sub_tree_pages += other.sub_tree_pages;
    }

    /// Fails unless this count, which must cover the whole tree, matches the tree's record.
    pub fn compare_with(&self, tree: &Tree) -> Checked<()> {
        require((self.pages, self.entries) == (tree.pages, tree.entries), Damaged(tree.root))
    }
}

/// Checks and counts the pages of trees.
///
/// It asks the operating system for all the pages that one page points to before it reads the first
/// of them, so that the disk serves many reads at once.
pub(in crate::kv) struct TreeChecker<'t> {
    map: Map<'t>,
    claims: &'t ClaimedPages,
}

impl<'t> TreeChecker<'t> {
    pub fn new(map: Map<'t>, claims: &'t ClaimedPages) -> Self {
        Self { map, claims }
    }

    /// Checks the branches that lead to `range`, and calls `visit` to check and count each leaf in
    /// it, in key order. A branch must have at least `least_children` children.
    ///
    /// A page belongs to the range that contains its lower bound. The checks of several ranges may
    /// pass through the same branch, but only the range that it belongs to claims and counts it.
    fn walk<S: KeyOrder>(
        &mut self,
        tree: &Tree,
        range: &KeyRange,
        least_children: usize,
        mut visit: impl FnMut(&mut Self, Descent<'t>, &mut TreeCounts) -> Checked<()>,
    ) -> Checked<TreeCounts> {
        let is_own = |page: &Descent<'t>| range.contains(page.bounds.low);
        let is_wanted = |page: &Descent<'t>| {
            let Bounds { low, high } = page.bounds;
            let overlaps = range.ends_after(low) && (high.is_empty() || high > &range.start[..]);
            is_own(page) || page.height > 1 && overlaps
        };
        let mut count = TreeCounts::default();
        let root = (!tree.is_empty()).then(|| Descent::at_root(tree)).transpose()?;
        let mut pending = Vec::from_iter(root.filter(is_wanted));
        while let Some(descent) = pending.pop() {
            if is_own(&descent) {
                self.claims.claim(descent.page)?;
                count.pages += 1;
            }
            if descent.height == 1 {
                visit(self, descent, &mut count)?;
                continue;
            }
            let branch = descent.read_checked::<S, true>(&self.map)?;
            require(branch.len() >= least_children, descent.damage())?;
            // Children are pushed in reverse, so that they are popped in key order.
            let first_child = pending.len();
            for index in (0..branch.len()).rev() {
                pending.extend(Some(descent.child(&branch, index)?).filter(is_wanted));
            }
            self.map.will_need(pending[first_child..].iter().map(|child| child.page).collect());
        }
        Ok(count)
    }

    /// Checks and counts a value in a table without duplicates, and returns its bytes. `damage`
    /// names the leaf that holds it.
    fn single(
        &mut self,
        value: Value<'t>,
        count: &mut TreeCounts,
        damage: Damaged,
    ) -> Checked<&'t [u8]> {
        count.entries += 1;
        match value {
            Value::Inline(bytes) => Ok(bytes),
            Value::Overflow(value) => {
                let (pages, damage) = (value.pages(&self.map), Damaged(value.page));
                let pages = (pages.ok_or(damage)?.len() / self.map.page_size()) as u64;
                (value.page..value.page + pages).try_for_each(|page| self.claims.claim(page))?;
                count.pages += pages;
                value.bytes(&self.map).ok_or(damage)
            }
            _ => Err(damage),
        }
    }

    /// Checks and counts all the duplicates of one key. `damage` names the leaf that holds the key.
    fn duplicates<S: KeyOrder>(
        &mut self,
        value: Value<'t>,
        count: &mut TreeCounts,
        damage: Damaged,
    ) -> Checked<()> {
        let add = |page: FixedPage<'t>, bounds, count: &mut TreeCounts, damage| {
            count.entries += page.len() as u64;
            require(is_sorted::<S, _>(&page, bounds), damage)
        };
        match value {
            Value::Inline(bytes) => add(FixedPage::single(bytes), Bounds::default(), count, damage),
            Value::SubPage(page) => add(page, Bounds::default(), count, damage),
            Value::SubTree(tree) if !tree.is_empty() => {
                let sub = self.walk::<S>(
                    &tree,
                    &KeyRange::default(),
                    MIN_CHILDREN,
                    |checker, leaf, count| {
                        add(leaf.read(&checker.map)?, leaf.bounds, count, leaf.damage())
                    },
                )?;
                sub.compare_with(&tree)?;
                count.entries += sub.entries;
                count.sub_tree_pages += sub.pages;
                // LMDB acts on these flags when it opens the sub-tree, so no other may be set.
                require(tree.flags & !DatabaseFlags::DUP_FIXED.bits() as u16 == 0, damage)
            }
            _ => Err(damage),
        }
    }

    /// Checks the branches and leaves of `range`, and calls `visit` to check and count each value.
    fn for_each_value<S: KeyOrder>(
        &mut self,
        tree: &Tree,
        range: &KeyRange,
        least_children: usize,
        mut visit: impl FnMut(&mut Self, Value<'t>, &mut TreeCounts, Damaged) -> Checked<()>,
    ) -> Checked<TreeCounts> {
        self.walk::<S>(tree, range, least_children, |checker, at, count| {
            let leaf: Leaf<'t> = at.read_checked::<S, false>(&checker.map)?;
            let page_below = |index| leaf.pair(index)?.1.first_page();
            checker.map.will_need((0..leaf.len()).filter_map(page_below).collect());
            (0..leaf.len()).try_for_each(|index| {
                visit(checker, leaf.pair(index).ok_or(at.damage())?.1, count, at.damage())
            })
        })
    }

    /// Checks the pages of a table that belong to `range`. The caller adds up the counts of all
    /// ranges, and compares the sum with the table's record.
    pub fn table(
        &mut self,
        tree: &Tree,
        flags: DatabaseFlags,
        range: &KeyRange,
    ) -> Checked<TreeCounts> {
        let values = ValueLayout::of(flags);
        self.for_each_value::<Forward>(
            tree,
            range,
            MIN_CHILDREN,
            |checker, value, count, damage| match values {
                ValueLayout::Single => checker.single(value, count, damage).map(drop),
                ValueLayout::Forward => checker.duplicates::<Forward>(value, count, damage),
                ValueLayout::Backward => checker.duplicates::<Backward>(value, count, damage),
            },
        )
    }

    /// Checks LMDB's main database, which maps each table's name to its record. Plain values are
    /// accepted too, because the file may belong to another program.
    pub fn list_of_tables(&mut self, tree: &Tree) -> Checked<()> {
        let visit = |checker: &mut Self, value, count: &mut TreeCounts, damage| match value {
            Value::Table(record) => {
                count.entries += 1;
                require(record.len() == super::RECORD_SIZE, damage)
            }
            plain => checker.single(plain, count, damage).map(drop),
        };
        self.for_each_value::<Forward>(tree, &KeyRange::default(), MIN_CHILDREN, visit)?
            .compare_with(tree)
    }

    /// Checks the free list, and calls `visit` with the number of each page that awaits reuse.
    ///
    /// Each key is the id of the transaction that freed the pages. It is a little-endian integer,
    /// so the keys sort from their last byte. Each value is a count followed by that many page
    /// numbers.
    pub fn free_list(&mut self, tree: &Tree, mut visit: impl FnMut(u64)) -> Checked<()> {
        let visit = |checker: &mut Self, value, count: &mut TreeCounts, damage| {
            let list = checker.single(value, count, damage)?;
            let mut numbers = list.chunks_exact(8).map(Native::read_u64);
            let listed = numbers.next().filter(|listed| *listed <= numbers.len() as u64);
            let mut pages = numbers.take(listed.ok_or(damage)? as usize);
            pages.try_for_each(|page| checker.claims.claim(page).map(|()| visit(page)))
        };
        self.for_each_value::<Backward>(tree, &KeyRange::default(), MIN_FREE_LIST_CHILDREN, visit)?
            .compare_with(tree)
    }
}
