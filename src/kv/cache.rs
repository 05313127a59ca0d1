//! Prefetching memory into the processor's cache.
//!
//! The page search and the sorter often know which bytes they will read shortly before they need
//! them. A prefetch is only a hint, and never changes a result. It is in `kv` because the
//! instruction needs `unsafe`.

/// The size of a cache line in bytes. Some processors have longer lines.
pub(crate) const LINE: usize = 64;

/// Starts loading `items[offset]` into the cache. An offset that is out of bounds is harmless. On
/// processors other than x86-64 and AArch64, this does nothing.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], offset: usize) {
    let _place = items.as_ptr().wrapping_add(offset);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing, and never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_place.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) _place, options(nostack, readonly, preserves_flags));
    }
}
