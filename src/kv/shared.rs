//! Shares one LMDB environment among all the handles that a process has on an index.
//!
//! LMDB must not open the same files twice in one process, because closing either copy would
//! release the file locks of both. So a process-wide registry maps each data file to its
//! environment. A file is identified by its device and inode, so that different paths to it lead to
//! the same entry.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};

use super::reader_table::{MAX_READERS, Reader, ReaderTable};
use super::{DATA_FILE, Env, LOCK_FILE};
use crate::Result;
use crate::error::IoContext;

/// Device and inode of a data file.
type FileId = (u64, u64);

/// The environments that are open, or are still closing.
static OPEN: Mutex<BTreeMap<FileId, Weak<SharedEnv>>> = Mutex::new(BTreeMap::new());
/// Notified when an environment has closed and its entry has been removed.
static CLOSED: Condvar = Condvar::new();

fn registry() -> MutexGuard<'static, BTreeMap<FileId, Weak<SharedEnv>>> {
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Removes an environment's entry from the registry when it is dropped.
struct RegistryEntry(FileId);

impl Drop for RegistryEntry {
    fn drop(&mut self) {
        registry().remove(&self.0);
        CLOSED.notify_all();
    }
}

/// An environment in the registry. It closes when the last handle or snapshot is dropped.
pub(crate) struct SharedEnv {
    env: Env,
    pub data: File,
    /// The absolute path of the index's directory.
    pub dir: PathBuf,
    /// Declared last, so that it is dropped once the environment is closed.
    _registry_entry: RegistryEntry,
}

impl SharedEnv {
    /// Returns the environment that this process already has for `dir`. If it has none, this calls
    /// `open` with the data file, and registers the result.
    pub(super) fn get_or(dir: &Path, open: impl FnOnce(&File) -> Result<Env>) -> Result<Arc<Self>> {
        let data_path = dir.join(DATA_FILE);
        // Identify the file without opening it. On some systems, closing it again would release the
        // locks of a read-only reader in this process.
        let metadata = fs::metadata(&data_path).context(data_path.display())?;
        let id = (metadata.dev(), metadata.ino());
        let dir = std::path::absolute(dir).context(dir.display())?;

        let mut known = registry();
        while let Some(shared) = known.get(&id) {
            if let Some(shared) = shared.upgrade() {
                return Ok(shared);
            }
            // Its last handle is gone, but another thread is still closing it.
            known = CLOSED.wait(known).unwrap_or_else(PoisonError::into_inner);
        }
        let data = File::open(&data_path).context(data_path.display())?;
        let env = open(&data)?;
        let shared = Arc::new(Self { env, data, dir, _registry_entry: RegistryEntry(id) });
        known.insert(id, Arc::downgrade(&shared));
        Ok(shared)
    }

    /// The oldest snapshot of any process, other than the caller's own, which reads `own_txn_id`.
    pub fn oldest_reader(&self, own_txn_id: u64) -> Result<Option<Reader>> {
        let listed = match &self.lock_file {
            Some(lock_file) => lock_file.readers(),
            // A read-only reader sees the reader table only if there is a lock file that it may
            // read.
            None => File::open(self.dir.join(LOCK_FILE)).map_or(Ok(Vec::new()), |file| {
                ReaderTable { file: &file, capacity: MAX_READERS }.readers(None)
            }),
        };
        let mut readers = listed.context("listing the index's readers")?;
        readers.extend(self.read_only_readers.own());
        let own = Reader { pid: std::process::id(), txn_id: own_txn_id };
        if let Some(place) = readers.iter().position(|reader| *reader == own) {
            readers.swap_remove(place);
        }
        readers.extend(self.read_only_readers.oldest_other()?);
        Ok(readers.into_iter().min_by_key(|reader| reader.txn_id))
    }
}

impl Deref for SharedEnv {
    type Target = Env;

    fn deref(&self) -> &Env {
        &self.env
    }
}
