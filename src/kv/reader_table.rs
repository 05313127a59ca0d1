//! The table of read transactions in LMDB's lock file, through plain reads and writes.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use byteorder::{ByteOrder, NativeEndian as Native};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::byte_lock::ByteLocks;

/// The table's size, wherever blockseek was the first to open the lock file.
pub(super) const MAX_READERS: u32 = 4096;
/// Linux's process ids fit in these, and those of other systems in fewer.
pub(super) const PID_BITS: u32 = 22;

/// Where the header counts the slots that were ever used.
const USED_AT: u64 = 16;
/// The header's size depends on the system's mutexes.
const LONGEST_HEADER: u64 = 256;
/// A transaction id in 8 bytes, an owner in 4, then a thread id that LMDB only prints.
const SLOT: usize = 64;
/// The transaction id in a slot that is taken, but not in use.
const IDLE: u64 = u64::MAX;
/// In place of the thread id, in a slot that a writer holds for a guest.
const STAND_IN: &[u8; 12] = b"for a guest.";

/// A read transaction of any process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reader {
    /// As the process knows itself, which in a container is not as others know it.
    pub pid: u32,
    pub txn_id: u64,
}

/// The disk is full, so pages of the lock file have no place on it.
pub(super) struct NoRoom {
    /// The file is empty, so even its header has none.
    pub is_new: bool,
}

/// Gives the whole lock file its place on the disk. LMDB makes it sparse and maps it, so otherwise
/// the first reader to reach a new page on a full disk kills its process.
///
/// This process must not have the environment open, since closing the file drops its locks. Any
/// other failure is left for LMDB to meet, or does no harm.
pub(super) fn allocate(path: &Path) -> Result<(), NoRoom> {
    let Ok(file) = File::options().write(true).create(true).truncate(false).open(path) else {
        return Ok(());
    };
    let len = file.metadata().map_or(0, |metadata| metadata.len());
    // LMDB takes the table's capacity from the file's length, so that must stay as it is.
    #[cfg(target_os = "linux")]
    let (flags, wanted) = {
        let full = LONGEST_HEADER + u64::from(MAX_READERS) * SLOT as u64;
        (FallocateFlags::KEEP_SIZE, len.max(full))
    };
    #[cfg(not(target_os = "linux"))]
    let (flags, wanted) = (FallocateFlags::empty(), len);
    match fallocate(&file, flags, 0, wanted) {
        Err(Errno::NOSPC | Errno::DQUOT) => Err(NoRoom { is_new: len == 0 }),
        _ => Ok(()),
    }
}

pub(super) fn pid_in(number: u64) -> u32 {
    (number % (1 << PID_BITS)) as u32
}

struct Slot {
    offset: u64,
    txn_id: u64,
    /// A process id, with high bits that tell namesakes apart; zero in a free slot.
    owner: u32,
    is_stand_in: bool,
}

pub(super) struct ReaderTable<'f> {
    pub file: &'f File,
    pub capacity: u32,
}

impl ReaderTable<'_> {
    /// None in a file that is not set up yet, or has another capacity.
    fn taken_slots(&self) -> io::Result<Vec<Slot>> {
        let start = self.file.metadata()?.len().checked_sub(u64::from(self.capacity) * SLOT as u64);
        let Some(start @ 1..=LONGEST_HEADER) = start else { return Ok(Vec::new()) };
        let mut used = [0; 4];
        self.file.read_exact_at(&mut used, USED_AT)?;
        let mut slots = vec![0; u32::from_ne_bytes(used).min(self.capacity) as usize * SLOT];
        self.file.read_exact_at(&mut slots, start)?;
        let parse = |(slot, offset): (&[u8], u64)| Slot {
            offset,
            txn_id: Native::read_u64(slot),
            owner: Native::read_u32(&slot[8..]),
            is_stand_in: slot[12..].starts_with(STAND_IN),
        };
        let slots = slots.chunks(SLOT).zip((start..).step_by(SLOT)).map(parse);
        Ok(slots.filter(|slot| slot.owner != 0).collect())
    }

    /// The readers that are alive. `own` is this process, if it is among the owners.
    pub fn readers(&self, own: Option<u32>) -> io::Result<Vec<Reader>> {
        let mut readers = Vec::new();
        for Slot { txn_id, owner, is_stand_in, .. } in self.taken_slots()? {
            // Each process locks the byte at its own number.
            let byte = u64::from(owner);
            let holder = || ByteLocks::OF_PROCESS.first_held(self.file.as_fd(), byte..byte + 1);
            if txn_id != IDLE && !is_stand_in && (own == Some(owner) || holder()?.is_some()) {
                readers.push(Reader { pid: pid_in(byte), txn_id });
            }
        }
        Ok(readers)
    }

    /// Has the one slot that `owner` keeps idle hold the pages of `txn_id`.
    pub fn stand_in(&self, owner: u32, txn_id: u64) -> io::Result<()> {
        loop {
            let mut idle = self.taken_slots()?;
            idle.retain(|slot| slot.owner == owner && slot.txn_id == IDLE);
            match &idle[..] {
                [] => return Err(io::Error::other("a slot is missing from the lock file")),
                [slot] => {
                    let bytes = [&txn_id.to_ne_bytes()[..], &owner.to_ne_bytes(), STAND_IN];
                    return self.file.write_all_at(&bytes.concat(), slot.offset);
                }
                // Another thread's slot is idle for an instant as its snapshot begins or ends.
                _ => std::thread::yield_now(),
            }
        }
    }
}
