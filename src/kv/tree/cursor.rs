//! A cursor over a table's keys and each key's duplicates, which reads the mapped pages directly.
//!
//! It is what `kv::Cursor` uses in a snapshot, and that type documents each move. It keeps one
//! position in the table's main tree and another among the duplicates of the current key. The tests
//! in `kv` compare its answers with those of LMDB's cursor.

use heed::DatabaseFlags;

use super::check::check_path;
use super::page::{FixedPage, Leaf, PageKeys, Tree, Value};
use super::position::{Direction, Position};
use super::roots::RootCache;
use super::search::{Backward, Forward, KeyOrder};
use super::{Checked, Damaged};
use crate::kv::Pair;
use crate::kv::map::Map;

/// How a table stores the values of one key.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ValueLayout {
    /// One value for each key.
    Single,
    /// Duplicates of one width, which sort from their first byte.
    Forward,
    /// Duplicates of one width, which sort from their last byte.
    Backward,
}

impl ValueLayout {
    pub fn of(flags: DatabaseFlags) -> Self {
        match flags.contains(DatabaseFlags::DUP_SORT) {
            false => Self::Single,
            true if flags.contains(DatabaseFlags::REVERSE_DUP) => Self::Backward,
            true => Self::Forward,
        }
    }
}

/// Each move gives the same answer as the method of the same name on [LMDB's
/// cursor](crate::kv::lmdb_cursor::LmdbCursor).
pub(in crate::kv) struct TreeCursor<'t> {
    map: Map<'t>,
    values: ValueLayout,
    /// The position in the table's main tree.
    keys: Position<'t, Leaf<'t>>,
    /// The current key.
    key: &'t [u8],
    /// The position among the duplicates of the current key.
    duplicates: Position<'t, FixedPage<'t>>,
    duplicate_count: u64,
    roots: RootCache,
}

impl<'t> TreeCursor<'t> {
    #[inline]
    pub fn new(map: Map<'t>, tree: &Tree, flags: DatabaseFlags) -> Checked<Self> {
        let (mut keys, duplicates) = (Position::default(), Position::default());
        keys.begin(tree)?;
        let (values, roots) = (ValueLayout::of(flags), RootCache::default());
        Ok(Self { map, values, keys, key: &[], duplicates, duplicate_count: 0, roots })
    }

    /// Reads the node at the current position of `keys`. In a table without duplicates, it returns
    /// the value. Otherwise it points `duplicates` at the key's values, and returns `None`.
    #[inline(always)]
    fn enter(&mut self) -> Checked<Option<&'t [u8]>> {
        let damage = self.keys.damage();
        let (key, value) = self.keys.leaf.pair(self.keys.index).ok_or(damage)?;
        self.key = key;
        let inline = match (value, self.values == ValueLayout::Single) {
            (Value::Inline(bytes) | Value::Table(bytes), true) => return Ok(Some(bytes)),
            (Value::Overflow(value), true) => {
                value.prefetch(&self.map);
                return value.bytes(&self.map).map(Some).ok_or(Damaged(value.page));
            }
            (Value::Inline(bytes), false) => FixedPage::single(bytes),
            (Value::SubPage(page), false) => page,
            (Value::SubTree(tree), false) if !tree.is_empty() => {
                self.duplicate_count = tree.entries;
                return self.duplicates.begin(&tree).map(|()| None);
            }
            _ => return Err(damage),
        };
        self.duplicate_count = inline.len() as u64;
        self.duplicates.begin_inline(inline, damage.0);
        Ok(None)
    }

    /// Completes a move to another key, and returns the pair there, or `None` if the move found no
    /// key. A forward move lands on the key's first duplicate, and a backward move on its last.
    #[inline]
    fn arrive(&mut self, has_moved: bool, direction: Direction) -> Checked<Option<Pair<'t>>> {
        if !has_moved {
            return Ok(None);
        }
        let value = match self.enter()? {
            Some(value) => value,
            None => {
                self.duplicates.start(&self.map, direction).and_then(|_| self.duplicates.key())?
            }
        };
        Ok(Some((self.key, value)))
    }

    fn step_key(&mut self, direction: Direction) -> Checked<Option<Pair<'t>>> {
        let left = self.keys.leaf.key(self.keys.index);
        let has_moved = self.keys.step(&self.map, direction)?;
        let pair = self.arrive(has_moved, direction)?;
        // In a damaged tree, keys that are out of order could make a caller loop for ever.
        let is_in_order = left.zip(pair).is_none_or(|(left, (key, _))| match direction {
            Direction::Next => Forward::compare(left, key).is_lt(),
            Direction::Previous => Forward::compare(left, key).is_gt(),
        });
        if is_in_order { Ok(pair) } else { Err(self.keys.damage()) }
    }

    /// The current duplicate, or `None` if the move before found none.
    #[inline]
    fn duplicate(&self, has_moved: bool) -> Checked<Option<&'t [u8]>> {
        has_moved.then(|| self.duplicates.key()).transpose()
    }

    /// Moves to exactly `key`, and returns its first value, or its last for a backward move.
    fn value_of(&mut self, key: &[u8], direction: Direction) -> Checked<Option<&'t [u8]>> {
        let is_there = self.keys.locate::<Forward>(&self.map, key)?;
        Ok(self.arrive(is_there, direction)?.map(|(_, value)| value))
    }

    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Checked<Option<&'t [u8]>> {
        self.value_of(key, Direction::Next)
    }

    pub fn at_or_after(&mut self, key: &[u8]) -> Checked<Option<Pair<'t>>> {
        let has_moved = self.keys.seek::<Forward>(&self.map, key)?;
        self.arrive(has_moved, Direction::Next)
    }

    pub fn last(&mut self) -> Checked<Option<Pair<'t>>> {
        let has_moved = self.keys.start(&self.map, Direction::Previous)?;
        self.arrive(has_moved, Direction::Previous)
    }

    #[inline]
    pub fn next(&mut self) -> Checked<Option<Pair<'t>>> {
        let is_on_key =
            self.values != ValueLayout::Single && self.keys.index < self.keys.leaf.len();
        if is_on_key && self.duplicates.step(&self.map, Direction::Next)? {
            return Ok(Some((self.key, self.duplicates.key()?)));
        }
        self.next_key()
    }

    #[inline]
    pub fn next_key(&mut self) -> Checked<Option<Pair<'t>>> {
        self.step_key(Direction::Next)
    }

    pub fn previous_key(&mut self) -> Checked<Option<Pair<'t>>> {
        self.step_key(Direction::Previous)
    }

    pub fn duplicate_at_or_after(&mut self, key: &[u8], value: &[u8]) -> Checked<Option<&'t [u8]>> {
        if !self.keys.locate::<Forward>(&self.map, key)? || self.enter()?.is_some() {
            return Ok(None);
        }
        self.seek_among_duplicates(value)
    }

    /// Gives the same answer as `duplicate_at_or_after`, but skips the main tree if the root of the
    /// key's sub-tree is cached. The position among the keys is then stale, so the next move must
    /// be a seek.
    #[inline]
    pub fn find_duplicate(&mut self, key: &[u8], value: &[u8]) -> Checked<Option<&'t [u8]>> {
        if let Some(tree) = self.roots.get(key) {
            // Keep the position if it is in this sub-tree already, since sorted seeks usually stay
            // in the same leaf.
            let current = self.duplicates.root();
            if (current.page, current.height) != (tree.root, tree.depth) {
                self.duplicates.begin(&tree)?;
            }
        } else {
            if !self.keys.locate::<Forward>(&self.map, key)? || self.enter()?.is_some() {
                return Ok(None);
            }
            let root = self.duplicates.root();
            if root.height > 0 {
                self.roots.insert(key, root.page, root.height, root.width);
            }
        }
        self.seek_among_duplicates(value)
    }

    #[inline(always)]
    fn seek_among_duplicates(&mut self, value: &[u8]) -> Checked<Option<&'t [u8]>> {
        let has_moved = match self.values {
            ValueLayout::Backward => self.duplicates.seek::<Backward>(&self.map, value)?,
            _ => self.duplicates.seek::<Forward>(&self.map, value)?,
        };
        self.duplicate(has_moved)
    }

    pub fn previous_duplicate(&mut self) -> Checked<Option<&'t [u8]>> {
        let has_moved = self.duplicates.step(&self.map, Direction::Previous)?;
        self.duplicate(has_moved)
    }

    pub fn last_duplicate(&mut self, key: &[u8]) -> Checked<Option<&'t [u8]>> {
        self.value_of(key, Direction::Previous)
    }

    pub fn duplicates(&mut self) -> Checked<u64> {
        Ok(self.duplicate_count)
    }

    /// All the values in the current page of duplicates, end to end.
    #[inline]
    pub fn page(&self) -> &'t [u8] {
        self.duplicates.leaf.bytes
    }

    /// Moves to the next or the previous page of duplicates, and returns whether there is one.
    #[inline]
    pub fn step_page(&mut self, is_forward: bool) -> Checked<bool> {
        self.duplicates
            .step_leaf(&self.map, if is_forward { Direction::Next } else { Direction::Previous })
    }

    /// Returns the current key and duplicate, after checking that LMDB can safely seek them.
    ///
    /// LMDB trusts every offset, and its binary search reads other keys than the search here did.
    /// So this checks in full every branch on both paths and the leaf of the main tree, and that
    /// the paths lead to the cursor's own leaves.
    pub fn safe_pair(&self) -> Checked<Pair<'t>> {
        let (map, root, value) = (&self.map, self.duplicates.root(), self.duplicates.key()?);
        let leaf = check_path::<Forward>(map, self.keys.root(), self.key)?;
        leaf.read_checked::<Forward, false>(map)?;
        let page = match self.values {
            ValueLayout::Backward => check_path::<Backward>(map, root, value)?,
            _ => check_path::<Forward>(map, root, value)?,
        };
        let is_same_path =
            (leaf.page, page.page) == (self.keys.damage().0, self.duplicates.damage().0);
        if is_same_path { Ok((self.key, value)) } else { Err(page.damage()) }
    }
}
