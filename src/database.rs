//! Opens an index, and runs the writes that change it.
//!
//! Every write follows the same order. It takes the writer lock, which excludes the writers of all
//! processes. It rolls back any load that was left unfinished. It then makes its changes through a
//! `write::Writer`, brings the secondary indexes up to date, stores the `meta` record and commits.
//! Readers take no lock, and see each commit whole or not at all.

use std::path::Path;
use std::sync::Arc;

use crate::kv::{OpenMode, SharedEnv, WriterLock};
use crate::progress::Watcher;
use crate::schema::LAYOUT;
use crate::write::{Unfinished, Writer};
use crate::{Block, Error, Progress, Result, Snapshot, bulk, search};

/// How many entries one commit of a deep unwind or a prune erases. It bounds the pages that the
/// commit holds in memory, and how long it keeps other writers waiting.
const STEP_ENTRIES: usize = 50_000;
/// The memory in which secondary indexes are sorted when they are rebuilt outside a bulk load.
pub(crate) const INDEX_MEMORY: usize = 512 << 20;

/// How to open a [`Database`].
///
/// ```
/// use blockseek::{Database, OpenOptions};
///
/// # let dir = tempfile::tempdir()?;
/// # drop(Database::create(dir.path())?);
/// let db = OpenOptions::new().read_only(true).open(dir.path())?;
/// assert_eq!(db.snapshot()?.head(), None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct OpenOptions {
    access: OpenMode,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            access: OpenMode {
                create: false,
                read_only: false,
                read_ahead: false,
                reserve: 1 << 40,
                on_wait: |_| {},
            },
        }
    }
}

impl OpenOptions {
    /// Options for reading and writing an index that already exists.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes an empty index if the directory is missing or empty.
    pub fn create(mut self, create: bool) -> Self {
        self.access.create = create;
        self
    }

    /// Refuses writes through this handle, and never creates anything.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.access.read_only = read_only;
        self
    }

    /// Lets the operating system read ahead in the file.
    ///
    /// When the file is not cached, that speeds up work on whole tables, but makes each seek
    /// several times slower. The first handle that a process opens on an index decides for all of
    /// them.
    pub fn read_ahead(mut self, read_ahead: bool) -> Self {
        self.access.read_ahead = read_ahead;
        self
    }

    /// Sets how much address space is mapped at first. The default is 1 TiB.
    ///
    /// It costs neither memory nor disk, and the map grows as needed. Lower it only to have
    /// hundreds of indexes open at once.
    pub fn reserve(mut self, bytes: usize) -> Self {
        self.access.reserve = bytes;
        self
    }

    /// Calls `hook` with the index's directory, once, when a write must wait for another writer.
    pub fn on_wait(mut self, hook: fn(&Path)) -> Self {
        self.access.on_wait = hook;
        self
    }

    /// Opens the index in the directory `path`.
    ///
    /// # Errors
    /// - [`Error::NotFound`] if there is no index, and none is to be created.
    /// - [`Error::Foreign`] if the path holds something else, which is left untouched.
    /// - [`Error::Version`] if a later release wrote the index.
    pub fn open(self, path: impl AsRef<Path>) -> Result<Database> {
        let access =
            OpenMode { create: self.access.create && !self.access.read_only, ..self.access };
        let env = LAYOUT.open(path.as_ref(), access)?;
        Ok(Database {
            env,
            read_only: access.read_only,
            on_wait: access.on_wait,
            watcher: Watcher::default(),
        })
    }
}

/// A history index in a directory. Clones are cheap, and share it.
///
/// Any number of threads and processes may read; writers take turns. Every write is atomic
/// unless it says otherwise, and durable once it returns.
///
/// ```
/// use blockseek::{Address, Block, Database, U256};
///
/// # let dir = tempfile::tempdir()?;
/// let db = Database::create(dir.path())?;
/// let alice = Address::repeat_byte(0xa1);
/// db.apply(&Block::base_state(0))?;
///
/// let mut block = Block::new(1);
/// block.account(alice).balance(U256::from(5));
/// db.apply(&block)?;
/// assert_eq!(db.snapshot()?.account(alice, 1)?.balance, Some(U256::from(5)));
///
/// // After a reorg, undo the block.
/// db.unwind(0)?;
/// assert_eq!(db.snapshot()?.head(), Some(0));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Database {
    pub(crate) env: Arc<SharedEnv>,
    read_only: bool,
    pub(crate) on_wait: fn(&Path),
    watcher: Watcher,
}

impl Database {
    /// Opens the index at `path`, and creates it if there is none.
    ///
    /// # Errors
    /// It fails as [`OpenOptions::open`] does.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::new().create(true).open(path)
    }

    /// Opens the index at `path`, which must exist.
    ///
    /// # Errors
    /// It fails as [`OpenOptions::open`] does.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::new().open(path)
    }

    /// The index's directory.
    pub fn path(&self) -> &Path {
        &self.env.dir
    }

    /// Takes a consistent view of the index as it is now. Later writes do not change it.
    pub fn snapshot(&self) -> Result<Snapshot> {
        Snapshot::take(&self.env, &self.watcher)
    }

    /// Returns a handle that reports the progress of backups, verification and exports to
    /// `progress`.
    ///
    /// Cancelling `progress` stops those, and also searches and batches, with
    /// [`Error::Interrupted`].
    #[must_use]
    pub fn watched_by(&self, progress: Arc<Progress>) -> Self {
        Self { watcher: Watcher(Some(progress)), ..self.clone() }
    }

    /// Adds one block after the head. Use [`transaction`](Self::transaction) to commit several at
    /// once.
    ///
    /// # Errors
    /// - [`Error::AlreadyIndexed`] if the block is not above the head.
    /// - [`Error::MissingBlocks`] if blocks are missing between the head and this one.
    /// - [`Error::BlockTooLarge`] if its number is above [`MAX_BLOCK`](crate::MAX_BLOCK).
    /// - [`Error::ChainMismatch`] if it names another chain than the index has.
    /// - [`Error::Invalid`] if it does not fit the index in another way, such as a base state for
    ///   an index that has blocks.
    /// - [`Error::ReadOnly`] if the handle cannot write.
    pub fn apply(&self, block: &Block) -> Result<()> {
        self.with_prefetch(&[block], || self.write(|writer| writer.apply(&[block]).map(drop)))
    }

    /// Makes `block` the head, as if the later blocks had never been added.
    ///
    /// A deep unwind takes several commits, each of which ends on a whole block. If it is
    /// interrupted, call it again.
    ///
    /// # Errors
    /// Before anything changes, it fails with [`Error::AboveHead`], [`Error::BelowOldest`] or
    /// [`Error::Empty`] if the index does not have the state of `block`, and with
    /// [`Error::ReadOnly`] if the handle cannot write.
    pub fn unwind(&self, block: u64) -> Result<()> {
        let _lock = self.lock()?;
        // Any write first rolls back an unfinished load. Checking the block before that keeps a
        // mistyped number from costing the load its progress.
        self.snapshot()?.meta.span()?.check(block)?;
        self.unwind_locked(block)
    }

    /// As [`unwind`](Self::unwind), for a caller that holds the writer lock.
    pub(crate) fn unwind_locked(&self, block: u64) -> Result<()> {
        while !self.write_locked(|writer| writer.unwind(block, STEP_ENTRIES))? {}
        Ok(())
    }

    /// Makes `block` the oldest block whose state can be read, and frees the space of older ones
    /// for reuse.
    ///
    /// It works in short commits, between which other writers get their turn. Readers see the new
    /// oldest block from the first commit on. If it is interrupted, the next prune frees the rest.
    ///
    /// # Errors
    /// It fails with [`Error::AboveHead`] or [`Error::Empty`] if the index has not reached `block`,
    /// and with [`Error::ReadOnly`] if the handle cannot write.
    pub fn prune(&self, block: u64) -> Result<()> {
        // The hook is called at most once, however many of the steps have to wait.
        let mut on_wait = Some(self.on_wait);
        loop {
            let _lock = self.lock_with(|dir| on_wait.take().map_or((), |hook| hook(dir)))?;
            if self.write_locked(|writer| writer.prune(block, STEP_ENTRIES))? {
                return Ok(());
            }
        }
    }

    /// Takes the writer lock, and waits for as long as another writer has it.
    pub(crate) fn lock(&self) -> Result<WriterLock> {
        self.lock_with(self.on_wait)
    }

    fn lock_with(&self, on_wait: impl FnOnce(&Path)) -> Result<WriterLock> {
        if self.read_only || self.env.read_only {
            return Err(Error::ReadOnly);
        }
        WriterLock::acquire(self.path(), on_wait)
    }

    /// Runs `change` in one transaction. It runs again if the map has to grow.
    pub(crate) fn write<T>(&self, change: impl FnMut(&mut Writer<'_>) -> Result<T>) -> Result<T> {
        let _lock = self.lock()?;
        self.write_locked(change)
    }

    /// As [`write`](Self::write), for a caller that holds the writer lock.
    pub(crate) fn write_locked<T>(
        &self,
        mut change: impl FnMut(&mut Writer<'_>) -> Result<T>,
    ) -> Result<T> {
        bulk::clear_abandoned(self.path());
        loop {
            let done = self.env.with_room(|| {
                let mut writer = Writer::begin(&self.env)?;
                // An unfinished load has written beyond the head. That must be rolled back, in
                // commits of its own, before anything else is added.
                if Unfinished::load(&writer.txn)?.is_some() {
                    return Ok(None);
                }
                let outcome = change(&mut writer)?;
                self.commit(writer, INDEX_MEMORY).map(|()| Some(outcome))
            })?;
            match done {
                Some(outcome) => return Ok(outcome),
                None => self.roll_back(|_| true)?,
            }
        }
    }

    /// Rolls back a load or an upgrade that was stopped, if `is_abandoned` says that it will not be
    /// resumed.
    pub(crate) fn roll_back(&self, is_abandoned: impl Fn(&Unfinished) -> bool) -> Result<()> {
        let step = || {
            let mut writer = Writer::begin(&self.env)?;
            let Some(work) = Unfinished::load(&writer.txn)?.filter(&is_abandoned) else {
                return Ok(false);
            };
            writer.roll_back(work, STEP_ENTRIES)?;
            self.commit(writer, INDEX_MEMORY).map(|()| true)
        };
        while self.env.with_room(step)? {}
        Ok(())
    }

    /// Brings the secondary indexes up to date, and commits.
    pub(crate) fn commit(&self, mut writer: Writer<'_>, memory: usize) -> Result<()> {
        search::maintain(self, &mut writer, memory)?;
        writer.meta.store(&mut writer.txn)?;
        writer.txn.commit()
    }
}

impl std::fmt::Debug for Database {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Database").field("path", &self.path()).finish_non_exhaustive()
    }
}
