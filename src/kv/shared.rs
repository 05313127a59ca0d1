//! One environment for all of a process's handles: LMDB's file locks break if it opens two.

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

static OPEN: Mutex<BTreeMap<FileId, Weak<SharedEnv>>> = Mutex::new(BTreeMap::new());
static CLOSED: Condvar = Condvar::new();

fn registry() -> MutexGuard<'static, BTreeMap<FileId, Weak<SharedEnv>>> {
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Registration(FileId);

impl Drop for Registration {
    fn drop(&mut self) {
        registry().remove(&self.0);
        CLOSED.notify_all();
    }
}

pub(crate) struct SharedEnv {
    env: Env,
    pub data: File,
    pub dir: PathBuf,
    /// Declared last, so that it is dropped once the environment is closed.
    _registration: Registration,
}

impl SharedEnv {
    /// The environment that this process has on `dir`, or else what `open` makes of the data file.
    pub(super) fn get_or(dir: &Path, open: impl FnOnce(&File) -> Result<Env>) -> Result<Arc<Self>> {
        let data_path = dir.join(DATA_FILE);
        // Not by opening it: on some systems, closing it again would drop a guest's locks.
        let metadata = fs::metadata(&data_path).context(data_path.display())?;
        let id = (metadata.dev(), metadata.ino());
        let dir = std::path::absolute(dir).context(dir.display())?;

        let mut known = registry();
        while let Some(shared) = known.get(&id) {
            if let Some(shared) = shared.upgrade() {
                return Ok(shared);
            }
            known = CLOSED.wait(known).unwrap_or_else(PoisonError::into_inner);
        }
        let data = File::open(&data_path).context(data_path.display())?;
        let env = open(&data)?;
        let shared = Arc::new(Self { env, data, dir, _registration: Registration(id) });
        known.insert(id, Arc::downgrade(&shared));
        Ok(shared)
    }

    /// The oldest read transaction of any process, besides one of ours on `own_txn_id`.
    pub fn oldest_reader(&self, own_txn_id: u64) -> Result<Option<Reader>> {
        let listed = match &self.member {
            Some(member) => member.readers(),
            // A guest sees the others only if there is a lock file that it may read.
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
