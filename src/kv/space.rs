//! Sizing the map and buffers to the address space, which `ulimit -v` may make small.

/// Sizes given to LMDB are multiples of this, and so of every page size.
const GRAIN: usize = 1 << 16;
/// Address space that a growing map leaves to the heap.
const HEAP_RESERVE: usize = 32 << 20;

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

/// `wanted`, halved until taking it leaves as much again.
pub(crate) fn affordable(mut wanted: usize) -> usize {
    while wanted > GRAIN && !has_room(wanted.saturating_mul(2)) {
        wanted /= 2;
    }
    wanted
}

/// Returns freed memory to the system. glibc otherwise keeps it in the heap that it came from,
/// where the threads that use other heaps cannot have it.
#[cfg(feature = "execute")]
pub(crate) fn release_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes the allocator's locks, and touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The map to open a file of `used` bytes with.
pub(super) fn initial_map(used: usize, reserve: usize) -> usize {
    affordable(reserve.max(used.saturating_mul(2))).max(used + GRAIN).next_multiple_of(GRAIN)
}

/// A map of at least `needed` bytes to replace one of `current`, if there is room for any.
pub(super) fn grown_map(current: usize, needed: usize) -> Option<usize> {
    let least = needed.saturating_sub(current).max(GRAIN);
    let extra = affordable(current.max(least)).max(least).next_multiple_of(GRAIN);
    has_room(extra + HEAP_RESERVE).then_some(current + extra)
}

/// Asks for huge pages under a large buffer that is read in no order, to spare the TLB.
pub(crate) fn prefer_huge_pages<T>(buffer: &Vec<T>) {
    let (bytes, size) = (buffer.as_ptr().cast::<u8>(), buffer.capacity() * size_of::<T>());
    let start = bytes.addr().next_multiple_of(GRAIN);
    let len = (bytes.addr() + size).saturating_sub(start) / GRAIN * GRAIN;
    if len >= 4 << 20 {
        #[cfg(target_os = "linux")]
        // SAFETY: the range lies within the buffer, and this advice changes none of its bytes.
        unsafe {
            libc::madvise(bytes.with_addr(start).cast_mut().cast(), len, libc::MADV_HUGEPAGE)
        };
    }
}
