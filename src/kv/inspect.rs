//! Checks and statistics that need only a snapshot's pages, and not the meaning of its records.
//!
//! `open` runs the checks before LMDB reads any tree, and `stat` and `backup` use the page counts.
//! If LMDB's layout is not recognised, the checks are skipped.

use std::fs::File;

use heed::DatabaseFlags;

use super::map::FIRST_PAGE;
use super::meta_pages::MetaPages;
use super::tree::{ClaimedPages, Tree, TreeChecker, TreeCursor};
use super::{KeyRange, ReadTxn, Table, Txn};
use crate::{Error, Result};

/// How a snapshot's pages are used.
pub(crate) struct PageCounts {
    /// All allocated pages, including the two kinds below.
    pub used: u64,
    /// The pages that await reuse.
    pub free: u64,
    /// The pages that LMDB needs for itself: the meta pages, the free list and the list of tables.
    pub own: u64,
}

impl Txn {
    /// Checks that the file is not truncated, and that the list of tables is sound.
    pub(super) fn check_length_and_tables(&self, page_size: usize) -> Result<()> {
        let Some((view, map)) = self.view().zip(self.map()) else { return Ok(()) };
        let claims = ClaimedPages::new(view.used);
        let mut checker = TreeChecker::new(map, &claims);
        // LMDB never writes a page that it allocates and frees in one transaction, so a sound file
        // may end before its last allocated page. Every page past its end is then on the free list.
        let (missing, mut free) = (view.used - view.present, 0);
        let count = |page| free += u64::from(page >= view.present);
        if missing > 0 && (checker.free_list(&view.free, count).is_err() || free != missing) {
            let [has, needs] = [view.present, view.used].map(|pages| pages * page_size as u64);
            let flaw = format!("its data file is truncated: it has {has} of {needs} bytes");
            return Err(Error::corrupt(flaw));
        }
        Ok(checker.list_of_tables(&view.tables)?)
    }

    /// Checks that LMDB has started from the newest commit.
    ///
    /// A damaged id can make the newest meta page look like the older one, which would silently
    /// lose a commit. That shows if the supposedly older commit has more pages than this one, or
    /// has pages on its free list that a later transaction freed.
    pub(super) fn check_is_newest(&self, data: &File) -> Result<()> {
        let Some((view, map)) = self.view().zip(self.map()) else { return Ok(()) };
        let read = || MetaPages::read(data).map_err(Error::corrupt);
        let older = read()?.older();
        let free_list = TreeCursor::new(map, &Tree::of(&older.free_list), DatabaseFlags::empty());
        let last = free_list.and_then(|mut list| list.last()).ok().flatten();
        let freed_by = last.and_then(|(key, _)| key.try_into().ok()).map_or(0, u64::from_ne_bytes);
        let is_later = older.last_page >= view.used || freed_by > self.id();
        // If a writer has committed since this snapshot began, the pages read above prove nothing.
        if is_later && read()?.newest_id() == self.id() {
            return Err(Error::corrupt("the two first pages of its data file disagree"));
        }
        Ok(())
    }

    /// Checks every page of `table`, and counts them, including those of its sub-trees. If the
    /// layout is not recognised, it returns `main_pages` instead, and checks nothing.
    pub fn count_pages(&self, table: Table) -> Result<u64> {
        let Some((view, map)) = self.view().zip(self.map()) else { return self.main_pages(table) };
        let (tree, claims) = (self.tree(table)?, ClaimedPages::new(view.used));
        let count =
            TreeChecker::new(map, &claims).table(tree, table.flags, &KeyRange::default())?;
        count.compare_with(tree)?;
        Ok(count.pages + count.sub_tree_pages)
    }
}

impl ReadTxn {
    /// Returns `None` if LMDB's layout is not recognised.
    pub fn page_counts(&self) -> Result<Option<PageCounts>> {
        let Some((view, map)) = self.view().zip(self.map()) else { return Ok(None) };
        let mut free = 0;
        TreeChecker::new(map, &ClaimedPages::new(view.used))
            .free_list(&view.free, |_| free += 1)?;
        let own = FIRST_PAGE + view.free.pages + view.tables.pages;
        Ok(Some(PageCounts { used: view.used, free, own }))
    }

    /// The id of the file's newest commit, which may be later than this snapshot.
    pub fn newest_id(&self) -> Result<u64> {
        Ok(MetaPages::read(&self.env.data).map_err(Error::corrupt)?.newest_id())
    }
}
