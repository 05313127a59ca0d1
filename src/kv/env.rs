//! An open LMDB environment, and the growth of its map.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use heed::{EnvFlags, MdbError};
use lmdb_master_sys as ffi;

use super::gate::Gate;
use super::{MAX_TABLES, check, space};
use crate::{Error, Result};

const MAX_READERS: u32 = 4096;
/// How long a full map waits for this process's snapshots to be dropped.
const RESIZE_PATIENCE: Duration = Duration::from_secs(30);

/// A read transaction of any process, as the lock file lists it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ReaderSlot {
    pub pid: u32,
    pub txn_id: u64,
}

pub(crate) struct Env {
    pub(super) raw: *mut ffi::MDB_env,
    pub(super) dbis: [ffi::MDB_dbi; MAX_TABLES],
    pub(super) table_count: usize,
    pub(super) gate: Gate,
    /// LMDB unmaps before it maps again, so a failed resize leaves nothing to read.
    unmapped: AtomicBool,
    pub read_only: bool,
    pub page_size: usize,
}

// SAFETY: LMDB lets any thread use an environment. The one call that needs it to itself,
// the resize, runs behind `gate`.
unsafe impl Send for Env {}
// SAFETY: as for `Send`.
unsafe impl Sync for Env {}

impl Env {
    /// The caller sees to it that this process has the file open no other way.
    pub(super) fn open(path: &Path, flags: EnvFlags, map_size: usize) -> Result<Self> {
        let c_path = CString::new(path.as_os_str().as_bytes())
            .map_err(|_| Error::invalid("a path cannot hold a NUL byte"))?;
        let mut raw = ptr::null_mut();
        // SAFETY: `raw` is a valid place for the new handle.
        check(unsafe { ffi::mdb_env_create(&mut raw) })?;
        let mut env = Self {
            raw,
            dbis: [0; MAX_TABLES],
            table_count: 0,
            gate: Gate::default(),
            unmapped: AtomicBool::new(false),
            read_only: flags.contains(EnvFlags::READ_ONLY),
            page_size: 0,
        };
        let mut stat = MaybeUninit::uninit();
        // SAFETY: the handle is live and not shared yet, the setters come before the open as
        // LMDB requires, and a successful `mdb_env_stat` fills `stat`.
        unsafe {
            check(ffi::mdb_env_set_maxdbs(raw, MAX_TABLES as u32))?;
            check(ffi::mdb_env_set_maxreaders(raw, MAX_READERS))?;
            check(ffi::mdb_env_set_mapsize(raw, map_size))?;
            check(ffi::mdb_env_open(raw, c_path.as_ptr(), flags.bits() | ffi::MDB_NOTLS, 0o666))?;
            check(ffi::mdb_env_stat(raw, stat.as_mut_ptr()))?;
            env.page_size = stat.assume_init().ms_psize as usize;
        }
        Ok(env)
    }

    /// Runs `work` inside the gate, where the map stays put.
    fn mapped<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.gate.enter();
        let outcome = self.ensure_mapped().and_then(|()| work());
        self.gate.leave();
        outcome
    }

    fn ensure_mapped(&self) -> Result<()> {
        if self.unmapped.load(Ordering::Relaxed) {
            return Err(Error::AddressSpace { cause: "the map was lost; open the index again" });
        }
        Ok(())
    }

    /// The bytes mapped and the bytes used. Call it inside the gate, or alone.
    fn extent(&self) -> Result<(usize, usize)> {
        let mut info = MaybeUninit::uninit();
        // SAFETY: the map stays put during the call, and success fills `info`.
        let info = unsafe {
            check(ffi::mdb_env_info(self.raw, info.as_mut_ptr()))?;
            info.assume_init()
        };
        Ok((info.me_mapsize, (info.me_last_pgno + 1) * self.page_size))
    }

    /// Begins a transaction. On success the caller is inside the gate, and must leave it.
    pub(super) fn begin(&self, flags: u32) -> Result<*mut ffi::MDB_txn> {
        loop {
            self.gate.enter();
            let mut txn = ptr::null_mut();
            let begun = self.ensure_mapped().and_then(|()| {
                // SAFETY: the environment is open, and the gate keeps its map in place.
                check(unsafe { ffi::mdb_txn_begin(self.raw, ptr::null_mut(), flags, &mut txn) })
            });
            let Err(error) = begun else { return Ok(txn) };
            self.gate.leave();
            match error {
                Error::Lmdb(MdbError::MapResized) => self.catch_up()?,
                Error::Lmdb(MdbError::ReadersFull) if self.clear_dead_readers()? > 0 => {}
                other => return Err(other),
            }
        }
    }

    /// Follows another process's growth of the file, unless another thread just has.
    fn catch_up(&self) -> Result<()> {
        let is_behind = |map: usize, used: usize| used > map;
        let (map, used) = self.mapped(|| self.extent())?;
        if is_behind(map, used) { self.grow(RESIZE_PATIENCE, is_behind) } else { Ok(()) }
    }

    /// Enlarges the map, if `needed(mapped, used)` still holds once no transaction is open.
    fn grow(&self, patience: Duration, needed: impl FnOnce(usize, usize) -> bool) -> Result<()> {
        let resize = || {
            self.ensure_mapped()?;
            let (map, used) = self.extent()?;
            if !needed(map, used) {
                return Ok(());
            }
            let size = space::grown_map(map, used)
                .ok_or(Error::AddressSpace { cause: "raise `ulimit -v`" })?;
            // SAFETY: the gate guarantees that this process has no open transaction.
            check(unsafe { ffi::mdb_env_set_mapsize(self.raw, size) })
                .inspect_err(|_| self.unmapped.store(true, Ordering::Relaxed))
        };
        let cause = "the map can grow only while this process holds no snapshot";
        self.gate.alone(patience, resize).unwrap_or(Err(Error::AddressSpace { cause }))
    }

    /// Runs `write`, and runs it again in a larger map for as long as it finds the map full.
    pub fn with_room<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        let is_tight = |map: usize, used: usize| used > map / 2;
        let (map, used) = self.mapped(|| self.extent())?;
        if is_tight(map, used) {
            // Growing early, when no snapshot happens to be open, spares a wait later.
            // If it fails, the write may well fit anyway.
            let _ = self.grow(Duration::ZERO, is_tight);
        }
        loop {
            match write() {
                Err(Error::Lmdb(MdbError::MapFull)) => self.grow(RESIZE_PATIENCE, |_, _| true)?,
                outcome => return outcome,
            }
        }
    }

    /// Frees the reader slots of dead processes, which would pin old pages for ever.
    pub fn clear_dead_readers(&self) -> Result<usize> {
        let mut cleared = 0;
        // SAFETY: the environment is open; this touches only the lock file.
        check(unsafe { ffi::mdb_reader_check(self.raw, &mut cleared) })?;
        Ok(cleared as usize)
    }

    pub fn readers(&self) -> Vec<ReaderSlot> {
        unsafe extern "C" fn collect(line: *const c_char, slots: *mut c_void) -> c_int {
            // SAFETY: LMDB passes a C string, and the vector that `readers` lent it.
            let (line, slots) =
                unsafe { (CStr::from_ptr(line), &mut *slots.cast::<Vec<ReaderSlot>>()) };
            // "pid thread txn"; the heading and idle slots do not parse.
            let mut words = line.to_str().unwrap_or_default().split_whitespace();
            if let (Some(Ok(pid)), Some(Ok(txn_id))) =
                (words.next().map(str::parse), words.nth(1).map(str::parse))
            {
                slots.push(ReaderSlot { pid, txn_id });
            }
            0
        }
        let mut slots = Vec::<ReaderSlot>::new();
        // SAFETY: the environment is open, and `slots` outlives the call.
        unsafe { ffi::mdb_reader_list(self.raw, Some(collect), (&raw mut slots).cast()) };
        slots
    }

    /// Writes a consistent copy without free pages to `file`.
    pub fn copy_compacted(&self, file: &File) -> Result<()> {
        loop {
            let copy = || {
                // SAFETY: the gate covers the transaction that LMDB opens, and `file` is open.
                check(unsafe {
                    ffi::mdb_env_copyfd2(self.raw, file.as_raw_fd(), ffi::MDB_CP_COMPACT)
                })
            };
            match self.mapped(copy) {
                // Raised on opening the transaction, before any byte is written.
                Err(Error::Lmdb(MdbError::MapResized)) => self.catch_up()?,
                outcome => return outcome,
            }
        }
    }
}

impl Drop for Env {
    fn drop(&mut self) {
        // SAFETY: every transaction borrows or owns this value, so none is left.
        unsafe { ffi::mdb_env_close(self.raw) }
    }
}
