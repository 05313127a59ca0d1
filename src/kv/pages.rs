//! Reads LMDB's file with plain reads and bounds checks.
//!
//! LMDB trusts its pages: a short or scribbled file ends the process with a signal. This
//! module looks first, and also counts the pages that `mdb_stat` leaves out.

use std::fs::File;
use std::os::unix::fs::FileExt;

use byteorder::{ByteOrder, NativeEndian as Native};

const MAGIC: u32 = 0xBEEF_C0DE;
const DATA_VERSION: u32 = 1;
const PAGE_HEADER: usize = 16;
const NODE_HEADER: usize = 8;
const TREE_RECORD: usize = 48;
const MAX_DEPTH: u16 = 32;

const BRANCH: u16 = 0x01;
const LEAF: u16 = 0x02;
const OVERFLOW: u16 = 0x04;
const FIXED_LEAF: u16 = 0x20;
const BIG_VALUE: u16 = 0x01;
const SUB_TREE: u16 = 0x02;
const DUPLICATES: u16 = 0x04;

/// What is wrong with the file, in words.
pub(crate) type Flaw = String;

/// A B-tree's record.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tree {
    /// The width of a fixed-size duplicate; in the free list's record, the page size.
    pad: usize,
    depth: u16,
    /// Without the pages of duplicate sub-trees.
    pub pages: u64,
    root: u64,
}

impl Tree {
    pub(super) fn parse(record: &[u8]) -> Option<Self> {
        (record.len() == TREE_RECORD).then(|| Self {
            pad: Native::read_u32(record) as usize,
            depth: Native::read_u16(&record[6..]),
            pages: [8, 16, 24]
                .iter()
                .fold(0, |sum, at| Native::read_u64(&record[*at..]).saturating_add(sum)),
            root: Native::read_u64(&record[40..]),
        })
    }
}

/// A value in a leaf.
enum Value<'a> {
    Inline(&'a [u8]),
    Overflow { page: u64, len: usize },
    SubTree(Tree),
    SubPage,
}

/// The data file, as of its newest commit.
pub(crate) struct DataFile<'f> {
    file: &'f File,
    page_size: usize,
    pub txn_id: u64,
    free: Tree,
    main: Tree,
    /// Pages in use, free ones included.
    used: u64,
    /// Pages that the file really holds.
    present: u64,
}

impl<'f> DataFile<'f> {
    pub fn read(file: &'f File) -> Result<Self, Flaw> {
        let meta = |offset: u64| {
            let mut page = [0; PAGE_HEADER + 24 + 2 * TREE_RECORD + 16];
            file.read_exact_at(&mut page, offset)
                .map_err(|_| "its data file is truncated or not LMDB's")?;
            let meta = &page[PAGE_HEADER..];
            let trees = (Tree::parse(&meta[24..72]), Tree::parse(&meta[72..120]));
            match (Native::read_u32(meta), Native::read_u32(&meta[4..]), trees) {
                (MAGIC, DATA_VERSION, (Some(free), Some(main)))
                    if (512..=1 << 16).contains(&free.pad) && free.pad.is_power_of_two() =>
                {
                    Ok((Native::read_u64(&meta[128..]), Native::read_u64(&meta[120..]), free, main))
                }
                _ => Err("its data file is not LMDB's"),
            }
        };
        let first = meta(0)?;
        let page_size = first.2.pad;
        let (txn_id, last_page, free, main) =
            std::cmp::max_by_key(first, meta(page_size as u64)?, |meta| meta.0);
        if free.pad != page_size {
            return Err("its data file has two page sizes".into());
        }
        let present = file.metadata().map_err(|error| error.to_string())?.len() / page_size as u64;
        Ok(Self { file, page_size, txn_id, free, main, used: last_page.saturating_add(1), present })
    }

    pub fn used_bytes(&self) -> u64 {
        self.used.saturating_mul(self.page_size as u64)
    }

    /// Checks what opening reads: the length, and the list of tables.
    pub fn check_length_and_tables(&self) -> Result<(), Flaw> {
        // LMDB never writes a page that it allocates and frees in one transaction, so a sound
        // file may end early. Every page past its end is then on the free list.
        let missing = self.used.saturating_sub(self.present);
        if missing > 0 && self.free_pages_past_end().ok() != Some(missing) {
            let (has, needs) = (self.present * self.page_size as u64, self.used_bytes());
            return Err(format!("its data file is truncated: it has {has} of {needs} bytes"));
        }
        self.walk(self.main, &mut |_| Ok(()))
    }

    fn free_pages_past_end(&self) -> Result<u64, Flaw> {
        let mut count = 0;
        self.walk(self.free, &mut |value| {
            let list = match value {
                Value::Inline(list) => list.to_vec(),
                Value::Overflow { page, len } => {
                    self.bytes(page, PAGE_HEADER + len)?.split_off(PAGE_HEADER)
                }
                _ => return Err("the free list is damaged".into()),
            };
            let mut numbers = list.chunks_exact(8).map(Native::read_u64);
            let listed = numbers.next().unwrap_or(0) as usize;
            count += numbers.take(listed).filter(|page| *page >= self.present).count() as u64;
            Ok(())
        })?;
        Ok(count)
    }

    /// Checks that LMDB can follow every page of its free list.
    pub fn check_free_list(&self) -> Result<(), Flaw> {
        self.check(self.free)
    }

    /// Checks that LMDB can follow every page of `tree`.
    pub fn check(&self, tree: Tree) -> Result<(), Flaw> {
        self.walk(tree, &mut |value| match value {
            Value::SubTree(sub) => self.walk(sub, &mut |_| Ok(())),
            Value::Overflow { page, len } => {
                self.locate(page, PAGE_HEADER + len)?;
                self.page(page, OVERFLOW).map(drop)
            }
            Value::Inline(_) | Value::SubPage => Ok(()),
        })
    }

    /// The pages of `tree` and of its duplicate sub-trees.
    pub fn count_pages(&self, tree: Tree) -> Result<u64, Flaw> {
        let mut pages = tree.pages;
        self.walk(tree, &mut |value| {
            if let Value::SubTree(sub) = value {
                pages = pages.saturating_add(sub.pages);
            }
            Ok(())
        })?;
        Ok(pages)
    }

    fn locate(&self, page: u64, len: usize) -> Result<u64, Flaw> {
        if page < 2 || page.saturating_add(len.div_ceil(self.page_size) as u64) > self.present {
            return Err(format!("page {page} lies outside the data file"));
        }
        Ok(page * self.page_size as u64)
    }

    fn bytes(&self, page: u64, len: usize) -> Result<Vec<u8>, Flaw> {
        let offset = self.locate(page, len)?;
        let mut bytes = vec![0; len];
        self.file
            .read_exact_at(&mut bytes, offset)
            .map_err(|error| format!("page {page}: {error}"))?;
        Ok(bytes)
    }

    fn page(&self, number: u64, kind: u16) -> Result<Vec<u8>, Flaw> {
        let page = self.bytes(number, self.page_size)?;
        let flags = Native::read_u16(&page[10..]);
        if Native::read_u64(&page) != number || flags & (BRANCH | LEAF | OVERFLOW) != kind {
            return Err(format!("page {number} has a damaged header"));
        }
        Ok(page)
    }

    fn walk(
        &self,
        tree: Tree,
        visit: &mut dyn FnMut(Value<'_>) -> Result<(), Flaw>,
    ) -> Result<(), Flaw> {
        if tree.root == u64::MAX {
            return Ok(());
        }
        if !(1..=MAX_DEPTH).contains(&tree.depth) {
            return Err(format!("the tree at page {} has a damaged record", tree.root));
        }
        let mut pending = vec![(tree.root, tree.depth)];
        // Pages that point at each other would otherwise be walked without end.
        let mut allowance = self.present;
        while let Some((number, height)) = pending.pop() {
            let damaged = || format!("page {number} is damaged");
            allowance = allowance.checked_sub(1).ok_or_else(damaged)?;
            let page = self.page(number, if height > 1 { BRANCH } else { LEAF })?;
            let count =
                node_count(&page, tree.pad).filter(|count| *count > 0).ok_or_else(damaged)?;
            if Native::read_u16(&page[10..]) & FIXED_LEAF != 0 {
                continue;
            }
            for index in 0..count {
                let (number, flags, rest) = node(&page, index).ok_or_else(damaged)?;
                if height > 1 {
                    pending.push((number as u64 | u64::from(flags) << 32, height - 1));
                } else {
                    visit(leaf_value(number, flags, rest).ok_or_else(damaged)?)?;
                }
            }
        }
        Ok(())
    }
}

/// The number of nodes or fixed-size values in a page, if they fit it.
fn node_count(page: &[u8], fixed_width: usize) -> Option<usize> {
    let header = page.get(..PAGE_HEADER)?;
    let count = (Native::read_u16(&header[12..]) as usize).checked_sub(PAGE_HEADER)? / 2;
    let width = if Native::read_u16(&header[10..]) & FIXED_LEAF != 0 { fixed_width } else { 2 };
    (PAGE_HEADER + count * width <= page.len()).then_some(count)
}

/// A node's size or page number, its flags, and the bytes after its key.
fn node(page: &[u8], index: usize) -> Option<(usize, u16, &[u8])> {
    let start = Native::read_u16(&page[PAGE_HEADER + 2 * index..]) as usize;
    let (header, rest) = page.get(start..)?.split_at_checked(NODE_HEADER)?;
    let key_len = Native::read_u16(&header[6..]) as usize;
    Some((Native::read_u32(header) as usize, Native::read_u16(&header[4..]), rest.get(key_len..)?))
}

fn leaf_value(len: usize, flags: u16, rest: &[u8]) -> Option<Value<'_>> {
    if flags & BIG_VALUE != 0 {
        return Some(Value::Overflow { page: Native::read_u64(rest.get(..8)?), len });
    }
    let bytes = rest.get(..len)?;
    if flags & SUB_TREE != 0 {
        Tree::parse(bytes).map(Value::SubTree)
    } else if flags & DUPLICATES != 0 {
        let header = bytes.get(..PAGE_HEADER)?;
        let is_fixed = Native::read_u16(&header[10..]) & (LEAF | FIXED_LEAF) == LEAF | FIXED_LEAF;
        node_count(bytes, Native::read_u16(&header[8..]) as usize)
            .filter(|_| is_fixed)
            .map(|_| Value::SubPage)
    } else {
        Some(Value::Inline(bytes))
    }
}
