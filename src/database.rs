//! Opening an index, and the writes that span it.

use std::path::Path;
use std::sync::Arc;

use crate::kv::{OpenMode, SharedEnv, WriterLock};
use crate::progress::Watcher;
use crate::schema::LAYOUT;
use crate::write::{Unfinished, Writer};
use crate::{Block, Error, Progress, Result, Snapshot, bulk, search};

/// Entries that one transaction of a deep unwind or a prune erases.
const STEP_ENTRIES: usize = 50_000;
/// What rebuilding secondary indexes may sort in, outside a bulk load.
pub(crate) const INDEX_MEMORY: usize = 512 << 20;

/// How to open a [`Database`].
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
    /// For reading and writing an index that exists.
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

    /// Lets the system read ahead. On a cold cache that speeds up whatever walks whole tables,
    /// and slows each seek several times over. A process's first handle on an index decides.
    pub fn read_ahead(mut self, read_ahead: bool) -> Self {
        self.access.read_ahead = read_ahead;
        self
    }

    /// Address space to start with, in place of 1 TiB. It costs neither memory nor disk, and
    /// grows as needed; lower it only to have hundreds of indexes open at once.
    pub fn reserve(mut self, bytes: usize) -> Self {
        self.access.reserve = bytes;
        self
    }

    /// Has `hook` called with the directory, once, when a write must wait for another writer.
    pub fn on_wait(mut self, hook: fn(&Path)) -> Self {
        self.access.on_wait = hook;
        self
    }

    /// Opens the index in the directory `path`.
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
#[derive(Clone)]
pub struct Database {
    pub(crate) env: Arc<SharedEnv>,
    read_only: bool,
    pub(crate) on_wait: fn(&Path),
    watcher: Watcher,
}

impl Database {
    /// Opens the index at `path`, and creates it if there is none.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::new().create(true).open(path)
    }

    /// Opens the index at `path`, which must exist.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        OpenOptions::new().open(path)
    }

    /// The index's directory.
    pub fn path(&self) -> &Path {
        &self.env.dir
    }

    /// The index as it is now.
    pub fn snapshot(&self) -> Result<Snapshot> {
        Snapshot::take(&self.env, &self.watcher)
    }

    /// A handle whose backups, and whose snapshots' verifying and exports, report to `progress`.
    /// Cancelling that stops those, searches and batches with [`Error::Interrupted`].
    #[must_use]
    pub fn watched_by(&self, progress: Arc<Progress>) -> Self {
        Self { watcher: Watcher(Some(progress)), ..self.clone() }
    }

    /// Adds one block. [`transaction`](Self::transaction) commits several at once.
    pub fn apply(&self, block: &Block) -> Result<()> {
        self.with_prefetch(&[block], || self.write(|writer| writer.apply(&[block]).map(drop)))
    }

    /// Makes `block` the head, as if the later ones had never been added.
    ///
    /// A deep unwind takes several commits, each ending on a whole block; if it is interrupted,
    /// call it again. A block that is not kept is refused before anything changes.
    pub fn unwind(&self, block: u64) -> Result<()> {
        let _lock = self.lock()?;
        // A mistyped block must not cost a stopped load its work.
        self.snapshot()?.meta.span()?.check(block)?;
        self.unwind_locked(block)
    }

    pub(crate) fn unwind_locked(&self, block: u64) -> Result<()> {
        while !self.write_locked(|writer| writer.unwind(block, STEP_ENTRIES))? {}
        Ok(())
    }

    /// Makes `block` the oldest whose state can be read, and frees the space of older ones.
    ///
    /// It works in short commits, between which other writers get their turn. Readers see the
    /// new edge from the first on; if it is interrupted, the next prune frees the rest.
    pub fn prune(&self, block: u64) -> Result<()> {
        // However many of the steps wait, the hook hears of one.
        let mut on_wait = Some(self.on_wait);
        loop {
            let _lock = self.lock_with(|dir| on_wait.take().map_or((), |hook| hook(dir)))?;
            if self.write_locked(|writer| writer.prune(block, STEP_ENTRIES))? {
                return Ok(());
            }
        }
    }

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

    pub(crate) fn write_locked<T>(
        &self,
        mut change: impl FnMut(&mut Writer<'_>) -> Result<T>,
    ) -> Result<T> {
        bulk::clear_abandoned(self.path());
        loop {
            let done = self.env.with_room(|| {
                let mut writer = Writer::begin(&self.env)?;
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

    /// Clears away a load or an upgrade that was stopped, if it `is_abandoned`.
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
