//! Where the file's bytes go, and who is reading them.

use heed::DatabaseFlags;

use super::Snapshot;
use crate::error::IoContext;
use crate::kv::pages::DataFile;
use crate::schema::{HISTORY, TABLES};
use crate::{Error, Result};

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
    /// The oldest snapshot in any process, besides the one asked.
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
    pub fn usage(&self) -> Result<Usage> {
        let env = &self.txn.env;
        let page_size = env.page_size as u64;
        let file = DataFile::read(&env.data).map_err(Error::corrupt)?;
        let (free_pages, own_pages) = self.txn.free_and_own_pages()?;
        // `history` is too large to walk, but if the file is as of this snapshot, it has the
        // pages that nothing else has.
        let by_remainder = file.txn_id == self.txn.id();
        let mut tables = Vec::new();
        for table in TABLES.into_iter().filter(|table| self.txn.has(*table)) {
            let tree = self.txn.tree(table)?;
            let pages = match table.flags.contains(DatabaseFlags::DUP_SORT) {
                true if by_remainder && table.id == HISTORY.id => 0,
                true => file.count_pages(tree).map_err(Error::corrupt)?,
                false => tree.pages,
            };
            tables.push(TableUsage {
                name: table.label(),
                entries: self.txn.entries(table)?,
                bytes: pages * page_size,
            });
        }
        if by_remainder {
            let others = tables.iter().map(|table| table.bytes).sum::<u64>()
                + (free_pages + own_pages) * page_size;
            tables[HISTORY.id].bytes = file.used_bytes().saturating_sub(others);
        }

        let oldest_reader = env.oldest_reader(self.txn.id())?.map(|reader| OldestReader {
            pid: reader.pid,
            commits_behind: file.txn_id.saturating_sub(reader.txn_id),
        });
        let file_bytes = env.data.metadata().context(env.dir.display())?.len();
        Ok(Usage { file_bytes, page_size, free_pages, tables, oldest_reader })
    }
}
