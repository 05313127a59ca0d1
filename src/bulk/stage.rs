//! Where rows wait, sorted, until all input is read and found good.

use std::path::Path;

use super::LoadOptions;
use crate::kv::{self, WriterLock};
use crate::schema::meta::Meta;
use crate::schema::selection::Selection;
use crate::sort::{SortWriter, Sorted, Sorter};
use crate::write::row::RowWriter;
use crate::{Database, Result, Snapshot};

pub(crate) struct Stage<'a> {
    pub(super) db: &'a Database,
    pub options: &'a LoadOptions,
    pub memory: usize,
    /// The index as the load found it, which the lock keeps it.
    pub meta: Meta,
    pub only: Option<Selection>,
    pub(super) rows: Sorter,
    pub(super) codes: Sorter,
    pub(super) headers: Sorter,
    pub(super) lock: WriterLock,
}

impl<'a> Stage<'a> {
    pub fn begin(db: &'a Database, options: &'a LoadOptions) -> Result<Self> {
        let lock = db.lock()?;
        let memory = kv::affordable(options.memory);
        let [rows, codes, headers] =
            [28, 1, 1].map(|share| Sorter::new(db.path(), memory / 32 * share));
        let Snapshot { txn, mut meta } = db.snapshot()?;
        options.chain_id.map_or(Ok(()), |id| meta.join_chain(id, "the chain that was named"))?;
        let only = Selection::agree(options.only.as_deref(), &txn, &meta)?;
        Ok(Self { db, options, memory, meta, only, rows, codes, headers, lock })
    }

    /// What the stage's own sorters leave to another.
    #[cfg(feature = "dump")]
    pub fn spare_memory(&self) -> usize {
        self.memory / 16
    }

    pub(super) fn finish(self) -> Result<Staged<'a>> {
        let Self { db, options, memory, rows, codes, headers, lock, .. } = self;
        Ok(Staged {
            db,
            options,
            memory,
            row_count: rows.records(),
            spilled_bytes: rows.spilled_bytes() + codes.spilled_bytes(),
            rows: rows.finish()?,
            codes: codes.finish()?,
            headers: headers.finish()?,
            job: None,
            lock,
        })
    }

    /// One of `writers` that work at once.
    pub fn writer(&self, writers: usize) -> StageWriter<'_> {
        StageWriter {
            rows: RowWriter::new(
                self.rows.writer(writers),
                self.codes.writer(writers),
                self.only.clone(),
            ),
            headers: self.headers.writer(writers),
        }
    }
}

/// The whole input, sorted.
#[allow(dead_code, reason = "for a load that commits in steps")]
pub(super) struct Staged<'a> {
    pub db: &'a Database,
    pub options: &'a LoadOptions,
    pub memory: usize,
    pub rows: Sorted,
    pub row_count: u64,
    pub codes: Sorted,
    pub headers: Sorted,
    pub spilled_bytes: u64,
    /// The same for the same files, options and index. Only an ingest of plain files has one.
    pub job: Option<u64>,
    pub lock: WriterLock,
}

impl Staged<'_> {
    /// Lets go of the lock. With `keep`, the same job can go on from what is sorted.
    pub fn end(self, keep: bool) {
        if !keep {
            clear_abandoned(self.db.path());
        }
    }
}

/// Removes what a stopped ingest kept in the index's directory. The caller holds the writer lock.
pub(crate) fn clear_abandoned(dir: &Path) {
    let _ = std::fs::remove_dir_all(dir.join(".ingest"));
}

pub(crate) struct StageWriter<'s> {
    pub rows: RowWriter<'s>,
    pub(super) headers: SortWriter<'s>,
}

impl StageWriter<'_> {
    pub fn finish(mut self) -> Result<()> {
        self.rows.flush()?;
        self.headers.flush()
    }
}
