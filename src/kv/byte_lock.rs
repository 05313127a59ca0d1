//! Advisory locks on single bytes of a file. The kernel drops them when their holder dies.

use std::ffi::c_int;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

/// The `fcntl` commands for one kind of lock.
#[derive(Clone, Copy)]
pub(super) struct ByteLocks {
    set: c_int,
    get: c_int,
}

impl ByteLocks {
    /// LMDB's kind. A process loses them all when it closes any descriptor of the file.
    pub const OF_PROCESS: Self = Self { set: libc::F_SETLK, get: libc::F_GETLK };
    /// Those that last as long as their own descriptor, where the system has such.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    pub const OF_DESCRIPTOR: Self = Self { set: libc::F_OFD_SETLK, get: libc::F_OFD_GETLK };
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    pub const OF_DESCRIPTOR: Self = Self::OF_PROCESS;

    /// This needs no more than the right to read.
    pub fn share(self, file: BorrowedFd<'_>, byte: u64) -> io::Result<()> {
        control(file, self.set, libc::F_RDLCK as _, byte..byte + 1).map(drop)
    }

    /// Takes `byte` alone, unless another holds it.
    pub fn claim(self, file: BorrowedFd<'_>, byte: u64) -> io::Result<bool> {
        match control(file, self.set, libc::F_WRLCK as _, byte..byte + 1) {
            Err(held) if matches!(held.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                Ok(false)
            }
            outcome => outcome.map(|_| true),
        }
    }

    pub fn release(self, file: BorrowedFd<'_>, byte: u64) -> io::Result<()> {
        control(file, self.set, libc::F_UNLCK as _, byte..byte + 1).map(drop)
    }

    /// The first of `bytes` that another holds.
    pub fn first_held(
        self,
        file: BorrowedFd<'_>,
        mut bytes: Range<u64>,
    ) -> io::Result<Option<u64>> {
        let mut first = None;
        // The kernel names any one lock in the range, so look below it until there is none.
        while !bytes.is_empty() {
            let lock = control(file, self.get, libc::F_WRLCK as _, bytes.clone())?;
            if i64::from(lock.l_type) == i64::from(libc::F_UNLCK) {
                break;
            }
            bytes.end = (lock.l_start as u64).max(bytes.start);
            first = Some(bytes.end);
        }
        Ok(first)
    }
}

fn control(
    file: BorrowedFd<'_>,
    command: c_int,
    kind: libc::c_short,
    bytes: Range<u64>,
) -> io::Result<libc::flock> {
    // SAFETY: the struct holds only integers. Its fields differ between systems.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_whence) = (kind, libc::SEEK_SET as _);
    (lock.l_start, lock.l_len) = (bytes.start as _, (bytes.end - bytes.start) as _);
    // SAFETY: the descriptor is open, and each of these commands takes a pointer to a `flock`.
    while unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } == -1 {
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(lock)
}
