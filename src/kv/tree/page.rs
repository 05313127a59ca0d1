//! How LMDB lays out trees, pages and nodes.

use byteorder::{ByteOrder, NativeEndian as Native};

use crate::kv::map::Map;
use crate::kv::{LINE, prefetch};

pub(in crate::kv) const PAGE_HEADER: usize = 16;
pub(in crate::kv) const RECORD_SIZE: usize = 48;
const NODE_HEADER: usize = 8;
/// As deep as LMDB's own cursor can go.
pub(super) const MAX_DEPTH: usize = 32;

// A page's flags.
const BRANCH: u16 = 0x01;
const LEAF: u16 = 0x02;
const OVERFLOW: u16 = 0x04;
const DIRTY: u16 = 0x10;
const FIXED_LEAF: u16 = 0x20 | LEAF;
const SUB_PAGE: u16 = 0x40 | FIXED_LEAF;

// A node's.
const BIG_VALUE: u16 = 0x01;
const TABLE: u16 = 0x02;
const DUPLICATES: u16 = 0x04;
const SUB_TREE: u16 = DUPLICATES | TABLE;

/// A B-tree's record.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::kv) struct Tree {
    /// The width of a fixed-size duplicate; in the free list's record, the page size.
    pub pad: u32,
    pub flags: u16,
    pub depth: u16,
    /// Without the pages of duplicate sub-trees.
    pub pages: u64,
    pub entries: u64,
    pub root: u64,
}

impl Tree {
    #[inline]
    pub fn of(record: &[u8; RECORD_SIZE]) -> Self {
        let number = |at: usize| Native::read_u64(&record[at..]);
        Self {
            pad: Native::read_u32(record),
            flags: Native::read_u16(&record[4..]),
            depth: Native::read_u16(&record[6..]),
            pages: number(8).wrapping_add(number(16)).wrapping_add(number(24)),
            entries: number(32),
            root: number(40),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        (self.root, self.depth) == (u64::MAX, 0)
    }
}

/// A page's keys in order, however it holds them.
pub(super) trait Keys<'t>: Copy + Default {
    /// The first that a search looks at. A branch has no key for its first child.
    const FIRST: usize = 0;
    /// In a full page that was filled in order, whether the keys go from its end to its start.
    const IS_DESCENDING: bool;
    /// How many lines around a key's likely place it is likely to lie within.
    const SCATTER: usize;

    fn read(map: &Map<'t>, number: u64, width: u32) -> Option<Self>;
    fn len(&self) -> usize;
    fn key(&self, index: usize) -> Option<&'t [u8]>;
    /// Starts loading a key.
    fn prefetch(&self, index: usize);
    /// The same for its neighbours too, so that their cache misses overlap.
    fn prefetch_around(&self, index: usize);
}

/// The page, if its header has its number and these flags; and how many keys it says it has.
#[inline(always)]
fn headed<'t>(map: &Map<'t>, number: u64, flags: u16) -> Option<(&'t [u8], usize)> {
    let bytes = map.span(number, 1)?;
    let header = bytes.first_chunk::<PAGE_HEADER>()?;
    let is_right = Native::read_u64(header) == number && Native::read_u16(&header[10..]) == flags;
    is_right.then_some((bytes, count(header)?))
}

#[inline(always)]
fn count(header: &[u8; PAGE_HEADER]) -> Option<usize> {
    let count = usize::from(Native::read_u16(&header[12..])).checked_sub(PAGE_HEADER)? / 2;
    (count > 0).then_some(count)
}

/// A page of nodes, each with a key.
#[derive(Clone, Copy, Default)]
pub(super) struct Nodes<'t, const IS_BRANCH: bool> {
    bytes: &'t [u8],
    offsets: &'t [[u8; 2]],
}

pub(super) type Branch<'t> = Nodes<'t, true>;
pub(super) type Leaf<'t> = Nodes<'t, false>;

struct Node<'t> {
    /// With `flags`, a child's number; in a leaf, the size of the value.
    size: u32,
    flags: u16,
    key: &'t [u8],
    rest: &'t [u8],
}

impl<'t, const IS_BRANCH: bool> Nodes<'t, IS_BRANCH> {
    #[inline(always)]
    fn node(&self, index: usize) -> Option<Node<'t>> {
        let start = usize::from(u16::from_ne_bytes(*self.offsets.get(index)?));
        let (header, rest) = self.bytes.get(start..)?.split_first_chunk::<NODE_HEADER>()?;
        let (key, rest) = rest.split_at_checked(Native::read_u16(&header[6..]).into())?;
        let (size, flags) = (Native::read_u32(header), Native::read_u16(&header[4..]));
        Some(Node { size, flags, key, rest })
    }

    /// Whether the nodes lie beyond the room that a write would fill.
    pub fn has_sound_offsets(&self) -> bool {
        let [lower, upper] = [12, 14].map(|at| Native::read_u16(&self.bytes[at..]));
        let mut offsets = self.offsets.iter().map(|offset| u16::from_ne_bytes(*offset));
        lower % 2 == 0 && lower <= upper && offsets.all(|offset| offset >= upper && offset % 2 == 0)
    }
}

impl<'t, const IS_BRANCH: bool> Keys<'t> for Nodes<'t, IS_BRANCH> {
    const FIRST: usize = IS_BRANCH as usize;
    const IS_DESCENDING: bool = true;
    const SCATTER: usize = if IS_BRANCH { 7 } else { 13 };

    #[inline(always)]
    fn read(map: &Map<'t>, number: u64, _: u32) -> Option<Self> {
        let (bytes, count) = headed(map, number, if IS_BRANCH { BRANCH } else { LEAF })?;
        Some(Self {
            bytes,
            offsets: bytes.get(PAGE_HEADER..PAGE_HEADER + 2 * count)?.as_chunks().0,
        })
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.offsets.len()
    }

    #[inline(always)]
    fn key(&self, index: usize) -> Option<&'t [u8]> {
        self.node(index).map(|node| node.key)
    }

    #[inline(always)]
    fn prefetch(&self, index: usize) {
        if let Some(offset) = self.offsets.get(index) {
            prefetch(self.bytes, usize::from(u16::from_ne_bytes(*offset)) + NODE_HEADER);
        }
    }

    #[inline(always)]
    fn prefetch_around(&self, index: usize) {
        // A branch has two nodes to a line.
        let (count, step) = if IS_BRANCH { (5, 2) } else { (7, 1) };
        (0..count)
            .for_each(|near| self.prefetch((index + near * step).wrapping_sub(count / 2 * step)));
    }
}

impl Branch<'_> {
    #[inline(always)]
    pub fn child(&self, index: usize) -> Option<u64> {
        self.node(index).map(|node| u64::from(node.size) | u64::from(node.flags) << 32)
    }
}

/// What a leaf has for a key.
#[derive(Clone, Copy)]
pub(super) enum Value<'t> {
    Inline(&'t [u8]),
    Overflow(Overflow),
    /// The record of a named table.
    Table(&'t [u8]),
    SubPage(Fixed<'t>),
    SubTree(Tree),
}

impl Value<'_> {
    /// Where it goes on, unless all of it is in the leaf.
    pub fn first_page(&self) -> Option<u64> {
        match self {
            Self::Overflow(value) => Some(value.page),
            Self::SubTree(tree) => Some(tree.root),
            _ => None,
        }
    }
}

impl<'t> Leaf<'t> {
    #[inline(always)]
    pub fn pair(&self, index: usize) -> Option<(&'t [u8], Value<'t>)> {
        let Node { size, flags, key, rest } = self.node(index)?;
        let bytes = rest.get(..size as usize);
        let value = match flags {
            0 => Value::Inline(bytes?),
            BIG_VALUE => {
                Value::Overflow(Overflow { page: Native::read_u64(rest.get(..8)?), len: size })
            }
            TABLE => Value::Table(bytes?),
            DUPLICATES => Value::SubPage(Fixed::of_sub_page(bytes?)?),
            SUB_TREE => Value::SubTree(Tree::of(bytes?.try_into().ok()?)),
            _ => return None,
        };
        Some((key, value))
    }
}

/// A value on pages of its own.
#[derive(Clone, Copy)]
pub(super) struct Overflow {
    pub page: u64,
    len: u32,
}

impl Overflow {
    /// A pack's heads, which every search of it reads, fill about this many.
    const FIRST_LINES: usize = 6;

    #[inline]
    pub fn prefetch(&self, map: &Map<'_>) {
        if let Some(page) = map.span(self.page, 1) {
            (0..Self::FIRST_LINES).for_each(|line| prefetch(page, line * LINE));
        }
    }

    #[inline]
    pub fn pages<'t>(&self, map: &Map<'t>) -> Option<&'t [u8]> {
        let header = map.span(self.page, 1)?.first_chunk::<PAGE_HEADER>()?;
        let is_right =
            Native::read_u64(header) == self.page && Native::read_u16(&header[10..]) == OVERFLOW;
        map.span(self.page, Native::read_u32(&header[12..]).into()).filter(|_| is_right)
    }

    #[inline]
    pub fn bytes<'t>(&self, map: &Map<'t>) -> Option<&'t [u8]> {
        self.pages(map)?.get(PAGE_HEADER..PAGE_HEADER + self.len as usize)
    }
}

/// Duplicates of one width, end to end.
#[derive(Clone, Copy, Default)]
pub(super) struct Fixed<'t> {
    pub bytes: &'t [u8],
    width: u32,
    count: u32,
}

impl<'t> Fixed<'t> {
    #[inline(always)]
    pub fn single(bytes: &'t [u8]) -> Self {
        Self { bytes, width: bytes.len() as u32, count: 1 }
    }

    #[inline(always)]
    fn new(page: &'t [u8], count: usize, width: u32) -> Option<Self> {
        let bytes = page.get(PAGE_HEADER..PAGE_HEADER + count * width as usize)?;
        Some(Self { bytes, width, count: count as u32 })
    }

    #[inline(always)]
    fn of_sub_page(page: &'t [u8]) -> Option<Self> {
        // The search begins at both ends.
        prefetch(page, page.len().wrapping_sub(1));
        let header = page.first_chunk::<PAGE_HEADER>()?;
        let fixed = Self::new(page, count(header)?, Native::read_u16(&header[8..]).into());
        fixed.filter(|_| Native::read_u16(&header[10..]) & !DIRTY == SUB_PAGE)
    }
}

impl<'t> Keys<'t> for Fixed<'t> {
    const IS_DESCENDING: bool = false;
    const SCATTER: usize = 5;

    #[inline(always)]
    fn read(map: &Map<'t>, number: u64, width: u32) -> Option<Self> {
        let (page, count) = headed(map, number, FIXED_LEAF)?;
        Self::new(page, count, width)
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.count as usize
    }

    #[inline(always)]
    fn key(&self, index: usize) -> Option<&'t [u8]> {
        self.bytes.get(index * self.width as usize..)?.get(..self.width as usize)
    }

    #[inline(always)]
    fn prefetch(&self, index: usize) {
        prefetch(self.bytes, index * self.width as usize);
    }

    #[inline(always)]
    fn prefetch_around(&self, index: usize) {
        let middle = index * self.width as usize;
        for offset in [middle, middle + LINE, middle.saturating_sub(LINE)] {
            prefetch(self.bytes, offset);
        }
    }
}
