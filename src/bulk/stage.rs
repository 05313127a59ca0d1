//! The first phase of a bulk load: collects and sorts the input, before any table is written.
//!
//! A `Stage` takes the writer lock, and has a sorter each for rows, code and headers. Any number of
//! threads fill it, each through its own `StageWriter`. Once all input has been read and checked,
//! `Stage::load` turns it into a `Staged` and writes it to the index.

#[cfg(feature = "dump")]
mod checkpoint;
mod folder;

use std::sync::Arc;

pub(crate) use folder::clear_abandoned;

use self::folder::FolderGuard;
use super::LoadOptions;
use crate::kv::{self, WriterLock};
use crate::schema::address_filter::AddressFilter;
use crate::schema::meta::Meta;
use crate::sort::{SortWriter, Sorted, Sorter};
use crate::write::row::RowWriter;
use crate::{Database, Result, Snapshot};

/// The sorters' memory is handed out in this many equal shares.
const MEMORY_SHARES: usize = 32;
/// The shares of the sorters for rows, code and headers. Rows are most of any large input.
const SORTER_SHARES: [usize; 3] = [28, 1, 1];
/// The spare sorter gets the memory divided by this, which is the two shares that are left.
#[cfg(feature = "dump")]
const SPARE_MEMORY_DIVISOR: usize = 16;

pub(crate) struct Stage<'a> {
    pub(super) db: &'a Database,
    pub options: &'a LoadOptions,
    /// The bytes that the load may use, which can be fewer than the options allow.
    pub memory: usize,
    /// The index's `meta` as the load found it. The lock keeps other writers from changing it.
    pub meta: Meta,
    /// The addresses to keep, from the options or from the index.
    pub only: Option<AddressFilter>,
    pub(super) rows: Sorter,
    pub(super) codes: Sorter,
    pub(super) headers: Sorter,
    /// A sorter for records from which `crate::dump` derives more rows once all input is read.
    #[cfg(feature = "dump")]
    pub spare: Sorter,
    /// The load's fingerprint, if it can be resumed. Only a load with the same job resumes a
    /// stopped one, so equal jobs must have the same rows.
    pub job: Option<u64>,
    /// Whether the sorted runs must be read as they are, without merging any first.
    is_sealed: bool,
    /// Declared before the lock, so that the folder is removed while the lock is still held.
    guard: FolderGuard<'a>,
    pub(super) lock: Arc<WriterLock>,
}

impl<'a> Stage<'a> {
    /// Waits for the writer lock, and starts an empty stage.
    pub fn begin(db: &'a Database, options: &'a LoadOptions) -> Result<Self> {
        Self::under_lock(db, options, Arc::new(db.lock()?))
    }

    /// Like `begin`, for a caller that holds the writer lock across several loads.
    pub fn under_lock(
        db: &'a Database,
        options: &'a LoadOptions,
        lock: Arc<WriterLock>,
    ) -> Result<Self> {
        let memory = kv::affordable(options.memory);
        let [rows, codes, headers] =
            SORTER_SHARES.map(|share| Sorter::new(db.path(), memory / MEMORY_SHARES * share));
        let Snapshot { txn, mut meta, .. } = db.snapshot()?;
        options
            .chain_id
            .map_or(Ok(()), |id| meta.join_chain(id, "the given chain specification"))?;
        let only = AddressFilter::agree(options.only.as_deref(), &txn, &meta)?;
        Ok(Self {
            db,
            options,
            memory,
            meta,
            only,
            rows,
            codes,
            headers,
            #[cfg(feature = "dump")]
            spare: Sorter::new(db.path(), memory / SPARE_MEMORY_DIVISOR),
            job: None,
            is_sealed: false,
            guard: FolderGuard { index_dir: db.path(), keeps: false },
            lock,
        })
    }

    /// Ends the sorting. All writers must have finished.
    pub(super) fn finish(self) -> Result<Staged<'a>> {
        let (row_count, is_sealed) = (self.rows.records(), self.is_sealed);
        let sorted = |it: Sorter| if is_sealed { Ok(it.take_sorted()) } else { it.finish() };
        Ok(Staged {
            db: self.db,
            options: self.options,
            memory: self.memory,
            row_count,
            spilled_bytes: self.rows.spilled_bytes() + self.codes.spilled_bytes(),
            rows: sorted(self.rows)?,
            codes: sorted(self.codes)?,
            headers: sorted(self.headers)?,
            job: self.job,
            guard: self.guard,
            _lock: self.lock,
        })
    }

    /// Returns a writer. `writers` is how many will work at once, and so share the memory.
    pub fn writer(&self, writers: usize) -> StageWriter<'_> {
        self.writer_at(usize::MAX, writers)
    }

    /// Like `writer`, with a rank that makes the order of equal keys repeatable: this writer's
    /// records come after those of writers with a lower `place`.
    pub fn writer_at(&self, place: usize, writers: usize) -> StageWriter<'_> {
        let [rows, codes, headers] = [&self.rows, &self.codes, &self.headers]
            .map(|sorter| sorter.writer(writers).with_writer_order(place));
        StageWriter {
            rows: RowWriter::new(rows, codes, self.only.clone()),
            headers,
            keeps_transaction_hashes: self.options.keeps_transaction_hashes,
        }
    }
}

/// The whole input, sorted.
pub(super) struct Staged<'a> {
    pub db: &'a Database,
    pub options: &'a LoadOptions,
    pub memory: usize,
    pub rows: Sorted,
    pub row_count: u64,
    pub codes: Sorted,
    pub headers: Sorted,
    pub spilled_bytes: u64,
    pub job: Option<u64>,
    /// Declared before the lock, so that the folder is removed while the lock is still held.
    guard: FolderGuard<'a>,
    _lock: Arc<WriterLock>,
}

impl Staged<'_> {
    /// Releases the lock. With `keep`, any checkpoint stays on disk for the same job to resume
    /// from.
    pub fn end(mut self, keep: bool) {
        self.guard.keeps = keep;
    }
}

/// One thread's handle for adding to a `Stage`. It must be finished, or buffered records are lost.
pub(crate) struct StageWriter<'s> {
    pub rows: RowWriter<'s>,
    pub(super) headers: SortWriter<'s>,
    pub(super) keeps_transaction_hashes: bool,
}

impl StageWriter<'_> {
    pub fn finish(mut self) -> Result<()> {
        self.rows.flush()?;
        self.headers.flush()
    }
}
