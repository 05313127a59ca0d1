//! Fits the memory map and large buffers into the available address space.
//!
//! An index reserves far more address space than it uses, which costs nothing until `ulimit -v`
//! sets a limit. The functions here find out how much is available by trying to map it. The module
//! also has the crate's other `unsafe` hints about memory.

/// Sizes given to LMDB are multiples of this, and therefore of every page size.
const ALIGNMENT: usize = 1 << 16;
/// Address space that a growing map leaves to the heap.
const HEAP_RESERVE: usize = 32 << 20;
/// Huge pages are requested for buffers of at least this size, which always contain a whole
/// aligned page of 2 MiB.
const HUGE_PAGES_FROM: usize = 4 << 20;

/// Whether `bytes` more of address space could be mapped right now.
fn has_room(bytes: usize) -> bool {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: a new inaccessible mapping at an address of the kernel's choice aliases nothing,
    // and exactly that mapping is removed again.
    unsafe {
        let probe = libc::mmap(std::ptr::null_mut(), bytes.max(1), libc::PROT_NONE, flags, -1, 0);
        probe != libc::MAP_FAILED && libc::munmap(probe, bytes.max(1)) == 0
    }
}

/// Halves `wanted` until twice that much address space is available, so that taking it leaves as
/// much again for everything else. It stops halving once it is down to `ALIGNMENT`.
pub(crate) fn affordable(mut wanted: usize) -> usize {
    while wanted > ALIGNMENT && !has_room(wanted.saturating_mul(2)) {
        wanted /= 2;
    }
    wanted
}

/// Returns freed memory to the system. glibc otherwise keeps it in the heap that it came from,
/// where threads that use other heaps cannot reuse it.
#[cfg(feature = "execute")]
pub(crate) fn release_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes the allocator's locks, and touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The size of the map for opening a file of `used` bytes: `reserve`, or twice the file if that is
/// more. It is reduced if address space is short, but always covers the file.
pub(super) fn initial_map(used: usize, reserve: usize) -> usize {
    affordable(reserve.max(used.saturating_mul(2)))
        .max(used + ALIGNMENT)
        .next_multiple_of(ALIGNMENT)
}

/// The size of a larger map to replace one of `current` bytes. It is at least `needed`, and at
/// least twice `current` if that is affordable. Returns `None` if there is no room to grow.
pub(super) fn grown_map(current: usize, needed: usize) -> Option<usize> {
    let least = needed.saturating_sub(current).max(ALIGNMENT);
    let extra = affordable(current.max(least)).max(least).next_multiple_of(ALIGNMENT);
    has_room(extra + HEAP_RESERVE).then_some(current + extra)
}

/// Asks Linux to back a large buffer with huge pages, which reduces TLB misses when the buffer is
/// read in random order. It covers the buffer's whole capacity.
pub(crate) fn prefer_huge_pages<T>(buffer: &Vec<T>) {
    let (bytes, size) = (buffer.as_ptr().cast::<u8>(), buffer.capacity() * size_of::<T>());
    let start = bytes.addr().next_multiple_of(ALIGNMENT);
    let len = (bytes.addr() + size).saturating_sub(start) / ALIGNMENT * ALIGNMENT;
    if len >= HUGE_PAGES_FROM {
        #[cfg(target_os = "linux")]
        // SAFETY: the range lies within the buffer, and this advice changes none of its bytes.
        unsafe {
            libc::madvise(bytes.with_addr(start).cast_mut().cast(), len, libc::MADV_HUGEPAGE)
        };
    }
}
