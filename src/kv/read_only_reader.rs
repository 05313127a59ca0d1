//! Protects the snapshots of readers that cannot write to LMDB's lock file.
//!
//! Such a *read-only reader* has no slot in the reader table, so LMDB's writers would reuse the
//! pages that it is reading. Instead, it announces each snapshot with a shared lock on one byte of
//! the data file, whose offset encodes the transaction id and the process id. Every write
//! transaction, once begun, looks for the oldest announcement and enters it in the reader table.
//! Neither side waits for the other.
//!
//! A reader announces a snapshot before it begins to read. A write that looked too early to see the
//! announcement builds on a commit no newer than the reader's, and LMDB does not reuse the pages of
//! that commit anyway.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::byte_lock::ByteLocks;
use super::reader_table::{PID_BITS, Reader, pid_in};
use crate::Result;
use crate::error::IoContext;

/// The highest transaction id that fits in an offset. A later snapshot is announced as this one,
/// which is safe, because announcing an older transaction only protects more pages.
const LAST_TXN: u64 = (i64::MAX as u64 >> PID_BITS) - 1;

/// The offset of the lock that announces one snapshot. It must be passed to
/// `Announcements::retract` when the snapshot ends.
pub(super) struct Announced(u64);

/// The announcements on one data file: it makes this process's own, and finds those of others.
pub(super) struct Announcements {
    file: File,
    /// For each locked byte, how many of this process's snapshots share the lock.
    own: Mutex<BTreeMap<u64, usize>>,
}

/// Decodes the offset of a lock.
fn reader_at(byte: u64) -> Reader {
    Reader { pid: pid_in(byte), txn_id: byte >> PID_BITS }
}

impl Announcements {
    pub fn on(file: File) -> Self {
        Self { file, own: Mutex::default() }
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<u64, usize>> {
        self.own.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps the pages of `txn_id`, and of every later transaction, from being reused.
    pub fn announce(&self, txn_id: u64) -> Result<Announced> {
        let byte = txn_id.min(LAST_TXN) << PID_BITS | u64::from(pid_in(std::process::id().into()));
        let mut own = self.lock();
        if !own.contains_key(&byte) {
            ByteLocks::OF_DESCRIPTOR
                .share(self.file.as_fd(), byte)
                .context("locking the index's data file, to protect this reader from writers")?;
        }
        *own.entry(byte).or_default() += 1;
        Ok(Announced(byte))
    }

    /// Withdraws an announcement. The lock is released with the last snapshot that shares it.
    pub fn retract(&self, Announced(byte): Announced) {
        let mut own = self.lock();
        match own.get_mut(&byte) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                own.remove(&byte);
                // If this fails, the lock only keeps pages from reuse until the index is closed.
                let _ = ByteLocks::OF_DESCRIPTOR.release(self.file.as_fd(), byte);
            }
        }
    }

    /// One entry for each snapshot that this process has announced.
    pub fn own(&self) -> Vec<Reader> {
        let own = self.lock();
        own.iter().flat_map(|(byte, count)| std::iter::repeat_n(reader_at(*byte), *count)).collect()
    }

    /// The oldest snapshot that another process has announced.
    pub fn oldest_other(&self) -> Result<Option<Reader>> {
        match ByteLocks::OF_DESCRIPTOR.first_held(self.file.as_fd(), 0..i64::MAX as u64) {
            // On a system without these locks, nobody can have announced a snapshot.
            Err(unknown) if unknown.raw_os_error() == Some(libc::EINVAL) => Ok(None),
            first => Ok(first.context("looking for the index's readers")?.map(reader_at)),
        }
    }
}
