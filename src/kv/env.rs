//! An open LMDB environment, and the growth of its map.

use std::ffi::CString;
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::sync::{Mutex, RwLock};
use std::time::Duration;

use heed::{EnvFlags, MdbError};
use lmdb_master_sys as ffi;

use super::map::View;
use super::member::{Member, StandIn};
use super::read_only_reader::{Announced, Announcements};
use super::reader_table::MAX_READERS;
use super::resize_lock::ResizeLock;
use super::{Handles, MAX_TABLES, NO_HANDLE, check, space};
use crate::error::IoContext;
use crate::{Error, Result};

/// How long a full map waits for this process's snapshots to be dropped.
const RESIZE_PATIENCE: Duration = Duration::from_secs(30);

/// A transaction that has begun. [`Env::end`] must get it back.
pub(super) struct Begun {
    pub raw: *mut ffi::MDB_txn,
    announced: Option<Announced>,
}

pub(crate) struct Env {
    raw: *mut ffi::MDB_env,
    /// It gains handles when the file gains tables.
    pub(super) dbis: RwLock<Handles>,
    /// LMDB lets one transaction at a time open tables.
    pub(super) opening: Mutex<()>,
    resize_lock: ResizeLock,
    /// Our place in the lock file. A reader without one is a guest.
    pub(super) member: Option<Member>,
    pub(super) read_only_readers: Announcements,
    /// LMDB unmaps before it maps again, so a failed resize leaves nothing to read.
    unmapped: AtomicBool,
    pub(super) data: File,
    /// How many pages the file was last seen to have. It never shrinks.
    present: AtomicU64,
    /// Lets tests take the way of an LMDB whose layout is not known.
    #[cfg(test)]
    pub(super) is_opaque: AtomicBool,
    pub read_only: bool,
    pub page_size: usize,
}

// SAFETY: LMDB lets any thread use an environment. The one call that needs it to itself,
// the resize, runs behind `resize_lock`.
unsafe impl Send for Env {}
// SAFETY: as for `Send`.
unsafe impl Sync for Env {}

impl Env {
    /// The caller sees to it that this process has the file, `data`, open no other way.
    pub(super) fn open(path: &Path, data: &File, flags: EnvFlags, map_size: usize) -> Result<Self> {
        let c_path = CString::new(path.as_os_str().as_bytes())
            .map_err(|_| Error::invalid("a path cannot hold a NUL byte"))?;
        let read_only_readers = Announcements::on(data.try_clone().context(path.display())?);
        let data = data.try_clone().context(path.display())?;
        let mut raw = ptr::null_mut();
        // SAFETY: `raw` is a valid place for the new handle.
        check(unsafe { ffi::mdb_env_create(&mut raw) })?;
        let mut env = Self {
            raw,
            dbis: RwLock::new([NO_HANDLE; MAX_TABLES]),
            opening: Mutex::new(()),
            resize_lock: ResizeLock::default(),
            member: None,
            read_only_readers,
            unmapped: AtomicBool::new(false),
            data,
            present: AtomicU64::new(0),
            #[cfg(test)]
            is_opaque: AtomicBool::new(false),
            read_only: flags.contains(EnvFlags::READ_ONLY),
            page_size: 0,
        };
        let mut stat = MaybeUninit::uninit();
        // SAFETY: the handle is live and not shared yet, the setters come before the open as
        // LMDB requires, a successful `mdb_env_stat` fills `stat`, and `drop` ends the
        // membership before it closes the handle.
        unsafe {
            check(ffi::mdb_env_set_maxdbs(raw, MAX_TABLES as u32))?;
            check(ffi::mdb_env_set_maxreaders(raw, MAX_READERS))?;
            check(ffi::mdb_env_set_mapsize(raw, map_size))?;
            check(ffi::mdb_env_open(raw, c_path.as_ptr(), flags.bits() | ffi::MDB_NOTLS, 0o666))?;
            check(ffi::mdb_env_stat(raw, stat.as_mut_ptr()))?;
            env.page_size = stat.assume_init().ms_psize as usize;
            env.member = Member::join(raw)?;
        }
        Ok(env)
    }

    /// Runs `work` inside the gate, where the map stays put.
    fn mapped<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.resize_lock.enter();
        let outcome = self.ensure_mapped().and_then(|()| work());
        self.resize_lock.leave();
        outcome
    }

    fn ensure_mapped(&self) -> Result<()> {
        if self.unmapped.load(Ordering::Relaxed) {
            return Err(Error::AddressSpace { cause: "the map was lost; open the index again" });
        }
        Ok(())
    }

    /// Call it inside the gate, or alone.
    fn info(&self) -> Result<ffi::MDB_envinfo> {
        let mut info = MaybeUninit::uninit();
        // SAFETY: the map stays put during the call, and success fills `info`.
        unsafe {
            check(ffi::mdb_env_info(self.raw, info.as_mut_ptr()))?;
            Ok(info.assume_init())
        }
    }

    /// The bytes mapped and the bytes used. Call it inside the gate, or alone.
    fn extent(&self) -> Result<(usize, usize)> {
        self.info().map(|info| (info.me_mapsize, (info.me_last_pgno + 1) * self.page_size))
    }

    /// The id of the newest commit. Call it inside the gate.
    fn newest(&self) -> Result<u64> {
        // Another process writes the meta pages, so what was read of them must not pass this.
        fence(Ordering::Acquire);
        Ok(self.info()?.me_last_txnid as u64)
    }

    fn is_guest(&self) -> bool {
        self.read_only && self.member.is_none()
    }

    /// Begins a transaction, which stays inside the gate until it ends.
    pub(super) fn begin(&self, flags: u32) -> Result<Begun> {
        loop {
            self.resize_lock.enter();
            let begun = self.ensure_mapped().and_then(|()| match self.is_guest() {
                true => self.begin_as_guest(),
                false => Ok(Begun { raw: self.begin_raw(flags)?, announced: None }),
            });
            let Err(error) = begun else { return begun };
            self.resize_lock.leave();
            match error {
                Error::Lmdb(MdbError::MapResized) => self.catch_up()?,
                Error::Lmdb(MdbError::ReadersFull) if self.clear_dead_readers()? > 0 => {}
                other => return Err(other),
            }
        }
    }

    /// The pages of a read transaction, if their layout is known.
    pub(super) fn view(&self, txn: &Begun) -> Option<View> {
        #[cfg(test)]
        if self.is_opaque.load(Ordering::Relaxed) {
            return None;
        }
        // SAFETY: the transaction is live, and this environment's.
        let mut view = unsafe { View::of(self.raw, txn.raw, self.page_size) }?;
        if self.present.load(Ordering::Relaxed) < view.used {
            let pages = self.data.metadata().ok()?.len() / self.page_size as u64;
            self.present.fetch_max(pages, Ordering::Relaxed);
        }
        view.present = view.used.min(self.present.load(Ordering::Relaxed));
        Some(view)
    }

    fn begin_raw(&self, flags: u32) -> Result<*mut ffi::MDB_txn> {
        let mut txn = ptr::null_mut();
        // SAFETY: the environment is open, and the callers' gate keeps its map in place.
        check(unsafe { ffi::mdb_txn_begin(self.raw, ptr::null_mut(), flags, &mut txn) })?;
        Ok(txn)
    }

    fn begin_as_guest(&self) -> Result<Begun> {
        loop {
            let txn_id = self.newest()?;
            let announced = self.read_only_readers.announce(txn_id)?;
            let outcome = self.begin_raw(ffi::MDB_RDONLY);
            // After a commit in between, LMDB may have copied a meta page that was half written.
            if self.newest().is_ok_and(|newest| newest == txn_id)
                && let Ok(raw) = outcome
            {
                return Ok(Begun { raw, announced: Some(announced) });
            }
            self.read_only_readers.retract(announced);
            // SAFETY: the transaction is live, and not used again.
            outcome.map(|raw| unsafe { ffi::mdb_txn_abort(raw) })?;
        }
    }

    /// Ends a transaction, if it is still open, and leaves the gate.
    pub(super) fn end(&self, txn: &mut Begun, commit: bool) -> Result<()> {
        let raw = std::mem::replace(&mut txn.raw, ptr::null_mut());
        if raw.is_null() {
            return Ok(());
        }
        // SAFETY: the transaction is live and nothing borrows it. Both calls free it, and the
        // null left behind makes LMDB answer any later call with EINVAL.
        let code = unsafe {
            if commit {
                ffi::mdb_txn_commit(raw)
            } else {
                ffi::mdb_txn_abort(raw);
                ffi::MDB_SUCCESS
            }
        };
        if let Some(announced) = txn.announced.take() {
            self.read_only_readers.retract(announced);
        }
        self.resize_lock.leave();
        check(code)
    }

    /// Keeps the write transaction that has just begun off the pages that guests read.
    pub(super) fn stand_in_for_guests(&self) -> Result<Option<StandIn<'_>>> {
        let Some(member) = &self.member else { return Ok(None) };
        self.read_only_readers
            .oldest_other()?
            .map(|guest| member.stand_in(guest.txn_id))
            .transpose()
    }

    /// Follows another process's growth of the file, unless another thread just has.
    fn catch_up(&self) -> Result<()> {
        let is_behind = |map: usize, used: usize| used > map;
        let (map, used) = self.mapped(|| self.extent())?;
        if is_behind(map, used) { self.grow(RESIZE_PATIENCE, is_behind) } else { Ok(()) }
    }

    /// Enlarges the map, if `needed(mapped, used)` still holds once no transaction is open.
    fn grow(&self, patience: Duration, needed: fn(usize, usize) -> bool) -> Result<()> {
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
        self.resize_lock.alone(patience, resize).unwrap_or(Err(Error::AddressSpace { cause }))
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

    pub(super) fn clear_dead_readers(&self) -> Result<usize> {
        self.member.as_ref().map_or(Ok(0), Member::clear_dead_readers)
    }

    /// Writes a consistent copy without free pages to `file`.
    pub fn copy_compacted(&self, file: &File) -> Result<()> {
        loop {
            let copy = || {
                // LMDB opens a transaction of its own, which is none older than this.
                let announce = || self.read_only_readers.announce(self.newest()?);
                let announced = self.is_guest().then(announce).transpose()?;
                // SAFETY: the gate covers that transaction, and `file` is open.
                let code = unsafe {
                    ffi::mdb_env_copyfd2(self.raw, file.as_raw_fd(), ffi::MDB_CP_COMPACT)
                };
                announced
                    .into_iter()
                    .for_each(|announced| self.read_only_readers.retract(announced));
                check(code)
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
        self.member = None;
        // SAFETY: every transaction borrows or owns this value, so none is left.
        unsafe { ffi::mdb_env_close(self.raw) }
    }
}
