//! A process's place in LMDB's lock file.
//!
//! LMDB knows a process by its id: it locks the byte at that offset as a sign of life, and signs
//! its reader slots with it. Containers share ids, so a process whose id is taken goes by another
//! number. LMDB has no call for that, so this module sets its private fields.

use std::ffi::{c_int, c_uint};
use std::fs::File;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, FromRawFd};
use std::ptr;

use lmdb_master_sys as ffi;

use super::byte_lock::ByteLocks;
use super::reader_table::{PID_BITS, Reader, ReaderTable};
use super::{MAX_TABLES, check};
use crate::error::IoContext;
use crate::{Error, Result};

/// How `MDB_env` begins, in the pinned release.
#[repr(C)]
pub(super) struct EnvHead {
    _data_file: c_int,
    lock_file: c_int,
    _meta_file_flags_and_page_sizes: [c_uint; 4],
    max_readers: c_uint,
    /// Closing frees those of so many slots that bear the real process id.
    slots_to_sweep: c_int,
    _open_tables: c_uint,
    /// With LMDB's own two.
    max_tables: c_uint,
    pid: u32,
}

/// It must be dropped after the last transaction, and before its environment is closed.
pub(super) struct Member {
    env: *mut ffi::MDB_env,
    /// LMDB's descriptor. Closing it, or any other of that file, would drop our locks.
    lock_file: ManuallyDrop<File>,
    capacity: u32,
    number: u32,
}

impl Member {
    /// `None` if LMDB has no lock file open: on a read-only mount it silently goes without.
    ///
    /// # Safety
    /// `env` must be open, have had no transaction, be used by no other thread during the call,
    /// and outlive the result.
    pub unsafe fn join(env: *mut ffi::MDB_env) -> Result<Option<Self>> {
        let (head, pid) = (env.cast::<EnvHead>(), std::process::id());
        // SAFETY: `MDB_env` is larger than its head, and any bits are valid integers.
        let found = unsafe { head.read() };
        if (found.pid, found.max_tables) != (pid, MAX_TABLES as u32 + 2) {
            return Err(Error::invalid("this program is linked with an LMDB other than its own"));
        }
        if found.lock_file < 0 {
            return Ok(None);
        }
        // SAFETY: the descriptor is open for as long as `env` is, and is never closed here.
        let lock_file = ManuallyDrop::new(unsafe { File::from_raw_fd(found.lock_file) });
        let number = claim_number(&lock_file, pid)?;
        // SAFETY: as for the read, and nothing else uses `env`.
        unsafe { (*head).pid = 0 };
        let member = Self { env, lock_file, capacity: found.max_readers, number };
        // The check passes over the slots with our number, unless we have none. A dead namesake's
        // would then pin their pages for as long as we live.
        member.clear_dead_readers()?;
        // SAFETY: as above.
        unsafe { (*head).pid = number };
        Ok(Some(member))
    }

    fn table(&self) -> ReaderTable<'_> {
        ReaderTable { file: &self.lock_file, capacity: self.capacity }
    }

    pub fn readers(&self) -> std::io::Result<Vec<Reader>> {
        self.table().readers(Some(self.number))
    }

    /// Frees the reader slots of dead processes, which would pin old pages for ever.
    pub fn clear_dead_readers(&self) -> Result<usize> {
        let mut cleared = 0;
        // SAFETY: the environment is open; this touches only the lock file.
        check(unsafe { ffi::mdb_reader_check(self.env, &mut cleared) })?;
        Ok(cleared as usize)
    }

    /// Takes a reader slot for a guest that reads `txn_id`. Only for the holder of the write
    /// transaction, which keeps the map in place, and leaves no other caller.
    pub fn stand_in(&self, txn_id: u64) -> Result<StandIn<'_>> {
        let mut txn = ptr::null_mut();
        // SAFETY: the environment is open and mapped. A reset transaction keeps its slot, and
        // reads nothing.
        unsafe {
            check(ffi::mdb_txn_begin(self.env, ptr::null_mut(), ffi::MDB_RDONLY, &mut txn))?;
            ffi::mdb_txn_reset(txn);
        }
        let stand_in = StandIn { txn, _member: self };
        self.table().stand_in(self.number, txn_id).context("keeping a reader's pages")?;
        Ok(stand_in)
    }
}

fn claim_number(lock_file: &File, pid: u32) -> Result<u32> {
    for number in (pid..i32::MAX as u32).step_by(1 << PID_BITS) {
        let claimed = ByteLocks::OF_PROCESS.claim(lock_file.as_fd(), number.into());
        if claimed.context("locking the index's lock file")? {
            return Ok(number);
        }
    }
    Err(Error::invalid(format!("too many processes with the id {pid} have the index open")))
}

impl Drop for Member {
    fn drop(&mut self) {
        // Each of our transactions has freed its slot, so a sweep could only hit a namesake's.
        // SAFETY: the environment is still open, and with no transaction nothing uses the field.
        unsafe { (*self.env.cast::<EnvHead>()).slots_to_sweep = 0 }
    }
}

/// A reader slot that is held for a guest until this is dropped.
pub(super) struct StandIn<'m> {
    txn: *mut ffi::MDB_txn,
    _member: &'m Member,
}

impl Drop for StandIn<'_> {
    fn drop(&mut self) {
        // SAFETY: the transaction is live and not used again. Being reset, it needs no map.
        unsafe { ffi::mdb_txn_abort(self.txn) }
    }
}
