//! What can be told of a snapshot from its pages alone.

use std::fs::File;

use heed::DatabaseFlags;

use super::data_file::DataFile;
use super::map::FIRST_PAGE;
use super::tree::{Claims, Survey, Tree, TreeCursor};
use super::{KeyRange, ReadTxn, Table, Txn};
use crate::{Error, Result};

/// Where a snapshot's pages go.
pub(crate) struct PageCounts {
    pub used: u64,
    /// Those that wait for reuse.
    pub free: u64,
    /// Those that LMDB needs for itself.
    pub own: u64,
}

impl Txn {
    /// Checks what opening reads: the file's length, and the list of tables.
    pub(super) fn check_length_and_tables(&self, page_size: usize) -> Result<()> {
        let Some((view, map)) = self.view().zip(self.map()) else { return Ok(()) };
        let claims = Claims::new(view.used);
        let mut survey = Survey::new(map, &claims);
        // LMDB never writes a page that it allocates and frees in one transaction, so a sound
        // file may end early. Every page past its end is then on the free list.
        let (missing, mut free) = (view.used - view.present, 0);
        let count = |page| free += u64::from(page >= view.present);
        if missing > 0 && (survey.free_list(&view.free, count).is_err() || free != missing) {
            let [has, needs] = [view.present, view.used].map(|pages| pages * page_size as u64);
            let flaw = format!("its data file is truncated: it has {has} of {needs} bytes");
            return Err(Error::corrupt(flaw));
        }
        Ok(survey.list_of_tables(&view.tables)?)
    }

    /// A damaged id can pass the newest commit off as the one before. It then has more pages than
    /// its supposed successor, or has freed some in a later transaction.
    pub(super) fn check_is_newest(&self, data: &File) -> Result<()> {
        let Some((view, map)) = self.view().zip(self.map()) else { return Ok(()) };
        let read = || DataFile::read(data).map_err(Error::corrupt);
        let older = read()?.older();
        let free_list = TreeCursor::new(map, &Tree::of(&older.free_list), DatabaseFlags::empty());
        let last = free_list.and_then(|mut list| list.last()).ok().flatten();
        let freed_by = last.and_then(|(key, _)| key.try_into().ok()).map_or(0, u64::from_ne_bytes);
        let is_later = older.last_page >= view.used || freed_by > self.id();
        // After a commit in between, those were no longer its pages.
        if is_later && read()?.newest_id() == self.id() {
            return Err(Error::corrupt("the two first pages of its data file disagree"));
        }
        Ok(())
    }

    /// Checks every page of `table`, and counts them.
    pub fn count_pages(&self, table: Table) -> Result<u64> {
        let Some((view, map)) = self.view().zip(self.map()) else { return self.main_pages(table) };
        let (tree, claims) = (self.tree(table)?, Claims::new(view.used));
        let count = Survey::new(map, &claims).table(tree, table.flags, &KeyRange::default())?;
        count.compare_with(tree)?;
        Ok(count.pages + count.sub_tree_pages)
    }
}

impl ReadTxn {
    /// `None` where the layout of pages is not known.
    pub fn page_counts(&self) -> Result<Option<PageCounts>> {
        let Some((view, map)) = self.view().zip(self.map()) else { return Ok(None) };
        let mut free = 0;
        Survey::new(map, &Claims::new(view.used)).free_list(&view.free, |_| free += 1)?;
        let own = FIRST_PAGE + view.free.pages + view.tables.pages;
        Ok(Some(PageCounts { used: view.used, free, own }))
    }

    /// The id of the file's newest commit.
    pub fn newest_id(&self) -> Result<u64> {
        Ok(DataFile::read(&self.env.data).map_err(Error::corrupt)?.newest_id())
    }
}
