//! Reads and writes the reader table in LMDB's lock file, with ordinary file I/O.
//!
//! The lock file is a header followed by an array of slots. Each slot in use names a process and
//! the transaction that it reads, and writers do not reuse the pages of those transactions. This
//! module lists the slots for `stat`, fills in the proxy slot that a writer holds for a read-only
//! reader, and reserves disk space for the file.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use byteorder::{ByteOrder, NativeEndian as Native};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::byte_lock::ByteLocks;

/// The number of slots in the table, provided that blockseek was the first to open the lock file.
pub(super) const MAX_READERS: u32 = 4096;
/// Linux's process ids fit in this many bits, and those of other systems in fewer.
pub(super) const PID_BITS: u32 = 22;

/// The offset of the header field that counts the slots that have ever been used.
const USED_AT: u64 = 16;
/// An upper limit on the size of the header, which depends on the size of the system's mutexes.
const MAX_HEADER: u64 = 256;
/// The size of a slot. It has a transaction id in 8 bytes, its owner in 4, and then a thread id
/// that LMDB uses only for printing.
const SLOT: usize = 64;
/// The transaction id in a slot that is taken, but not in use.
const IDLE: u64 = u64::MAX;
/// Marks a proxy slot. It is written over the thread id and the padding before it. Other processes
/// look for exactly these bytes.
const PROXY_TAG: &[u8; 12] = b"for a guest.";

/// A read transaction of any process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reader {
    /// The process id as the process itself sees it. In a container, that differs from the id on
    /// the host.
    pub pid: u32,
    pub txn_id: u64,
}

/// The disk is too full to reserve space for the whole lock file.
pub(super) struct NoRoom {
    /// Whether the file is empty, so that not even its header has space on the disk.
    pub is_new: bool,
}

/// Reserves disk space for the whole lock file, and creates the file if it is missing.
///
/// LMDB creates the file sparse and maps it. Without the reservation, the first reader to touch a
/// new page of it on a full disk would be killed by `SIGBUS`.
///
/// This process must not have the environment open, since closing the file releases its locks. Only
/// a full disk is reported. Any other failure is harmless, or LMDB will report it.
pub(super) fn allocate(path: &Path) -> Result<(), NoRoom> {
    let Ok(file) = File::options().write(true).create(true).truncate(false).open(path) else {
        return Ok(());
    };
    let len = file.metadata().map_or(0, |metadata| metadata.len());
    // LMDB derives the table's capacity from the file's length, so the length must not change.
    #[cfg(target_os = "linux")]
    let (flags, wanted) = {
        let full = MAX_HEADER + u64::from(MAX_READERS) * SLOT as u64;
        (FallocateFlags::KEEP_SIZE, len.max(full))
    };
    #[cfg(not(target_os = "linux"))]
    let (flags, wanted) = (FallocateFlags::empty(), len);
    match fallocate(&file, flags, 0, wanted) {
        Err(Errno::NOSPC | Errno::DQUOT) => Err(NoRoom { is_new: len == 0 }),
        _ => Ok(()),
    }
}

/// The process id in the low bits of a slot's owner, or of the offset of an announcement.
pub(super) fn pid_in(number: u64) -> u32 {
    (number % (1 << PID_BITS)) as u32
}

struct Slot {
    /// Where the slot is in the lock file.
    offset: u64,
    txn_id: u64,
    /// The owner's process id, with high bits that distinguish processes with the same id. It is
    /// zero in a free slot.
    owner: u32,
    is_proxy: bool,
}

pub(super) struct ReaderTable<'f> {
    pub file: &'f File,
    /// The number of slots that the file is expected to have.
    pub capacity: u32,
}

impl ReaderTable<'_> {
    /// The slots that have an owner. The list is empty if the file has not been initialised yet, or
    /// has another capacity.
    fn taken_slots(&self) -> io::Result<Vec<Slot>> {
        // The slots fill the end of the file, so the header is whatever comes before them.
        let start = self.file.metadata()?.len().checked_sub(u64::from(self.capacity) * SLOT as u64);
        let Some(start @ 1..=MAX_HEADER) = start else { return Ok(Vec::new()) };
        let mut used = [0; 4];
        self.file.read_exact_at(&mut used, USED_AT)?;
        let mut slots = vec![0; u32::from_ne_bytes(used).min(self.capacity) as usize * SLOT];
        self.file.read_exact_at(&mut slots, start)?;
        let parse = |(slot, offset): (&[u8], u64)| Slot {
            offset,
            txn_id: Native::read_u64(slot),
            owner: Native::read_u32(&slot[8..]),
            is_proxy: slot[12..].starts_with(PROXY_TAG),
        };
        let slots = slots.chunks(SLOT).zip((start..).step_by(SLOT)).map(parse);
        Ok(slots.filter(|slot| slot.owner != 0).collect())
    }

    /// The snapshots of live processes, without idle slots and proxy slots.
    ///
    /// `own` is this process's number, if it is registered. It has to be given, because a query
    /// does not report a process's own locks.
    pub fn readers(&self, own: Option<u32>) -> io::Result<Vec<Reader>> {
        let mut readers = Vec::new();
        for Slot { txn_id, owner, is_proxy, .. } in self.taken_slots()? {
            // A live process holds a lock on the byte whose offset is its number.
            let byte = u64::from(owner);
            let holder = || ByteLocks::OF_PROCESS.first_held(self.file.as_fd(), byte..byte + 1);
            if txn_id != IDLE && !is_proxy && (own == Some(owner) || holder()?.is_some()) {
                readers.push(Reader { pid: pid_in(byte), txn_id });
            }
        }
        Ok(readers)
    }

    /// Turns the one idle slot of `owner` into a proxy slot that protects the pages of `txn_id`.
    pub fn hold_proxy_slot(&self, owner: u32, txn_id: u64) -> io::Result<()> {
        loop {
            let mut idle = self.taken_slots()?;
            idle.retain(|slot| slot.owner == owner && slot.txn_id == IDLE);
            match &idle[..] {
                [] => return Err(io::Error::other("the reader slot reserved for it is missing")),
                [slot] => {
                    let bytes = [&txn_id.to_ne_bytes()[..], &owner.to_ne_bytes(), PROXY_TAG];
                    return self.file.write_all_at(&bytes.concat(), slot.offset);
                }
                // Another thread's slot is idle for an instant while its snapshot begins or ends.
                // Wait until only ours is left.
                _ => std::thread::yield_now(),
            }
        }
    }
}
