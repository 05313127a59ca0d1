//! Decodes LMDB's tree records, pages and nodes. The rest of `tree` reads pages through these
//! types.
//!
//! Nothing here trusts the file: every accessor checks its offsets, and returns `None` for bytes
//! that do not fit the layout. Numbers are in native byte order, and the sizes below are in bytes.
//!
//! ```text
//! page header   number: 8 | sub-page's value width: 2 | flags: 2 | lower: 2 | upper: 2
//! branch, leaf  header | 2-byte offsets of the nodes, in key order | free space | nodes
//! node          size: 4 | flags: 2 | key length: 2 | key | value
//! fixed leaf    header | values of one width, end to end
//! overflow      header, with a 4-byte page count in place of lower and upper | value
//! ```
//!
//! The free space of a page runs from `lower` to `upper`. Offsets are added upwards from the
//! header, and nodes downwards from the end of the page.

use byteorder::{ByteOrder, NativeEndian as Native};

use crate::kv::map::Map;
use crate::kv::{LINE, prefetch};

pub(in crate::kv) const PAGE_HEADER: usize = 16;
/// The size of LMDB's `MDB_db`, the record that describes one tree.
pub(in crate::kv) const RECORD_SIZE: usize = 48;
const NODE_HEADER: usize = 8;
/// The depth of the deepest tree that LMDB's own cursor can descend.
pub(super) const MAX_DEPTH: usize = 32;
/// How many cache lines at the start of a page are prefetched for its header and node offsets.
pub(super) const HEADER_LINES: usize = 4;

// The offsets of the fields in a page's header.
const WIDTH_AT: usize = 8;
const FLAGS_AT: usize = 10;
const LOWER_AT: usize = 12;
const UPPER_AT: usize = 14;
const PAGE_COUNT_AT: usize = 12;

// The flags of a page. In LMDB's source, 0x20 is `P_LEAF2` and 0x40 is `P_SUBP`.
const BRANCH: u16 = 0x01;
const LEAF: u16 = 0x02;
const OVERFLOW: u16 = 0x04;
const DIRTY: u16 = 0x10;
const FIXED_LEAF: u16 = 0x20 | LEAF;
const SUB_PAGE: u16 = 0x40 | FIXED_LEAF;

// The flags of a node in a leaf: `F_BIGDATA`, `F_SUBDATA` and `F_DUPDATA` in LMDB's source.
const BIG_VALUE: u16 = 0x01;
const TABLE: u16 = 0x02;
const DUPLICATES: u16 = 0x04;
const SUB_TREE: u16 = DUPLICATES | TABLE;

/// The decoded record of a B+tree: a table, a sub-tree of duplicates, the list of tables or the
/// free list.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::kv) struct Tree {
    /// In a sub-tree's record, the width of each duplicate. In the free list's, the page size.
    pub pad: u32,
    pub flags: u16,
    /// The height of the root, or 0 for an empty tree.
    pub depth: u16,
    /// The number of branch, leaf and overflow pages, without the pages of sub-trees.
    pub pages: u64,
    /// The number of values, counting each duplicate.
    pub entries: u64,
    /// The page number of the root, or `u64::MAX` for an empty tree.
    pub root: u64,
}

impl Tree {
    #[inline]
    pub fn of(record: &[u8; RECORD_SIZE]) -> Self {
        // The three numbers from offset 8 on count the branch, leaf and overflow pages.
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

/// The sorted keys of a page. It lets one search serve branches, leaves and pages of duplicates.
pub(super) trait PageKeys<'t>: Copy + Default {
    /// The index of the first key that a search may compare. It is 1 in a branch, which stores no
    /// key for its first child.
    const FIRST: usize = 0;
    /// Whether the keys of a page that was filled in key order lie from its end towards its start,
    /// as nodes do.
    const IS_DESCENDING: bool;
    /// How many cache lines to prefetch around the estimated position of a key, before the page's
    /// header has been read. More lines cover a worse estimate, but cost more memory traffic.
    const PREFETCH_LINES: usize;

    /// Opens page `number`, or returns `None` if it is not a valid page of this kind. `width` is
    /// the size of each key, and matters only for a page of fixed-size duplicates.
    fn read(map: &Map<'t>, number: u64, width: u32) -> Option<Self>;
    fn len(&self) -> usize;
    /// Returns `None` if `index` is past the last key, or if the key does not fit in the page.
    fn key(&self, index: usize) -> Option<&'t [u8]>;
    /// Starts loading the key at `index` into the processor's cache.
    fn prefetch(&self, index: usize);
    /// Starts loading the key at `index` and its neighbours, so that their cache misses overlap.
    fn prefetch_around(&self, index: usize);
}

/// Returns the bytes of a page and its number of keys, if its header has the expected page number
/// and exactly these flags.
#[inline(always)]
fn page_with_flags<'t>(map: &Map<'t>, number: u64, flags: u16) -> Option<(&'t [u8], usize)> {
    let bytes = map.span(number, 1)?;
    let header = bytes.first_chunk::<PAGE_HEADER>()?;
    let is_right =
        Native::read_u64(header) == number && Native::read_u16(&header[FLAGS_AT..]) == flags;
    is_right.then_some((bytes, count(header)?))
}

/// The number of keys that a page header states. LMDB advances `lower` by two bytes for each key,
/// even in a fixed leaf, which has no offsets. A page without keys is invalid and gives `None`.
#[inline(always)]
fn count(header: &[u8; PAGE_HEADER]) -> Option<usize> {
    let count = usize::from(Native::read_u16(&header[LOWER_AT..])).checked_sub(PAGE_HEADER)? / 2;
    (count > 0).then_some(count)
}

/// A branch or leaf page, which holds one node for each key.
#[derive(Clone, Copy, Default)]
pub(super) struct Nodes<'t, const IS_BRANCH: bool> {
    bytes: &'t [u8],
    /// Where each node starts in `bytes`, in key order.
    offsets: &'t [[u8; 2]],
}

pub(super) type Branch<'t> = Nodes<'t, true>;
pub(super) type Leaf<'t> = Nodes<'t, false>;

struct Node<'t> {
    /// In a leaf, the size of the value. In a branch, the low 32 bits of the child's page number,
    /// whose high bits are in `flags`.
    size: u32,
    flags: u16,
    key: &'t [u8],
    /// Everything from the end of the key to the end of the page. In a leaf, it begins with the
    /// value.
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

    /// Whether every node is aligned and lies beyond the page's free space, which a write would
    /// fill.
    pub fn has_sound_offsets(&self) -> bool {
        let [lower, upper] = [LOWER_AT, UPPER_AT].map(|at| Native::read_u16(&self.bytes[at..]));
        let mut offsets = self.offsets.iter().map(|offset| u16::from_ne_bytes(*offset));
        lower % 2 == 0 && lower <= upper && offsets.all(|offset| offset >= upper && offset % 2 == 0)
    }
}

impl<'t, const IS_BRANCH: bool> PageKeys<'t> for Nodes<'t, IS_BRANCH> {
    const FIRST: usize = IS_BRANCH as usize;
    const IS_DESCENDING: bool = true;
    const PREFETCH_LINES: usize = if IS_BRANCH { 7 } else { 13 };

    #[inline(always)]
    fn read(map: &Map<'t>, number: u64, _: u32) -> Option<Self> {
        let (bytes, count) = page_with_flags(map, number, if IS_BRANCH { BRANCH } else { LEAF })?;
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
        // About two nodes of a branch fit in a cache line, so every second one is enough there.
        let (count, step) = if IS_BRANCH { (5, 2) } else { (7, 1) };
        (0..count)
            .for_each(|near| self.prefetch((index + near * step).wrapping_sub(count / 2 * step)));
    }
}

impl Branch<'_> {
    /// The page number of the child at `index`.
    #[inline(always)]
    pub fn child(&self, index: usize) -> Option<u64> {
        self.node(index).map(|node| u64::from(node.size) | u64::from(node.flags) << 32)
    }
}

/// What a leaf stores for one key.
#[derive(Clone, Copy)]
pub(super) enum Value<'t> {
    /// A value that lies in the leaf itself. In a table with duplicates, it is the key's only one.
    Inline(&'t [u8]),
    Overflow(Overflow),
    /// The record of a named table, in the list of tables.
    Table(&'t [u8]),
    /// Duplicates that are few enough to lie in the leaf.
    SubPage(FixedPage<'t>),
    /// Duplicates in a tree of their own.
    SubTree(Tree),
}

impl Value<'_> {
    /// The page to read next for this value, or `None` if all of it is in the leaf.
    pub fn first_page(&self) -> Option<u64> {
        match self {
            Self::Overflow(value) => Some(value.page),
            Self::SubTree(tree) => Some(tree.root),
            _ => None,
        }
    }
}

impl<'t> Leaf<'t> {
    /// The key and value at `index`, or `None` if there is no such node or it is malformed.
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
            DUPLICATES => Value::SubPage(FixedPage::of_sub_page(bytes?)?),
            SUB_TREE => Value::SubTree(Tree::of(bytes?.try_into().ok()?)),
            _ => return None,
        };
        Some((key, value))
    }
}

/// A value that is too large for a leaf, and lies on consecutive pages of its own.
#[derive(Clone, Copy)]
pub(super) struct Overflow {
    pub page: u64,
    len: u32,
}

impl Overflow {
    /// How many cache lines of the value to prefetch. Most such values are packs, and the record
    /// heads at the start of a pack, which every search of it reads, fill about this many.
    const FIRST_LINES: usize = 6;

    #[inline]
    pub fn prefetch(&self, map: &Map<'_>) {
        if let Some(page) = map.span(self.page, 1) {
            (0..Self::FIRST_LINES).for_each(|line| prefetch(page, line * LINE));
        }
    }

    /// All the pages of the value, including the header, or `None` if that header is not valid.
    #[inline]
    pub fn pages<'t>(&self, map: &Map<'t>) -> Option<&'t [u8]> {
        let header = map.span(self.page, 1)?.first_chunk::<PAGE_HEADER>()?;
        let is_right = Native::read_u64(header) == self.page
            && Native::read_u16(&header[FLAGS_AT..]) == OVERFLOW;
        map.span(self.page, Native::read_u32(&header[PAGE_COUNT_AT..]).into()).filter(|_| is_right)
    }

    #[inline]
    pub fn bytes<'t>(&self, map: &Map<'t>) -> Option<&'t [u8]> {
        self.pages(map)?.get(PAGE_HEADER..PAGE_HEADER + self.len as usize)
    }
}

/// Duplicates of one width, stored end to end: a sub-page, a leaf of a sub-tree, or a single value.
/// They are the keys that a search of this page compares.
#[derive(Clone, Copy, Default)]
pub(super) struct FixedPage<'t> {
    pub bytes: &'t [u8],
    width: u32,
    count: u32,
}

impl<'t> FixedPage<'t> {
    /// Presents a key's only value as a page with one duplicate.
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
        // A sub-page has no bounds, so a search begins by reading its first and last values.
        prefetch(page, page.len().wrapping_sub(1));
        let header = page.first_chunk::<PAGE_HEADER>()?;
        let fixed = Self::new(page, count(header)?, Native::read_u16(&header[WIDTH_AT..]).into());
        fixed.filter(|_| Native::read_u16(&header[FLAGS_AT..]) & !DIRTY == SUB_PAGE)
    }
}

impl<'t> PageKeys<'t> for FixedPage<'t> {
    const IS_DESCENDING: bool = false;
    const PREFETCH_LINES: usize = 5;

    #[inline(always)]
    fn read(map: &Map<'t>, number: u64, width: u32) -> Option<Self> {
        let (page, count) = page_with_flags(map, number, FIXED_LEAF)?;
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
