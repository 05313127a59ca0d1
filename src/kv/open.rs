//! Opens an index's directory, or creates an index in it.
//!
//! Three rules apply. A directory or file that belongs to another program is refused and left
//! unchanged. A new data file appears complete or not at all. And a process gets the most access
//! that its permissions allow, down to reading without a lock file.
//!
//! `schema` describes the tables in a `TableSet`, and `OpenOptions::open` calls `TableSet::open`.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, PoisonError};

use heed::EnvFlags;
use lmdb_master_sys as ffi;

use super::meta_pages::MetaPages;
use super::reader_table::{self, NoRoom};
use super::txn::SetupTxn;
use super::{DATA_FILE, Env, LOCK_FILE, SharedEnv, Table, Txn, WriteTxn, WriterLock, space};
use crate::error::IoContext;
use crate::{Error, Result};

/// The name under which a new data file is built.
const NEW_DATA_FILE: &str = "data.mdb.new";
/// The size of the map while a new data file is built. It has to hold only the empty tables.
const NEW_MAP_SIZE: usize = 1 << 20;

/// The tables of an index, and how to initialise and recognise a file that has them.
pub(crate) struct TableSet {
    /// All tables, in the order of their ids. `recognise` may read only the first.
    pub tables: &'static [Table],
    /// For each older format, how many of `tables` its files have, in increasing order. Such a file
    /// gains all the remaining tables at once.
    pub older_counts: &'static [usize],
    /// Writes the first records of a new file.
    pub initialise: fn(&mut WriteTxn<'_>) -> Result<()>,
    /// Fails unless the file is an index in a supported format. The path is for error messages.
    pub recognise: fn(&Txn, &Path) -> Result<()>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenMode {
    /// Whether to create an index if the directory has none.
    pub create: bool,
    /// Whether the caller will only read. The environment is still opened for writing where that is
    /// allowed, because the process's other handles share it.
    pub read_only: bool,
    /// Whether the operating system may read ahead in the data file.
    pub read_ahead: bool,
    /// How many bytes of address space to reserve for the map, if that much is available.
    pub reserve: usize,
    /// Called with the directory before waiting for another writer.
    pub on_wait: fn(&Path),
}

fn is_denial(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
}

/// Adds the directory to an error that reports damage.
fn named(dir: &Path, error: Error) -> Error {
    match error {
        Error::Corrupt { detail } => Error::corrupt(format!("{}: {detail}", dir.display())),
        other => other,
    }
}

impl TableSet {
    /// Returns this process's environment for the index in `dir`, and opens or creates it if
    /// necessary.
    pub fn open(&self, dir: &Path, access: OpenMode) -> Result<Arc<SharedEnv>> {
        if !dir.join(DATA_FILE).is_file() {
            if !access.create {
                return Err(Error::NotFound { path: dir.into() });
            }
            self.create(dir, access)?;
        }
        SharedEnv::get_or(dir, |data| self.open_as_allowed(dir, data, access))
    }

    /// Opens the environment with the most access that is allowed: for writing, or else for reading
    /// with slots in the lock file, or else as a read-only reader.
    fn open_as_allowed(&self, dir: &Path, data: &File, access: OpenMode) -> Result<Env> {
        let foreign = |cause: &str| Error::Foreign { path: dir.into(), cause: cause.into() };
        MetaPages::read(data)
            .map_err(foreign)?
            .check()
            .map_err(|flaw| named(dir, Error::corrupt(flaw)))?;
        let length = data.metadata().context(dir.display())?.len();
        let map_size = space::initial_map(length as usize, access.reserve);
        let advice = if access.read_ahead { EnvFlags::empty() } else { EnvFlags::NO_READ_AHEAD };
        let attach = |flags| self.attach(Env::open(dir, data, flags | advice, map_size)?, dir);
        let without_lock_file = || attach(EnvFlags::READ_ONLY | EnvFlags::NO_LOCK);

        // Test for write permission here. LMDB would find out only after it has created or reset
        // the lock file.
        let for_writing = File::options().write(true).open(dir.join(DATA_FILE)).map(drop);
        let may_write = !for_writing.is_err_and(|error| is_denial(&error));
        if !dir.join(LOCK_FILE).exists() {
            // Check that this is an index before creating a lock file in what may be another
            // program's directory.
            let reader = without_lock_file()?;
            // A process that can only read never creates the lock file, because the index's owner
            // might then be unable to write to it.
            if !may_write {
                return Ok(reader);
            }
        }
        // LMDB would die of SIGBUS on touching a page of the lock file for which the disk has no
        // room. So on a full disk, a reader does without the lock file. A writer carries on, unless
        // the file is new: it takes few slots, and must be able to prune.
        if let Err(NoRoom { is_new }) = reader_table::allocate(&dir.join(LOCK_FILE))
            && (access.read_only || is_new)
        {
            return without_lock_file();
        }
        match attach(if may_write { EnvFlags::empty() } else { EnvFlags::READ_ONLY }) {
            Err(Error::Io { cause, .. }) if is_denial(&cause) => without_lock_file(),
            outcome => outcome,
        }
    }

    /// Checks that `env` is a complete blockseek index, and opens the tables that it has.
    fn attach(&self, env: Env, dir: &Path) -> Result<Env> {
        let mut setup = SetupTxn::begin(&env, ffi::MDB_RDONLY)?;
        // LMDB has not read any tree page yet, so damage is found before it can follow a bad
        // pointer.
        setup.txn.check_length_and_tables(env.page_size).map_err(|error| named(dir, error))?;
        setup.txn.check_is_newest(&env.data).map_err(|error| named(dir, error))?;
        for table in self.tables {
            match setup.txn.open_dbi(table.name, 0)? {
                Some((dbi, flags)) if flags == table.flags.bits() => setup.txn.dbis[table.id] = dbi,
                None if self.older_counts.contains(&table.id) => break,
                _ => {
                    let cause = format!(
                        "it is an LMDB database without blockseek's `{}` table",
                        table.label()
                    );
                    return Err(Error::Foreign { path: dir.into(), cause });
                }
            }
            if table.id == 0 {
                // Counting the table's pages also checks them, before `recognise` reads it.
                setup.txn.count_pages(*table).map_err(|error| named(dir, error))?;
                (self.recognise)(&setup.txn, dir)?;
            }
        }
        setup.commit()?;
        Ok(env)
    }

    /// Opens the tables that this environment has no handle for yet. With `create`, it adds those
    /// that the file lacks. Otherwise another process must have added them.
    ///
    /// The tables of the newest format may still be missing then, because that process may run the
    /// previous release, which does not know them.
    pub fn open_remaining(&self, env: &Env, create: bool) -> Result<()> {
        let _alone = env.opening.lock().unwrap_or_else(PoisonError::into_inner);
        let (mode, create_flag) = if create { (0, ffi::MDB_CREATE) } else { (ffi::MDB_RDONLY, 0) };
        let mut setup = SetupTxn::begin(env, mode)?;
        // Like any write, this one must not reuse pages that read-only readers need.
        let _proxy_slot = if create { env.protect_read_only_readers()? } else { None };
        for table in self.tables {
            if !setup.txn.has(*table) {
                let opened = setup.txn.open_dbi(table.name, table.flags.bits() | create_flag)?;
                match opened {
                    Some((dbi, _)) => setup.txn.dbis[table.id] = dbi,
                    None if self.older_counts.last() == Some(&table.id) => break,
                    None => {
                        return Err(Error::corrupt(format!("table {} is missing", table.label())));
                    }
                }
            }
        }
        setup.commit()
    }

    /// Creates an empty index. The data file is built under another name and then renamed, so that
    /// a crash leaves either a complete file or none.
    fn create(&self, dir: &Path, access: OpenMode) -> Result<()> {
        fs::create_dir_all(dir).context(format_args!("creating {}", dir.display()))?;
        let lock = WriterLock::acquire(dir, access.on_wait)?;
        // Another process may have created the index while this one waited for the lock.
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
        let data = File::create(&new_path).context(new_path.display())?;
        let flags = EnvFlags::NO_SUB_DIR | EnvFlags::NO_LOCK;
        let env = Env::open(&new_path, &data, flags, NEW_MAP_SIZE)?;
        self.open_remaining(&env, true)?;
        let mut txn = WriteTxn::begin(&env)?;
        (self.initialise)(&mut txn)?;
        txn.commit()?;
        drop((env, data));
        fs::rename(&new_path, dir.join(DATA_FILE)).context(new_path.display())?;
        lock.sync_dir().context(dir.display())?;
        // If the directory is new, its entry in its parent must be durable too. The parent may not
        // be readable, so a failure is ignored.
        let _ = File::open(dir.join("..")).and_then(|parent| parent.sync_all());
        Ok(())
    }
}
