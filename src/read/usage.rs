//! Reports how the data file's space is used, and which reader keeps pages from being reused.
//!
//! LMDB's statistics for a table leave out the sub-trees that hold the duplicates of a key. So
//! those are counted by walking the table, or for `history` by subtracting all else from the file's
//! total.

use heed::DatabaseFlags;

use super::Snapshot;
use crate::Result;
use crate::error::IoContext;
use crate::schema::{HISTORY, TABLES};

/// The space that an index takes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Usage {
    /// The length of the data file.
    pub file_bytes: u64,
    /// The size of one page.
    pub page_size: u64,
    /// Pages that later writes will reuse.
    pub free_pages: u64,
    /// Every table.
    pub tables: Vec<TableUsage>,
    /// The oldest snapshot in any process, other than the one that made this report.
    pub oldest_reader: Option<OldestReader>,
}

/// The space that one table takes.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TableUsage {
    /// Its name.
    pub name: &'static str,
    /// Its values, counting each duplicate.
    pub entries: u64,
    /// Its pages in bytes, duplicate sub-trees included.
    pub bytes: u64,
}

/// The reader that keeps the most pages from being reused.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct OldestReader {
    /// Its process, by the id that it has in its own container.
    pub pid: u32,
    /// Commits since it began.
    pub commits_behind: u64,
}

impl Snapshot {
    /// The size of each table, the free pages, and the oldest reader.
    ///
    /// # Errors
    /// Fails only if the index cannot be read.
    pub fn usage(&self) -> Result<Usage> {
        let env = &self.txn.env;
        let page_size = env.page_size as u64;
        let counts = self.txn.page_counts()?;
        let mut tables = Vec::new();
        for table in TABLES.into_iter().filter(|table| self.txn.has(*table)) {
            let pages = match table.flags.contains(DatabaseFlags::DUP_SORT) {
                true if table.id != HISTORY.id => self.txn.count_pages(table)?,
                _ => self.txn.main_pages(table)?,
            };
            tables.push(TableUsage {
                name: table.label(),
                entries: self.txn.entries(table)?,
                bytes: pages.saturating_mul(page_size),
            });
        }
        // `history` is too large to walk. Its sub-trees are taken to have all the pages that are in
        // use and belong to nothing else.
        if let Some(counts) = &counts {
            let rest =
                counts.used.saturating_sub(counts.free).saturating_sub(counts.own) * page_size;
            let rest = tables.iter().fold(rest, |rest, table| rest.saturating_sub(table.bytes));
            tables[HISTORY.id].bytes += rest;
        }

        let (free_pages, newest) = (counts.map_or(0, |counts| counts.free), self.txn.newest_id()?);
        let oldest_reader = env.oldest_reader(self.txn.id())?.map(|reader| OldestReader {
            pid: reader.pid,
            commits_behind: newest.saturating_sub(reader.txn_id),
        });
        let file_bytes = env.data.metadata().context(env.dir.display())?.len();
        Ok(Usage { file_bytes, page_size, free_pages, tables, oldest_reader })
    }
}
