//! The pages of one snapshot, where LMDB has mapped them.

use std::ffi::{c_char, c_int, c_uint};
use std::marker::PhantomData;
use std::mem::offset_of;

use lmdb_master_sys as ffi;

use super::member::EnvHead;
use super::tree::{RECORD_SIZE, Tree};

/// The first two pages are LMDB's own, and change in place.
pub(super) const FIRST_PAGE: u64 = 2;

/// How `MDB_txn` begins, in the pinned release.
#[repr(C)]
struct TxnHead {
    _parent_and_child: [usize; 2],
    _children: c_uint,
    _child_lock: libc::pthread_mutex_t,
    next_page: u64,
    id: u64,
    env: *mut ffi::MDB_env,
    _freed_and_loose: [usize; 2],
    _loose_count: c_int,
    _spilled_reader_and_comparators: [usize; 3],
    /// The free list's record, then that of the list of tables.
    trees: *const [[u8; RECORD_SIZE]; 2],
}

/// How `MDB_env` goes on.
#[repr(C)]
struct EnvMap {
    _head: EnvHead,
    _path: *const c_char,
    map: *const u8,
    _lock_map: usize,
    metas: [usize; 2],
}

/// What a read transaction sees of the file.
#[derive(Clone, Copy)]
pub(super) struct View {
    start: *const u8,
    page_bits: u32,
    /// Pages in use, free ones included.
    pub used: u64,
    /// Those of them that the file really holds. Touching another raises a signal.
    pub present: u64,
    pub free: Tree,
    pub tables: Tree,
}

impl View {
    /// `None` unless this LMDB lays out its structures and its first pages as is expected.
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
        let headers = metas.map(|meta| meta.wrapping_sub(start.addr()));
        let own_trees = txn.addr()..txn.addr() + 1024;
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

/// Gives pages by number, and none that lies outside the file.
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

    /// `count` pages in a row.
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

    /// The bytes of `pages`, with neighbours in the file joined.
    fn spans(&self, mut pages: Vec<u64>) -> Vec<&'t [u8]> {
        pages.sort_unstable();
        let span = |run: &[u64]| self.span(run[0], (run[run.len() - 1] - run[0]).saturating_add(1));
        pages.chunk_by(|one, next| next - one <= 1).filter_map(span).collect()
    }

    /// Has the system start reading pages from disk.
    pub fn will_need(&self, pages: Vec<u64>) {
        request(&self.spans(pages));
    }

    /// The same for pages that are known not to be cached. Each request then costs about as much
    /// CPU time as a fast disk takes to serve it, so a second thread makes half of them.
    pub fn will_need_uncached(&self, pages: Vec<u64>) {
        const WORTH_A_THREAD: usize = 96;
        let spans = self.spans(pages);
        if spans.len() < WORTH_A_THREAD {
            return request(&spans);
        }
        let (first, second) = spans.split_at(spans.len() / 2);
        std::thread::scope(|scope| {
            // Without the thread, those pages are merely read later.
            let _ = std::thread::Builder::new().spawn_scoped(scope, || request(second));
            request(first);
        });
    }
}

/// `spans` are parts of a map.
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
