//! Settings that affect the whole process: signal handlers, and a limit on the allocator.
//!
//! A library must not impose these on the program that embeds it, so only the `blockseek` binary
//! applies them. They are in `kv` because they need `unsafe`.

use std::ffi::c_int;

const MESSAGE: &str = "error: a memory fault ended the command. The index may be damaged, or \
memory may have run out. No write was left half done. Run `blockseek verify` to check the index.\n";

/// If the process cannot afford this much address space, glibc is limited to a single heap.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
const AMPLE_SPACE: usize = 2 << 30;

extern "C" fn report_and_exit(_: c_int) {
    // SAFETY: both calls may be made in a signal handler, and the message is static.
    unsafe {
        libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
        libc::_exit(1)
    }
}

/// Makes a memory fault or an abort end the process with a message and status 1, and fits the
/// allocator to a limited address space.
#[doc(hidden)]
pub fn prepare_process() {
    exit_on_fault();
    // glibc reserves 64 MiB of address space for each thread's heap. Under a low `ulimit -v`, that
    // would leave none for the map and the sorter.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if super::affordable(AMPLE_SPACE) < AMPLE_SPACE {
        // SAFETY: it only sets a limit for heaps that are made later.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

/// Installs the handler of last resort, for when LMDB follows a damaged page or the disk fails
/// while a mapped page is read.
fn exit_on_fault() {
    for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGABRT] {
        // SAFETY: zeros are a valid `sigaction`, and the handler takes no lock and never returns.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = report_and_exit as extern "C" fn(c_int) as usize;
            action.sa_flags = libc::SA_ONSTACK;
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
    }
}
