//! Finding, creating and sharing environments, without harm to what is not ours.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};

use heed::EnvFlags;
use lmdb_master_sys as ffi;

use super::pages::DataFile;
use super::txn::SetupTxn;
use super::{Env, Table, Txn, WriteTxn, space};
use crate::error::IoContext;
use crate::{Error, Result};

pub(crate) const DATA_FILE: &str = "data.mdb";
const LOCK_FILE: &str = "lock.mdb";
const NEW_DATA_FILE: &str = "data.mdb.new";

/// The tables of a database, and how to mark and recognise it.
pub(crate) struct Layout {
    /// The first is the one that `recognise` reads.
    pub tables: &'static [Table],
    pub initialise: fn(&mut WriteTxn<'_>) -> Result<()>,
    pub recognise: fn(&Txn, &Path) -> Result<()>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Access {
    pub create: bool,
    pub read_ahead: bool,
    /// Address space to reserve, where it can be had.
    pub reserve: usize,
}

/// Device and inode of a data file.
type FileId = (u64, u64);

/// LMDB's file locks break if a process opens an environment twice, so handles share one.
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

impl Deref for SharedEnv {
    type Target = Env;

    fn deref(&self) -> &Env {
        &self.env
    }
}

/// Keeps other writers, of any process, waiting through work that spans several commits.
pub(crate) struct WriterLock(File);

impl WriterLock {
    pub fn acquire(dir: &Path) -> Result<Self> {
        let handle = File::open(dir).context(dir.display())?;
        handle.lock().context(format_args!("locking {}", dir.display()))?;
        Ok(Self(handle))
    }
}

impl Drop for WriterLock {
    fn drop(&mut self) {
        // Closing alone would leave the lock to a child forked in the meantime.
        let _ = self.0.unlock();
    }
}

impl Layout {
    pub fn open(&self, dir: &Path, access: Access) -> Result<Arc<SharedEnv>> {
        let data_path = dir.join(DATA_FILE);
        if !data_path.is_file() {
            if !access.create {
                return Err(Error::NotFound { path: dir.into() });
            }
            self.create(dir)?;
        }
        let data = File::open(&data_path).context(data_path.display())?;
        let metadata = data.metadata().context(data_path.display())?;
        let id = (metadata.dev(), metadata.ino());
        let dir_path = std::path::absolute(dir).context(dir.display())?;

        let mut open = registry();
        while let Some(known) = open.get(&id) {
            if let Some(env) = known.upgrade() {
                return Ok(env);
            }
            open = CLOSED.wait(open).unwrap_or_else(PoisonError::into_inner);
        }
        DataFile::read(&data).map_err(|cause| Error::Foreign { path: dir.into(), cause })?;
        let map_size = space::initial_map(metadata.len() as usize, access.reserve);
        let advice = if access.read_ahead { EnvFlags::empty() } else { EnvFlags::NO_READ_AHEAD };
        let attach = |flags| self.attach(Env::open(dir, flags | advice, map_size)?, &data, dir);
        let has_lock_file = || dir.join(LOCK_FILE).exists();
        if !has_lock_file() {
            // Look without making a lock file in what may be another program's directory.
            // If one has appeared, a writer may have disturbed the look, so it is void.
            attach(EnvFlags::READ_ONLY | EnvFlags::NO_LOCK)
                .map(drop)
                .or_else(|error| if has_lock_file() { Ok(()) } else { Err(error) })?;
        }
        let env = match attach(EnvFlags::empty()) {
            Err(Error::Io { cause, .. })
                if matches!(
                    cause.kind(),
                    ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
                ) =>
            {
                attach(EnvFlags::READ_ONLY)
            }
            outcome => outcome,
        }?;
        env.clear_dead_readers()?;
        let shared =
            Arc::new(SharedEnv { env, data, dir: dir_path, _registration: Registration(id) });
        open.insert(id, Arc::downgrade(&shared));
        Ok(shared)
    }

    /// Checks that `env` is whole and ours, and opens its tables.
    fn attach(&self, mut env: Env, data: &File, dir: &Path) -> Result<Env> {
        let damaged = |flaw| Error::corrupt(format!("{}: {flaw}", dir.display()));
        let check_file = || {
            DataFile::read(data)
                .and_then(|file| file.check_length_and_tables().map(|()| file))
                .map_err(damaged)
        };
        // The transaction has read no page yet, and keeps a writer off those being checked.
        let mut setup = SetupTxn::begin(&env, ffi::MDB_RDONLY)?;
        let file = check_file()?;
        for table in self.tables {
            match setup.txn.open_dbi(table.name, 0)? {
                Some((dbi, flags)) if flags == table.flags.bits() => setup.txn.dbis[table.id] = dbi,
                _ => {
                    let cause = format!(
                        "it is an LMDB database without blockseek's `{}` table",
                        table.label()
                    );
                    return Err(Error::Foreign { path: dir.into(), cause });
                }
            }
            if table.id == 0 {
                file.check(setup.txn.tree(*table)?).map_err(damaged)?;
                (self.recognise)(&setup.txn, dir)?;
            }
        }
        let dbis = setup.txn.dbis;
        setup.commit()?;
        (env.dbis, env.table_count) = (dbis, self.tables.len());
        Ok(env)
    }

    /// Builds the data file under another name, so that a crash leaves all of it or none.
    fn create(&self, dir: &Path) -> Result<()> {
        fs::create_dir_all(dir).context(format_args!("creating {}", dir.display()))?;
        let lock = WriterLock::acquire(dir)?;
        if dir.join(DATA_FILE).is_file() {
            return Ok(());
        }
        for entry in fs::read_dir(dir).context(dir.display())? {
            let name = entry.context(dir.display())?.file_name();
            let name = name.to_string_lossy();
            if !name.starts_with('.') && ![NEW_DATA_FILE, LOCK_FILE, "lost+found"].contains(&&*name)
            {
                let cause = format!("the directory holds other files, such as {name:?}");
                return Err(Error::Foreign { path: dir.into(), cause });
            }
        }
        let new_path = dir.join(NEW_DATA_FILE);
        File::create(&new_path).context(new_path.display())?;
        let mut env = Env::open(&new_path, EnvFlags::NO_SUB_DIR | EnvFlags::NO_LOCK, 1 << 20)?;
        let mut setup = SetupTxn::begin(&env, 0)?;
        for table in self.tables {
            let created = setup.txn.open_dbi(table.name, table.flags.bits() | ffi::MDB_CREATE)?;
            setup.txn.dbis[table.id] =
                created.ok_or_else(|| Error::corrupt("a new table vanished"))?.0;
        }
        let dbis = setup.txn.dbis;
        setup.commit()?;
        env.dbis = dbis;
        let mut txn = WriteTxn::begin(&env)?;
        (self.initialise)(&mut txn)?;
        txn.commit()?;
        drop(env);
        fs::rename(&new_path, dir.join(DATA_FILE)).context(new_path.display())?;
        lock.0.sync_all().context(dir.display())?;
        // A new directory's own name must be durable too, where its parent may be read.
        let _ = File::open(dir.join("..")).and_then(|parent| parent.sync_all());
        Ok(())
    }
}
