//! An open LMDB environment: beginning and ending transactions, and growing the memory map.
//!
//! LMDB may resize its map only while the process has no open transaction, because the map can
//! move. So every transaction holds the shared side of the resize lock from `Env::begin` to
//! `Env::end`, and a resize takes the exclusive side. The map grows when a write needs more room
//! (`Env::with_room`), and when another process has grown the file beyond this process's map.
//!
//! `open` creates the environment, `SharedEnv` shares it within the process, and the transaction
//! types in `txn` and `write_txn` are built on it.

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

use super::lock_file::{LockFile, ProxySlot};
use super::map::TxnView;
use super::read_only_reader::{Announced, Announcements};
use super::reader_table::MAX_READERS;
use super::resize_lock::ResizeLock;
use super::{Handles, MAX_TABLES, NO_HANDLE, check, space};
use crate::error::IoContext;
use crate::{Error, Result};

/// How long a necessary resize waits for this process's snapshots to be dropped. The wait must end,
/// because the waiting thread may itself hold one of them.
const RESIZE_TIMEOUT: Duration = Duration::from_secs(30);

/// An open LMDB transaction. It holds the resize lock until it is passed to [`Env::end`], which
/// must always happen.
pub(super) struct OpenTxn {
    /// Null once the transaction has ended.
    pub raw: *mut ffi::MDB_txn,
    /// In a read-only reader, the lock that protects this snapshot's pages.
    announced: Option<Announced>,
}

pub(crate) struct Env {
    raw: *mut ffi::MDB_env,
    /// The handles of the open tables. More are added when the file gains tables.
    pub(super) dbis: RwLock<Handles>,
    /// Held while opening tables, which LMDB allows only one transaction at a time to do.
    pub(super) opening: Mutex<()>,
    resize_lock: ResizeLock,
    /// This process's registration in the lock file. It is `None` in a read-only reader, and while
    /// a new data file is being built.
    pub(super) lock_file: Option<LockFile>,
    pub(super) read_only_readers: Announcements,
    /// Set when a resize has failed. LMDB removes the old map before it creates the new one, so the
    /// environment cannot be used after that.
    unmapped: AtomicBool,
    pub(super) data: File,
    /// The file's length in pages when it was last measured. The file never shrinks, so it is
    /// measured again only for a snapshot that uses more pages.
    present: AtomicU64,
    /// Makes snapshots behave as if LMDB's layout were not recognised, to test the fallback.
    #[cfg(test)]
    pub(super) hides_layout: AtomicBool,
    pub read_only: bool,
    pub page_size: usize,
}

// SAFETY: LMDB lets any thread use an environment. The one call that needs it to itself,
// the resize, runs behind `resize_lock`.
unsafe impl Send for Env {}
// SAFETY: as for `Send`.
unsafe impl Sync for Env {}

impl Env {
    /// Opens the environment at `path`, whose data file is `data`. The caller must ensure that this
    /// process has no other environment open on that file.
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
            lock_file: None,
            read_only_readers,
            unmapped: AtomicBool::new(false),
            data,
            present: AtomicU64::new(0),
            #[cfg(test)]
            hides_layout: AtomicBool::new(false),
            read_only: flags.contains(EnvFlags::READ_ONLY),
            page_size: 0,
        };
        let mut stat = MaybeUninit::uninit();
        // SAFETY: the handle is live and not shared yet, the setters come before the open as LMDB
        // requires, a successful `mdb_env_stat` fills `stat`, and `drop` ends the registration in
        // the lock file before it closes the handle.
        unsafe {
            check(ffi::mdb_env_set_maxdbs(raw, MAX_TABLES as u32))?;
            check(ffi::mdb_env_set_maxreaders(raw, MAX_READERS))?;
            check(ffi::mdb_env_set_mapsize(raw, map_size))?;
            check(ffi::mdb_env_open(raw, c_path.as_ptr(), flags.bits() | ffi::MDB_NOTLS, 0o666))?;
            check(ffi::mdb_env_stat(raw, stat.as_mut_ptr()))?;
            env.page_size = stat.assume_init().ms_psize as usize;
            env.lock_file = LockFile::register(raw)?;
        }
        Ok(env)
    }

    /// Runs `work` under the shared side of the resize lock, so that the map cannot move.
    fn mapped<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.resize_lock.enter();
        let outcome = self.ensure_mapped().and_then(|()| work());
        self.resize_lock.leave();
        outcome
    }

    fn ensure_mapped(&self) -> Result<()> {
        if self.unmapped.load(Ordering::Relaxed) {
            let cause = "an earlier attempt to enlarge its memory map failed; close the index and \
                         open it again";
            return Err(Error::AddressSpace { cause });
        }
        Ok(())
    }

    /// The caller must hold either side of the resize lock.
    fn info(&self) -> Result<ffi::MDB_envinfo> {
        let mut info = MaybeUninit::uninit();
        // SAFETY: the map stays put during the call, and success fills `info`.
        unsafe {
            check(ffi::mdb_env_info(self.raw, info.as_mut_ptr()))?;
            Ok(info.assume_init())
        }
    }

    /// Returns the size of the map and the size of the used pages, in bytes. The caller must hold
    /// either side of the resize lock.
    fn extent(&self) -> Result<(usize, usize)> {
        self.info().map(|info| (info.me_mapsize, (info.me_last_pgno + 1) * self.page_size))
    }

    /// The id of the newest commit. The caller must hold the resize lock.
    fn newest(&self) -> Result<u64> {
        // Another process writes the meta pages. The fence keeps earlier reads of them from being
        // reordered after this one, which `begin_announced` relies on.
        fence(Ordering::Acquire);
        Ok(self.info()?.me_last_txnid as u64)
    }

    /// Whether this process is a read-only reader, which has no slots in the reader table.
    fn is_read_only_reader(&self) -> bool {
        self.read_only && self.lock_file.is_none()
    }

    /// Begins a transaction, which holds the resize lock until it ends. It tries again after
    /// enlarging a map that the file has outgrown, or after freeing the slots of dead readers in a
    /// full reader table.
    pub(super) fn begin(&self, flags: u32) -> Result<OpenTxn> {
        loop {
            self.resize_lock.enter();
            let open_txn = self.ensure_mapped().and_then(|()| match self.is_read_only_reader() {
                true => self.begin_announced(),
                false => Ok(OpenTxn { raw: self.begin_raw(flags)?, announced: None }),
            });
            let Err(error) = open_txn else { return open_txn };
            self.resize_lock.leave();
            match error {
                Error::Lmdb(MdbError::MapResized) => self.catch_up()?,
                Error::Lmdb(MdbError::ReadersFull) if self.clear_dead_readers()? > 0 => {}
                other => return Err(other),
            }
        }
    }

    /// Locates the pages of a read transaction. Returns `None` if LMDB's layout is not recognised
    /// or the file cannot be measured, and the transaction must then read through LMDB.
    pub(super) fn view(&self, txn: &OpenTxn) -> Option<TxnView> {
        #[cfg(test)]
        if self.hides_layout.load(Ordering::Relaxed) {
            return None;
        }
        // SAFETY: the transaction is live, and this environment's.
        let mut view = unsafe { TxnView::of(self.raw, txn.raw, self.page_size) }?;
        if self.present.load(Ordering::Relaxed) < view.used {
            let pages = self.data.metadata().ok()?.len() / self.page_size as u64;
            self.present.fetch_max(pages, Ordering::Relaxed);
        }
        view.present = view.used.min(self.present.load(Ordering::Relaxed));
        Some(view)
    }

    fn begin_raw(&self, flags: u32) -> Result<*mut ffi::MDB_txn> {
        let mut txn = ptr::null_mut();
        // SAFETY: the environment is open, and the callers hold the resize lock, which keeps its
        // map in place.
        check(unsafe { ffi::mdb_txn_begin(self.raw, ptr::null_mut(), flags, &mut txn) })?;
        Ok(txn)
    }

    /// Begins a snapshot in a read-only reader. It announces the newest commit to writers first,
    /// and starts over if another commit arrives before the snapshot has begun.
    fn begin_announced(&self) -> Result<OpenTxn> {
        loop {
            let txn_id = self.newest()?;
            let announced = self.read_only_readers.announce(txn_id)?;
            let outcome = self.begin_raw(ffi::MDB_RDONLY);
            // If there was a commit in between, LMDB may have copied a half-written meta page.
            if self.newest().is_ok_and(|newest| newest == txn_id)
                && let Ok(raw) = outcome
            {
                return Ok(OpenTxn { raw, announced: Some(announced) });
            }
            self.read_only_readers.retract(announced);
            // SAFETY: the transaction is live, and not used again.
            outcome.map(|raw| unsafe { ffi::mdb_txn_abort(raw) })?;
        }
    }

    /// Commits or aborts a transaction, and releases its hold on the resize lock. It does nothing
    /// if the transaction has already ended.
    pub(super) fn end(&self, txn: &mut OpenTxn, commit: bool) -> Result<()> {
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

    /// Keeps a write transaction from reusing pages that read-only readers still need, by holding a
    /// reader slot for the oldest of them. Call it as soon as the write has begun, and keep the
    /// result until the write has ended. Returns `None` if there is no such reader.
    pub(super) fn protect_read_only_readers(&self) -> Result<Option<ProxySlot<'_>>> {
        let Some(lock_file) = &self.lock_file else { return Ok(None) };
        self.read_only_readers
            .oldest_other()?
            .map(|reader| lock_file.hold_proxy_slot(reader.txn_id))
            .transpose()
    }

    /// Enlarges the map after another process has grown the file beyond it, unless another thread
    /// has just done so.
    fn catch_up(&self) -> Result<()> {
        let is_behind = |map: usize, used: usize| used > map;
        let (map, used) = self.mapped(|| self.extent())?;
        if is_behind(map, used) { self.grow(RESIZE_TIMEOUT, is_behind) } else { Ok(()) }
    }

    /// Waits up to `timeout` for all of this process's transactions to end, and then enlarges the
    /// map if `needed(mapped_bytes, used_bytes)` still holds.
    fn grow(&self, timeout: Duration, needed: fn(usize, usize) -> bool) -> Result<()> {
        let resize = || {
            self.ensure_mapped()?;
            let (map, used) = self.extent()?;
            if !needed(map, used) {
                return Ok(());
            }
            let size = space::grown_map(map, used)
                .ok_or(Error::AddressSpace { cause: "too little is left; raise `ulimit -v`" })?;
            // SAFETY: the resize lock guarantees that this process has no open transaction.
            check(unsafe { ffi::mdb_env_set_mapsize(self.raw, size) })
                .inspect_err(|_| self.unmapped.store(true, Ordering::Relaxed))
        };
        let cause = "its memory map can grow only while this process holds no snapshot; drop all \
                     snapshots and try again";
        self.resize_lock.exclusively(timeout, resize).unwrap_or(Err(Error::AddressSpace { cause }))
    }

    /// Runs `write`. Whenever that fails because the map is full, this enlarges the map and runs it
    /// again. So `write` must begin its own transactions, and must be safe to repeat.
    pub fn with_room<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        let is_tight = |map: usize, used: usize| used > map / 2;
        let (map, used) = self.mapped(|| self.extent())?;
        if is_tight(map, used) {
            // Growing early, if no snapshot happens to be open, avoids waiting for one later. A
            // failure is ignored, since the write may fit anyway.
            let _ = self.grow(Duration::ZERO, is_tight);
        }
        loop {
            match write() {
                Err(Error::Lmdb(MdbError::MapFull)) => self.grow(RESIZE_TIMEOUT, |_, _| true)?,
                outcome => return outcome,
            }
        }
    }

    /// Frees the reader slots of dead processes, and returns how many there were.
    pub(super) fn clear_dead_readers(&self) -> Result<usize> {
        self.lock_file.as_ref().map_or(Ok(0), LockFile::clear_dead_readers)
    }

    /// Writes a consistent copy without free pages to `file`.
    pub fn copy_compacted(&self, file: &File) -> Result<()> {
        loop {
            let copy = || {
                // LMDB opens a read transaction of its own for the copy. That is no older than the
                // commit announced here, so the announcement protects it.
                let announce = || self.read_only_readers.announce(self.newest()?);
                let announced = self.is_read_only_reader().then(announce).transpose()?;
                // SAFETY: the resize lock covers that transaction, and `file` is open.
                let code = unsafe {
                    ffi::mdb_env_copyfd2(self.raw, file.as_raw_fd(), ffi::MDB_CP_COMPACT)
                };
                announced
                    .into_iter()
                    .for_each(|announced| self.read_only_readers.retract(announced));
                check(code)
            };
            match self.mapped(copy) {
                // This arises when LMDB opens its transaction, before it has written anything, so
                // the copy can start again.
                Err(Error::Lmdb(MdbError::MapResized)) => self.catch_up()?,
                outcome => return outcome,
            }
        }
    }
}

impl Drop for Env {
    fn drop(&mut self) {
        self.lock_file = None;
        // SAFETY: every transaction borrows or owns this value, so none is left.
        unsafe { ffi::mdb_env_close(self.raw) }
    }
}
