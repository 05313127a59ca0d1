//! Advisory `fcntl` locks on single bytes of a file.
//!
//! The kernel releases these locks when their holder dies, so they can show that a process is still
//! alive. The offset of the byte carries the information, such as a process id, and may lie beyond
//! the end of the file. No call here waits for a lock.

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
    /// Traditional POSIX locks, which LMDB uses. They belong to the process, which loses all of
    /// them when it closes any descriptor of the file.
    pub const OF_PROCESS: Self = Self { set: libc::F_SETLK, get: libc::F_GETLK };
    /// Locks that belong to the open file, and so survive the closing of other descriptors. Systems
    /// without such locks use the traditional kind.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    pub const OF_DESCRIPTOR: Self = Self { set: libc::F_OFD_SETLK, get: libc::F_OFD_GETLK };
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    pub const OF_DESCRIPTOR: Self = Self::OF_PROCESS;

    /// Takes a shared lock on `byte`. The file only has to be open for reading.
    pub fn share(self, file: BorrowedFd<'_>, byte: u64) -> io::Result<()> {
        control(file, self.set, libc::F_RDLCK as _, byte..byte + 1).map(drop)
    }

    /// Takes an exclusive lock on `byte`. Returns `false` if someone else has a lock on it.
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

    /// The lowest offset in `bytes` on which someone else has a lock, if there is one.
    pub fn first_held(
        self,
        file: BorrowedFd<'_>,
        mut bytes: Range<u64>,
    ) -> io::Result<Option<u64>> {
        let mut first = None;
        // The kernel reports an arbitrary lock in the range, so keep asking about the part below
        // that lock until none is left.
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

/// Runs one `fcntl` lock command, and retries it if a signal interrupts it. For a query, the result
/// describes a conflicting lock, or has the type `F_UNLCK` if there is none.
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
