//! Where rows wait, sorted, until all input is read and found good.

use super::LoadOptions;
use crate::kv::{self, WriterLock};
use crate::schema::meta::Meta;
use crate::schema::selection::Selection;
use crate::sort::{SortWriter, Sorter};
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
