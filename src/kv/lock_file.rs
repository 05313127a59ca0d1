//! Registers this process in LMDB's lock file, under a number that no other process uses.
//!
//! LMDB identifies a process by its process id. The process locks the byte at that offset in the
//! lock file to show that it is alive, and writes the id into each reader slot that it takes. But
//! processes in different containers can have the same id, and LMDB would refuse the second of
//! them. So a process whose id is taken adds multiples of `1 << PID_BITS` to it until it finds a
//! free number. LMDB has no call for changing the id, so this module writes to the private fields
//! of `MDB_env`.
//!
//! A registered writer can also hold a *proxy slot*: a reader slot on behalf of a read-only reader,
//! which cannot take one itself. `Env` owns the registration.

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

/// The first fields of LMDB's `MDB_env`, in the pinned release.
#[repr(C)]
pub(super) struct EnvHead {
    _data_file: c_int,
    lock_file: c_int,
    _meta_file_flags_and_page_sizes: [c_uint; 4],
    max_readers: c_uint,
    /// LMDB's `me_close_readers`. On closing, LMDB goes through this many reader slots, and frees
    /// those that have the real process id.
    slots_to_sweep: c_int,
    _open_tables: c_uint,
    /// This includes LMDB's own two: the free list and the list of tables.
    max_tables: c_uint,
    /// The id that LMDB writes into reader slots, and whose byte it locks.
    pid: u32,
}

/// This process's registration in the lock file. It must be dropped after the last transaction, and
/// before its environment is closed.
pub(super) struct LockFile {
    env: *mut ffi::MDB_env,
    /// LMDB's own descriptor. Closing it, or any other descriptor of the lock file, would release
    /// this process's locks.
    lock_file: ManuallyDrop<File>,
    /// The number of slots in the reader table.
    capacity: u32,
    /// What identifies this process in the lock file: its process id, unless that was taken.
    number: u32,
}

impl LockFile {
    /// Claims a number for this process, and makes LMDB use it. Returns `None` if LMDB has no lock
    /// file open, which happens with `NO_LOCK` and, silently, on a read-only mount.
    ///
    /// # Safety
    /// `env` must be open, have had no transaction, be used by no other thread during the call,
    /// and outlive the result.
    pub unsafe fn register(env: *mut ffi::MDB_env) -> Result<Option<Self>> {
        let (head, pid) = (env.cast::<EnvHead>(), std::process::id());
        // SAFETY: `MDB_env` is larger than its head, and any bits are valid integers.
        let found = unsafe { head.read() };
        // Two fields whose values are known confirm the layout, before anything is written to it.
        if (found.pid, found.max_tables) != (pid, MAX_TABLES as u32 + 2) {
            return Err(Error::invalid(
                "this program is linked with an incompatible LMDB; build it with the one that \
                 lmdb-master-sys bundles",
            ));
        }
        if found.lock_file < 0 {
            return Ok(None);
        }
        // SAFETY: the descriptor is open for as long as `env` is, and is never closed here.
        let lock_file = ManuallyDrop::new(unsafe { File::from_raw_fd(found.lock_file) });
        let number = claim_number(&lock_file, pid)?;
        // SAFETY: as for the read, and nothing else uses `env`.
        unsafe { (*head).pid = 0 };
        let registered = Self { env, lock_file, capacity: found.max_readers, number };
        // LMDB's check for dead readers skips the slots that have this process's id, which is why
        // the id was set to 0 above. Otherwise the slots of a dead process that had the same number
        // would keep their pages from reuse for as long as this process lives.
        registered.clear_dead_readers()?;
        // SAFETY: as above.
        unsafe { (*head).pid = number };
        Ok(Some(registered))
    }

    fn table(&self) -> ReaderTable<'_> {
        ReaderTable { file: &self.lock_file, capacity: self.capacity }
    }

    /// The snapshots of all live processes in the reader table, including this one.
    pub fn readers(&self) -> std::io::Result<Vec<Reader>> {
        self.table().readers(Some(self.number))
    }

    /// Frees the reader slots of dead processes, which would keep old pages from reuse for ever.
    /// Returns how many it freed.
    pub fn clear_dead_readers(&self) -> Result<usize> {
        let mut cleared = 0;
        // SAFETY: the environment is open; this touches only the lock file.
        check(unsafe { ffi::mdb_reader_check(self.env, &mut cleared) })?;
        Ok(cleared as usize)
    }

    /// Takes a proxy slot for a read-only reader whose snapshot is `txn_id`.
    ///
    /// LMDB cannot begin a transaction at an older commit. So this begins one and resets it, which
    /// leaves an idle slot, and then writes `txn_id` into that slot through the file.
    ///
    /// Only the holder of the write transaction may call this. That transaction keeps the map in
    /// place, and ensures that there is no other caller.
    pub fn hold_proxy_slot(&self, txn_id: u64) -> Result<ProxySlot<'_>> {
        let mut txn = ptr::null_mut();
        // SAFETY: the environment is open and mapped. A reset transaction keeps its slot, and
        // reads nothing.
        unsafe {
            check(ffi::mdb_txn_begin(self.env, ptr::null_mut(), ffi::MDB_RDONLY, &mut txn))?;
            ffi::mdb_txn_reset(txn);
        }
        let proxy_slot = ProxySlot { txn, _lock_file: self };
        self.table()
            .hold_proxy_slot(self.number, txn_id)
            .context("registering a read-only reader in the index's lock file")?;
        Ok(proxy_slot)
    }
}

/// Locks the first free byte among `pid`, `pid + (1 << PID_BITS)` and so on, and returns its
/// offset. The low bits remain the process id, so that reports can show it.
fn claim_number(lock_file: &File, pid: u32) -> Result<u32> {
    for number in (pid..i32::MAX as u32).step_by(1 << PID_BITS) {
        let claimed = ByteLocks::OF_PROCESS.claim(lock_file.as_fd(), number.into());
        if claimed.context("locking the index's lock file")? {
            return Ok(number);
        }
    }
    Err(Error::invalid(format!("too many processes with the id {pid} have the index open")))
}

impl Drop for LockFile {
    fn drop(&mut self) {
        // Stop LMDB from freeing the slots with our process id when it closes. Each of our
        // transactions has freed its own slot, so any that remain belong to another process with
        // the same id.
        // SAFETY: the environment is still open, and with no transaction nothing uses the field.
        unsafe { (*self.env.cast::<EnvHead>()).slots_to_sweep = 0 }
    }
}

/// A proxy slot: a reader slot that is held for a read-only reader until this is dropped.
pub(super) struct ProxySlot<'m> {
    txn: *mut ffi::MDB_txn,
    _lock_file: &'m LockFile,
}

impl Drop for ProxySlot<'_> {
    fn drop(&mut self) {
        // SAFETY: the transaction is live and not used again. Being reset, it needs no map.
        unsafe { ffi::mdb_txn_abort(self.txn) }
    }
}
