//! Finding and creating environments, without harm to what is not ours.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, PoisonError};

use heed::EnvFlags;
use lmdb_master_sys as ffi;

use super::data_file::DataFile;
use super::reader_table::{self, NoRoom};
use super::txn::SetupTxn;
use super::{DATA_FILE, Env, LOCK_FILE, SharedEnv, Table, Txn, WriteTxn, WriterLock, space};
use crate::error::IoContext;
use crate::{Error, Result};

const NEW_DATA_FILE: &str = "data.mdb.new";

/// The tables of a database, and how to mark and recognise it.
pub(crate) struct TableSet {
    /// The first is the one that `recognise` reads.
    pub tables: &'static [Table],
    /// How many of them the files of older formats have. Such a file gains the rest together.
    pub older_counts: &'static [usize],
    pub initialise: fn(&mut WriteTxn<'_>) -> Result<()>,
    pub recognise: fn(&Txn, &Path) -> Result<()>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenMode {
    pub create: bool,
    /// The caller will not write.
    pub read_only: bool,
    pub read_ahead: bool,
    /// Address space to reserve, where it can be had.
    pub reserve: usize,
    /// Told the directory, before a wait for another writer.
    pub on_wait: fn(&Path),
}

fn is_denial(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
}

fn named(dir: &Path, error: Error) -> Error {
    match error {
        Error::Corrupt { detail } => Error::corrupt(format!("{}: {detail}", dir.display())),
        other => other,
    }
}

impl TableSet {
    pub fn open(&self, dir: &Path, access: OpenMode) -> Result<Arc<SharedEnv>> {
        if !dir.join(DATA_FILE).is_file() {
            if !access.create {
                return Err(Error::NotFound { path: dir.into() });
            }
            self.create(dir, access)?;
        }
        SharedEnv::get_or(dir, |data| self.open_as_allowed(dir, data, access))
    }

    /// For writing, or else as a reader in the lock file, or else as a guest.
    fn open_as_allowed(&self, dir: &Path, data: &File, access: OpenMode) -> Result<Env> {
        let foreign = |cause: &str| Error::Foreign { path: dir.into(), cause: cause.into() };
        DataFile::read(data)
            .map_err(foreign)?
            .check()
            .map_err(|flaw| named(dir, Error::corrupt(flaw)))?;
        let length = data.metadata().context(dir.display())?.len();
        let map_size = space::initial_map(length as usize, access.reserve);
        let advice = if access.read_ahead { EnvFlags::empty() } else { EnvFlags::NO_READ_AHEAD };
        let attach = |flags| self.attach(Env::open(dir, data, flags | advice, map_size)?, dir);
        let as_guest = || attach(EnvFlags::READ_ONLY | EnvFlags::NO_LOCK);

        // LMDB would find this out only after it has made or reset the lock file.
        let for_writing = File::options().write(true).open(dir.join(DATA_FILE)).map(drop);
        let may_write = !for_writing.is_err_and(|error| is_denial(&error));
        if !dir.join(LOCK_FILE).exists() {
            // Look without making a lock file in what may be another program's directory.
            let guest = as_guest()?;
            // A mere reader makes none at all: the index's owner might not be able to write to it.
            if !may_write {
                return Ok(guest);
            }
        }
        // LMDB would die of SIGBUS at the first page of the lock file that the disk has no room for.
        // A writer takes few slots, and must go on so that it can prune.
        if let Err(NoRoom { is_new }) = reader_table::allocate(&dir.join(LOCK_FILE))
            && (access.read_only || is_new)
        {
            return as_guest();
        }
        match attach(if may_write { EnvFlags::empty() } else { EnvFlags::READ_ONLY }) {
            Err(Error::Io { cause, .. }) if is_denial(&cause) => as_guest(),
            outcome => outcome,
        }
    }

    /// Checks that `env` is whole and ours, and opens its tables.
    fn attach(&self, env: Env, dir: &Path) -> Result<Env> {
        let mut setup = SetupTxn::begin(&env, ffi::MDB_RDONLY)?;
        // LMDB has read no page yet.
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
                setup.txn.count_pages(*table).map_err(|error| named(dir, error))?;
                (self.recognise)(&setup.txn, dir)?;
            }
        }
        setup.commit()?;
        Ok(env)
    }

    /// Opens the tables that another process has added, or else, if told to `create`, adds them.
    /// That process may be of the previous release, which does not know the newest tables.
    pub fn open_remaining(&self, env: &Env, create: bool) -> Result<()> {
        let _alone = env.opening.lock().unwrap_or_else(PoisonError::into_inner);
        let (mode, wish) = if create { (0, ffi::MDB_CREATE) } else { (ffi::MDB_RDONLY, 0) };
        let mut setup = SetupTxn::begin(env, mode)?;
        // As any write must, this one keeps off the pages that guests read.
        let _stand_in = if create { env.stand_in_for_guests()? } else { None };
        for table in self.tables {
            if !setup.txn.has(*table) {
                let opened = setup.txn.open_dbi(table.name, table.flags.bits() | wish)?;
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

    /// Builds the data file under another name, so that a crash leaves all of it or none.
    fn create(&self, dir: &Path, access: OpenMode) -> Result<()> {
        fs::create_dir_all(dir).context(format_args!("creating {}", dir.display()))?;
        let lock = WriterLock::acquire(dir, access.on_wait)?;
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
        let env = Env::open(&new_path, &data, flags, 1 << 20)?;
        self.open_remaining(&env, true)?;
        let mut txn = WriteTxn::begin(&env)?;
        (self.initialise)(&mut txn)?;
        txn.commit()?;
        drop((env, data));
        fs::rename(&new_path, dir.join(DATA_FILE)).context(new_path.display())?;
        lock.sync_dir().context(dir.display())?;
        // A new directory's own name must be durable too, where its parent may be read.
        let _ = File::open(dir.join("..")).and_then(|parent| parent.sync_all());
        Ok(())
    }
}
