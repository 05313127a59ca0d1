//! Asking the processor for memory before it is needed.

/// Bytes that the processor loads together, at the least.
pub(crate) const LINE: usize = 64;

/// Starts loading the item at `offset` from `items`, on processors that can be asked to.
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
