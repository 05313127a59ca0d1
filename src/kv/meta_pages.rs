//! Reads and checks the two meta pages at the start of the data file, with ordinary file reads.
//!
//! LMDB writes commits with even ids to page 0 and those with odd ids to page 1, and starts from
//! whichever page has the higher id. It checks little more than their magic number and version. So
//! `open` checks them here first, and refuses a foreign or damaged file before LMDB maps it.

use std::fs::File;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;

use byteorder::{ByteOrder, NativeEndian as Native};

use super::tree::RECORD_SIZE;

/// LMDB's `MDB_MAGIC`, with which each meta page begins after its header.
const MAGIC: u32 = 0xBEEF_C0DE;
/// The version of LMDB's file format, which is unrelated to the index's format version.
const DATA_VERSION: u32 = 1;
const PAGE_HEADER: u64 = 16;
/// The size of LMDB's `MDB_meta`, which follows the page header.
const META_SIZE: usize = 136;
/// The offset of the free list's record in `MDB_meta`. Its first field holds the page size.
const FREE_LIST_AT: usize = 24;
const LAST_PAGE_AT: usize = 120;
const TXN_ID_AT: usize = 128;
/// The page sizes that are accepted. Offsets within a page have 16 bits.
const PAGE_SIZES: RangeInclusive<u64> = 512..=1 << 16;
/// No address space is larger than this, so no valid file is either.
const MAX_FILE_BYTES: u64 = 1 << 56;
/// How many pages a commit may claim beyond the end of the file. A valid file can end before pages
/// that are free, but one transaction allocates no more than this many.
const MAX_UNWRITTEN_PAGES: u64 = 1 << 28;

/// What is wrong with the file, as a clause for an error message.
pub(super) type Flaw = &'static str;

/// The contents of one meta page, which describes one of the last two commits.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct MetaPage {
    page_size: u64,
    /// The number of the highest page that has been allocated.
    pub last_page: u64,
    /// The id of the transaction that wrote this meta page.
    id: u64,
    /// The tree record of the free list.
    pub free_list: [u8; RECORD_SIZE],
}

/// Reads the meta page that starts at `offset` in the file.
fn meta_page_at(file: &File, offset: u64) -> Result<MetaPage, Flaw> {
    let mut meta = [0; META_SIZE];
    file.read_exact_at(&mut meta, offset + PAGE_HEADER)
        .map_err(|_| "its data file is truncated or not LMDB's")?;
    let page_size = u64::from(Native::read_u32(&meta[FREE_LIST_AT..]));
    let is_ours = (Native::read_u32(&meta), Native::read_u32(&meta[4..])) == (MAGIC, DATA_VERSION)
        && PAGE_SIZES.contains(&page_size)
        && page_size.is_power_of_two();
    let (last_page, id) =
        (Native::read_u64(&meta[LAST_PAGE_AT..]), Native::read_u64(&meta[TXN_ID_AT..]));
    let free_list = std::array::from_fn(|place| meta[FREE_LIST_AT + place]);
    is_ours
        .then_some(MetaPage { page_size, last_page, id, free_list })
        .ok_or("its data file is not LMDB's")
}

/// Both meta pages, and the length of the file in bytes.
pub(super) struct MetaPages {
    commits: [MetaPage; 2],
    length: u64,
}

impl MetaPages {
    /// Fails if the file is not an LMDB data file. The result may still fail `check`.
    pub fn read(file: &File) -> Result<Self, Flaw> {
        let both = || -> Result<_, Flaw> {
            let first = meta_page_at(file, 0)?;
            Ok([first, meta_page_at(file, first.page_size)?])
        };
        let mut commits = both()?;
        // A writer may commit between the reads of the two pages, which makes them look
        // inconsistent. So read again until they pass the check, or until they stop changing.
        loop {
            let found = Self { commits, length: file.metadata().map_or(0, |it| it.len()) };
            if found.check().is_ok() || std::mem::replace(&mut commits, both()?) == commits {
                return Ok(found);
            }
        }
    }

    pub fn newest_id(&self) -> u64 {
        self.commits[0].id.max(self.commits[1].id)
    }

    /// The meta page with the lower transaction id.
    pub fn older(&self) -> MetaPage {
        self.commits[usize::from(self.commits[0].id > self.commits[1].id)]
    }

    /// Checks that the meta pages describe consecutive commits, and that the newer states a
    /// possible length. Without this, a damaged id could make LMDB take the older commit for the
    /// newer.
    pub fn check(&self) -> Result<(), Flaw> {
        let [even, odd] = self.commits;
        let newest = if odd.id > even.id { odd } else { even };
        // Both ids are zero in a file that has had no commit yet.
        let are_consecutive =
            even.id % 2 == 0 && (even.id.abs_diff(odd.id) == 1 || self.newest_id() == 0);
        if even.page_size != odd.page_size || !are_consecutive {
            return Err("the two first pages of its data file disagree");
        }
        let most = (self.length / newest.page_size + MAX_UNWRITTEN_PAGES)
            .min(MAX_FILE_BYTES / newest.page_size);
        match newest.last_page {
            1.. if newest.last_page < most => Ok(()),
            _ => Err("its data file states a length that it cannot have"),
        }
    }
}
