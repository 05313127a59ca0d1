//! Readers that cannot write to LMDB's lock file.
//!
//! Such a *guest* announces each snapshot with a shared lock on one byte of the data file, whose
//! offset spells the transaction and the process. Every write transaction, once begun, looks for
//! the oldest announcement and enters it in the reader table. Neither waits for the other.
//!
//! A guest announces before it begins to read. A write that looked too early to see that builds
//! on a commit no newer than the guest's, and LMDB spares the pages of that commit anyway.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::byte_lock::ByteLocks;
use super::reader_table::{PID_BITS, Reader, pid_in};
use crate::Result;
use crate::error::IoContext;

/// The last transaction that an offset can spell. Announcing an older one than is read is safe.
const LAST_TXN: u64 = (i64::MAX as u64 >> PID_BITS) - 1;

/// A snapshot that was announced, and must be retracted.
pub(super) struct Announced(u64);

/// What guests have announced on one data file.
pub(super) struct Announcements {
    file: File,
    /// How many of this process's snapshots rest on each byte.
    own: Mutex<BTreeMap<u64, usize>>,
}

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
                .context("locking the index's data file, to keep writers off what is read")?;
        }
        *own.entry(byte).or_default() += 1;
        Ok(Announced(byte))
    }

    pub fn retract(&self, Announced(byte): Announced) {
        let mut own = self.lock();
        match own.get_mut(&byte) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                own.remove(&byte);
                // A lock that stays only keeps pages from reuse, until the index is closed.
                let _ = ByteLocks::OF_DESCRIPTOR.release(self.file.as_fd(), byte);
            }
        }
    }

    /// One for each snapshot of this process.
    pub fn own(&self) -> Vec<Reader> {
        let own = self.lock();
        own.iter().flat_map(|(byte, count)| std::iter::repeat_n(reader_at(*byte), *count)).collect()
    }

    /// The oldest of another process.
    pub fn oldest_other(&self) -> Result<Option<Reader>> {
        match ByteLocks::OF_DESCRIPTOR.first_held(self.file.as_fd(), 0..i64::MAX as u64) {
            // A system without these locks has no guests.
            Err(unknown) if unknown.raw_os_error() == Some(libc::EINVAL) => Ok(None),
            first => Ok(first.context("looking for the index's readers")?.map(reader_at)),
        }
    }
}
