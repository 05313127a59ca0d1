//! Gives a snapshot direct access to its pages in LMDB's memory map.
//!
//! LMDB's API reveals neither where the map is nor where a transaction's trees begin. So this
//! module reads both from LMDB's private structures, whose first fields it mirrors for the pinned
//! release. `TxnView::of` compares those fields with values that are known by other means, and
//! gives up if any differs. `Map` then hands out pages as bounds-checked slices, which lets `tree`
//! do without `unsafe`.

use std::ffi::{c_char, c_int, c_uint};
use std::marker::PhantomData;
use std::mem::offset_of;

use lmdb_master_sys as ffi;

use super::lock_file::EnvHead;
use super::tree::{RECORD_SIZE, Tree};

/// The first page that a tree can use. Pages 0 and 1 are the meta pages, which are overwritten in
/// place and so must never be borrowed.
pub(super) const FIRST_PAGE: u64 = 2;
/// LMDB allocates a transaction's tree records directly after its `MDB_txn`, which is smaller than
/// this many bytes.
const MAX_TREES_OFFSET: usize = 1024;

/// The first fields of LMDB's `MDB_txn`, in the pinned release.
#[repr(C)]
struct TxnHead {
    _parent_and_child: [usize; 2],
    _children: c_uint,
    _child_lock: libc::pthread_mutex_t,
    /// The first page number that has not been allocated.
    next_page: u64,
    id: u64,
    env: *mut ffi::MDB_env,
    _freed_and_loose: [usize; 2],
    _loose_count: c_int,
    _spilled_reader_and_comparators: [usize; 3],
    /// Points to the tree records of the free list and of the list of tables, in that order.
    trees: *const [[u8; RECORD_SIZE]; 2],
}

/// The first fields of LMDB's `MDB_env`, as far as the pointers into the map.
#[repr(C)]
struct EnvMap {
    _head: EnvHead,
    _path: *const c_char,
    map: *const u8,
    _lock_map: usize,
    /// The addresses of the contents of the two meta pages.
    metas: [usize; 2],
}

/// Where a read transaction's pages are, how many there are, and the two trees that lead to all the
/// others.
#[derive(Clone, Copy)]
pub(super) struct TxnView {
    /// The address of page 0.
    start: *const u8,
    /// The base-2 logarithm of the page size.
    page_bits: u32,
    /// The number of allocated pages, including free ones.
    pub used: u64,
    /// How many of those lie within the file. Reading a page beyond its end raises `SIGBUS`.
    pub present: u64,
    /// The free list, which records the pages that await reuse.
    pub free: Tree,
    /// The list of tables, which maps each table's name to its tree record.
    pub tables: Tree,
}

impl TxnView {
    /// Returns `None` unless LMDB's structures and meta pages are laid out as expected. `present`
    /// is left at 0, for the caller to set.
    ///
    /// # Safety
    /// `txn` must be a live read transaction of `env`, whose pages have `page_size` bytes.
    pub unsafe fn of(
        env: *mut ffi::MDB_env,
        txn: *mut ffi::MDB_txn,
        page_size: usize,
    ) -> Option<Self> {
        // SAFETY: both structures are larger than these heads, and any bits are valid for the
        // fields. Those read stay as they are while a transaction is open.
        let (head, start, metas, id) = unsafe {
            let field = |offset| env.byte_add(offset);
            let start = field(offset_of!(EnvMap, map)).cast::<*const u8>().read();
            let metas = field(offset_of!(EnvMap, metas)).cast::<[usize; 2]>().read();
            (txn.cast::<TxnHead>().read(), start, metas, ffi::mdb_txn_id(txn) as u64)
        };
        // If the layout is right, the transaction's id and environment match, its tree records lie
        // in its own allocation, and the meta pointers lead just past the headers of pages 0 and 1.
        let headers = metas.map(|meta| meta.wrapping_sub(start.addr()));
        let own_trees = txn.addr()..txn.addr() + MAX_TREES_OFFSET;
        let is_known = (head.id, head.env) == (id, env)
            && own_trees.contains(&head.trees.addr())
            && page_size.is_power_of_two()
            && headers == [super::tree::PAGE_HEADER, page_size + super::tree::PAGE_HEADER];
        // SAFETY: with the fields around it as expected, this is the transaction's own array.
        let [free, tables] =
            is_known.then(|| unsafe { head.trees.read() })?.map(|it| Tree::of(&it));
        let page_bits = page_size.ilog2();
        Some(Self { start, page_bits, used: head.next_page, present: 0, free, tables })
    }

    /// # Safety
    /// The transaction must stay open for `'t`, and the file must have `present` pages.
    #[inline]
    pub unsafe fn map<'t>(&self) -> Map<'t> {
        Map { start: self.start, page_bits: self.page_bits, pages: self.present, txn: PhantomData }
    }
}

/// The pages of a snapshot, by number. It never returns a meta page, or a page outside the file.
#[derive(Clone, Copy)]
pub(super) struct Map<'t> {
    start: *const u8,
    page_bits: u32,
    pages: u64,
    txn: PhantomData<&'t [u8]>,
}

impl<'t> Map<'t> {
    #[inline]
    pub fn page_size(&self) -> usize {
        1 << self.page_bits
    }

    /// The bytes of `count` consecutive pages, or `None` if any of them is out of range.
    #[inline]
    pub fn span(&self, first: u64, count: u64) -> Option<&'t [u8]> {
        if first < FIRST_PAGE || first.saturating_add(count) > self.pages {
            return None;
        }
        let (offset, len) = (first << self.page_bits, count << self.page_bits);
        // SAFETY: the pages are mapped and in the file for `'t`. No writer changes those that the
        // snapshot's trees reach. A damaged number may name one that is being rewritten, but its
        // bytes are then only data to code that checks every offset.
        Some(unsafe { std::slice::from_raw_parts(self.start.add(offset as usize), len as usize) })
    }

    /// The bytes of `pages`, in file order, with adjacent pages joined into one slice.
    fn spans(&self, mut pages: Vec<u64>) -> Vec<&'t [u8]> {
        pages.sort_unstable();
        let span = |run: &[u64]| self.span(run[0], (run[run.len() - 1] - run[0]).saturating_add(1));
        pages.chunk_by(|one, next| next - one <= 1).filter_map(span).collect()
    }

    /// Asks the operating system to start reading `pages` from disk, without waiting for them.
    pub fn will_need(&self, pages: Vec<u64>) {
        request(&self.spans(pages));
    }

    /// Like `will_need`, for pages that are known not to be cached. Each request then costs about
    /// as much CPU time as a fast disk takes to serve it, so a second thread makes half of them.
    pub fn will_need_uncached(&self, pages: Vec<u64>) {
        /// With fewer requests than this, the time saved is not worth starting a thread.
        const WORTH_A_THREAD: usize = 96;
        let spans = self.spans(pages);
        if spans.len() < WORTH_A_THREAD {
            return request(&spans);
        }
        let (first, second) = spans.split_at(spans.len() / 2);
        std::thread::scope(|scope| {
            // If the thread cannot start, its pages are simply read when they are needed.
            let _ = std::thread::Builder::new().spawn_scoped(scope, || request(second));
            request(first);
        });
    }
}

/// Calls `madvise(MADV_WILLNEED)` on each of `spans`, which must be parts of a map.
fn request(spans: &[&[u8]]) {
    for bytes in spans {
        // SAFETY: the range, widened to the system's pages, is mapped, and advice changes no byte.
        unsafe {
            let lead = bytes.as_ptr().addr() % libc::sysconf(libc::_SC_PAGESIZE).max(1) as usize;
            let start = bytes.as_ptr().wrapping_sub(lead).cast_mut();
            libc::madvise(start.cast(), lead + bytes.len(), libc::MADV_WILLNEED);
        }
    }
}
