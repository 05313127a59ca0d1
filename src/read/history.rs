//! Reads the changes of an account or a slot in block order, a page at a time.
//!
//! `History` describes what to read. `Pages` seeks once to the start of the range, and then yields
//! slices of entries straight from the memory map, without copying them. `HistoryIter` flattens
//! those into single changes.
//!
//! The entries come from LMDB's pages of duplicates for an account, and from runs for a slot. A
//! history that is limited to `C` or `D` reads a lifecycle table instead, which spares it a scan of
//! the many updates in between. `Cursor::pages` chooses among these sources.

use std::ops::RangeInclusive;

use super::seek::{EntryLocation, HistoryKey};
use super::{Cursor, PackCursor, Snapshot};
use crate::kv;
use crate::schema::entry::{self, Entry};
use crate::schema::{LIFECYCLE, SLOT_LIFECYCLE, SLOT_RUNS};
use crate::{Change, Op, Result, Subject};

/// A query for the changes of an account or a slot.
///
/// [`Snapshot::history`] starts with every change that the index keeps, oldest first. Narrow that
/// with [`from`](Self::from()), [`to`](Self::to()) and [`op`](Self::op()). Then read it with
/// [`iter`](Self::iter), [`pages`](Self::pages) or [`count`](Self::count), or with
/// [`with_accounts`](Self::with_accounts) to get the values too.
///
/// ```
/// use blockseek::{Address, Block, Change, Database, Op, U256};
///
/// # let dir = tempfile::tempdir()?;
/// # let db = Database::create(dir.path())?;
/// let alice = Address::repeat_byte(0xa1);
/// db.apply(&Block::base_state(0))?;
/// for number in 1..=5 {
///     let mut block = Block::new(number);
///     block.account(alice).balance(U256::from(number));
///     db.apply(&block)?;
/// }
///
/// let snapshot = db.snapshot()?;
/// let history = snapshot.history(alice);
/// assert_eq!(history.op(Op::Update).count()?, 4);
///
/// let newest_first = history.to(2).reverse(true).iter()?.collect::<Result<Vec<_>, _>>()?;
/// assert_eq!(newest_first, [Change::new(2, Op::Update), Change::new(1, Op::Create)]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct History<'s> {
    pub(crate) snapshot: &'s Snapshot,
    pub(crate) subject: Subject,
    pub(crate) from: Option<u64>,
    pub(crate) to: u64,
    pub(crate) op: Option<Op>,
    pub(crate) reverse: bool,
}

impl Snapshot {
    /// A query for the changes of an account, given as an address, or of a slot, given as
    /// `(address, slot)`.
    pub fn history(&self, subject: impl Into<Subject>) -> History<'_> {
        History {
            snapshot: self,
            subject: subject.into(),
            from: None,
            to: u64::MAX,
            op: None,
            reverse: false,
        }
    }
}

impl<'s> History<'s> {
    /// Leaves out the changes before `block`. `None` means the oldest block kept. A pruned block
    /// gives an error when reading begins.
    pub fn from(self, block: impl Into<Option<u64>>) -> Self {
        Self { from: block.into(), ..self }
    }

    /// Leaves out the changes after `block`. `None` means the head.
    pub fn to(self, block: impl Into<Option<u64>>) -> Self {
        Self { to: block.into().unwrap_or(u64::MAX), ..self }
    }

    /// Keeps only the changes of this kind. `None` keeps all.
    pub fn op(self, op: impl Into<Option<Op>>) -> Self {
        Self { op: op.into(), ..self }
    }

    /// Reads from newest to oldest, if `reverse` is true. `from` is still the lower end of the
    /// range.
    pub fn reverse(self, reverse: bool) -> Self {
        Self { reverse, ..self }
    }

    /// The changes in [`Page`]s, which are borrowed from the memory map without copying. This is
    /// the fastest way through a long history.
    ///
    /// # Errors
    /// [`Error::BelowOldest`](crate::Error::BelowOldest) if the range reaches into pruned blocks,
    /// and [`Error::Unknown`](crate::Error::Unknown) if the index keeps only some addresses and
    /// this is not one of them.
    pub fn pages(self) -> Result<Pages<'s>> {
        let pruned = self.snapshot.meta.span.filter(|span| span.is_pruned());
        let oldest = pruned.map_or(0, |span| span.oldest.into());
        let from = self.from.unwrap_or(oldest);
        if let Some(span) = pruned.filter(|_| from.min(self.to) < oldest) {
            return Err(span.below(from.min(self.to)));
        }
        let mut cursor = self.snapshot.cursor();
        cursor.require_kept(self.subject.address)?;
        let entry_location = cursor.entry_location(self.subject)?;
        cursor.pages(entry_location, from..=self.to, self.op, self.reverse)
    }

    /// The changes, one by one.
    ///
    /// # Errors
    /// As for [`pages`](Self::pages).
    pub fn iter(self) -> Result<HistoryIter<'s>> {
        self.pages().map(Pages::changes)
    }

    /// How many changes there are.
    ///
    /// # Errors
    /// As for [`pages`](Self::pages).
    pub fn count(self) -> Result<u64> {
        let Some(span) = self.snapshot.meta.span else { return Ok(0) };
        let mut cursor = self.snapshot.cursor();
        cursor.require_kept(self.subject.address)?;
        // LMDB knows how many duplicates a key has, so a whole history is counted without reading
        // it.
        let is_whole = !span.is_pruned()
            && self.snapshot.meta.unfinished_load.is_none()
            && self.from.unwrap_or(0) <= span.first.into()
            && self.to >= span.head.into();
        if is_whole
            && self.op.is_none()
            && let EntryLocation::Duplicates(table, key) = cursor.entry_location(self.subject)?
        {
            let table = cursor.table(table)?;
            return table.get(key.bytes())?.map_or(Ok(0), |_| table.duplicates());
        }
        self.pages()?.map(|page| Ok(page?.len() as u64)).sum()
    }
}

/// Some of a history's changes, borrowed from the memory map. It is an iterator over them.
///
/// A page is never empty when it is given out. It is in ascending block order even if the history
/// is reversed, so read it from the back in that case.
#[derive(Clone, Debug)]
pub struct Page<'s> {
    pub(crate) entries: &'s [Entry],
}

impl Iterator for Page<'_> {
    type Item = Change;

    #[inline]
    fn next(&mut self) -> Option<Change> {
        self.entries.split_off_first().map(entry::decode)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.entries.len(), Some(self.entries.len()))
    }

    #[inline]
    fn fold<B, F: FnMut(B, Change) -> B>(self, start: B, mut step: F) -> B {
        // The compiler unrolls a loop over five-byte items only when given fixed groups.
        let (groups, rest) = self.entries.as_chunks::<8>();
        let grouped = groups
            .iter()
            .fold(start, |so_far, group| group.iter().map(entry::decode).fold(so_far, &mut step));
        rest.iter().map(entry::decode).fold(grouped, step)
    }
}

impl DoubleEndedIterator for Page<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Change> {
        self.entries.split_off_last().map(entry::decode)
    }
}

impl ExactSizeIterator for Page<'_> {}

/// Where a history's further pages come from.
enum PageCursor<'s> {
    /// The duplicates of one key, an LMDB page at a time.
    Duplicates(kv::Cursor<'s>),
    /// The runs of one slot, a run at a time.
    Runs(Box<PackCursor<'s, 52>>),
}

/// The [`Page`]s of a history. A reversed history gives the newest page first.
pub struct Pages<'s> {
    /// A cursor on the page last read, or `None` once no further page is needed. Entries are given
    /// out from `rest`, then `waiting`, then `source`, and last from `tail`.
    source: Option<PageCursor<'s>>,
    /// What is left of the current page, already cut to `blocks`.
    rest: &'s [Entry],
    /// The first page of `source`, if other entries have to be given out before it.
    waiting: &'s [Entry],
    /// Entries to give out after those of `source`.
    tail: &'s [Entry],
    blocks: RangeInclusive<u64>,
    op: Option<Op>,
    /// Whether some entries may have no op, as in a slot's runs. Those are no changes, and are
    /// skipped.
    may_lack_ops: bool,
    reverse: bool,
}

impl<'t> Cursor<'t> {
    /// Opens a history at the first block to be read. The caller checks for pruned blocks.
    pub(super) fn pages(
        &mut self,
        entry_location: EntryLocation<'t>,
        blocks: RangeInclusive<u64>,
        op: Option<Op>,
        reverse: bool,
    ) -> Result<Pages<'t>> {
        let mut pages = Pages {
            source: None,
            rest: &[],
            waiting: &[],
            tail: &[],
            blocks: *blocks.start()..=u64::from(self.last_visible_block).min(*blocks.end()),
            op,
            may_lack_ops: !matches!(entry_location, EntryLocation::Duplicates(..)),
            reverse,
        };
        match (entry_location, op) {
            (EntryLocation::Inline(entries), _) => pages.rest = pages.clip(entries),
            (EntryLocation::Duplicates(table, key), None | Some(Op::Update)) => {
                pages.start(self.txn.cursor(table)?, key)?
            }
            // `lifecycle` has every `C` and `D`, except perhaps the oldest entry of the history.
            (EntryLocation::Duplicates(table, key), Some(op)) => {
                let first = self.unlisted_first(table, key.bytes(), op)?;
                pages.start(self.txn.cursor(LIFECYCLE)?, key)?;
                pages.add_end(first.map_or(&[], std::slice::from_ref), !reverse);
            }
            (EntryLocation::Runs(key, _), None | Some(Op::Update)) => {
                let mut runs = Box::new(PackCursor::new(self.txn, SLOT_RUNS)?);
                let found = runs.run(&key.bytes, pages.edge())?;
                let entries = runs.parsed(found)?.map_or(&[][..], |run| run.entries);
                pages.source = Some(PageCursor::Runs(runs));
                pages.enter(entries);
            }
            // `slot_lifecycle` has the `C` and `D` entries of every run but the newest.
            (EntryLocation::Runs(key, newest), Some(_)) => {
                pages.start(self.txn.cursor(SLOT_LIFECYCLE)?, key)?;
                pages.add_end(newest, reverse);
            }
        }
        Ok(pages)
    }
}

impl<'s> Pages<'s> {
    pub(super) fn changes(self) -> HistoryIter<'s> {
        HistoryIter { pages: self, page: Page { entries: &[] } }
    }

    /// The block that reading starts at.
    fn edge(&self) -> u32 {
        let edge = if self.reverse { self.blocks.end() } else { self.blocks.start() };
        u32::try_from(*edge).unwrap_or(u32::MAX)
    }

    /// Makes the duplicates of `key` the source, and reads the page that has the first block to be
    /// read.
    fn start(&mut self, mut cursor: kv::Cursor<'s>, key: HistoryKey) -> Result<()> {
        let mut found = cursor.duplicate_at_or_after(key.bytes(), &entry::probe(self.edge()))?;
        // If every entry is before the end of the range, a reversed history starts on the last
        // page. The second seek is needed because LMDB gives no page after a move to the last
        // duplicate.
        if found.is_none()
            && self.reverse
            && let Some(last) = cursor.last_duplicate(key.bytes())?
        {
            found = cursor.duplicate_at_or_after(key.bytes(), last)?;
        }
        if let Some(current) = found {
            let page = cursor.page(current)?;
            self.source = Some(PageCursor::Duplicates(cursor));
            self.enter(entry::many(page)?);
        }
        Ok(())
    }

    /// Adds entries that the source lacks, to be read before all of its own or after them.
    fn add_end(&mut self, entries: &'s [Entry], is_read_first: bool) {
        match (self.clip(entries), is_read_first) {
            (entries, true) => self.waiting = std::mem::replace(&mut self.rest, entries),
            (entries, false) => self.tail = entries,
        }
    }

    /// Cuts `entries` to the range of blocks. Most pages lie wholly inside it, and need no search.
    #[inline]
    fn clip(&self, mut entries: &'s [Entry]) -> &'s [Entry] {
        let (from, to) = (*self.blocks.start(), *self.blocks.end());
        if entries.first().is_some_and(|first| u64::from(entry::block(first)) < from) {
            entries = &entries[entry::count_before(entries, from)..];
        }
        if to < u32::MAX.into()
            && entries.last().is_some_and(|last| u64::from(entry::block(last)) > to)
        {
            entries = &entries[..entry::count_before(entries, to + 1)];
        }
        entries
    }

    /// Makes `entries` the current page. If they reach the far end of the range, it drops the
    /// source, so that no further page is read.
    #[inline]
    fn enter(&mut self, entries: &'s [Entry]) {
        let block = |entry: Option<&Entry>| entry.map_or(0, |entry| u64::from(entry::block(entry)));
        let is_last = match self.reverse {
            true => block(entries.first()) <= *self.blocks.start(),
            false => {
                *self.blocks.end() < u32::MAX.into() && block(entries.last()) >= *self.blocks.end()
            }
        };
        if is_last {
            self.source = None;
        }
        self.rest = self.clip(entries);
    }

    /// Takes the next slice of adjacent wanted entries off `rest`. `None` means that `rest` is used
    /// up.
    #[inline]
    fn next_slice(&mut self) -> Option<&'s [Entry]> {
        if self.op.is_none() && !self.may_lack_ops {
            return Some(std::mem::take(&mut self.rest)).filter(|run| !run.is_empty());
        }
        let op = self.op;
        let wanted = |entry: &Entry| {
            entry::event_op(entry).is_some_and(|found| op.is_none_or(|op| op == found))
        };
        // A seek for `U` needs only one entry. This limit keeps it from testing a whole page of
        // them.
        const MAX_SLICE_LEN: usize = 64;
        let rest = std::mem::take(&mut self.rest);
        let run;
        if self.reverse {
            let rest = &rest[..=rest.iter().rposition(wanted)?];
            let len =
                rest.iter().rev().take(MAX_SLICE_LEN).take_while(|entry| wanted(entry)).count();
            (self.rest, run) = rest.split_at(rest.len() - len);
        } else {
            let rest = &rest[rest.iter().position(wanted)?..];
            (run, self.rest) = rest.split_at(
                rest.iter().take(MAX_SLICE_LEN).take_while(|entry| wanted(entry)).count(),
            );
        }
        Some(run)
    }

    /// The next slice of wanted entries, which is never empty, or `None` at the end of the history.
    #[inline]
    fn advance(&mut self) -> Result<Option<&'s [Entry]>> {
        loop {
            if let Some(run) = self.next_slice() {
                return Ok(Some(run));
            }
            if !self.waiting.is_empty() {
                self.rest = std::mem::take(&mut self.waiting);
                continue;
            }
            let page = match &mut self.source {
                Some(PageCursor::Duplicates(cursor)) => {
                    let page =
                        if self.reverse { cursor.previous_page() } else { cursor.next_page() };
                    page?.map(entry::many).transpose()?
                }
                Some(PageCursor::Runs(runs)) => {
                    let found = if self.reverse { runs.previous_run()? } else { runs.next_run()? };
                    runs.parsed(found)?.map(|run| run.entries)
                }
                None if self.tail.is_empty() => return Ok(None),
                None => Some(std::mem::take(&mut self.tail)),
            };
            match page {
                Some(page) => self.enter(page),
                None => self.source = None,
            }
        }
    }
}

impl<'s> Iterator for Pages<'s> {
    type Item = Result<Page<'s>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let run = self.advance().inspect_err(|_| self.source = None).transpose()?;
        Some(run.map(|entries| Page { entries }))
    }
}

/// The changes of a history, one by one.
pub struct HistoryIter<'s> {
    pages: Pages<'s>,
    page: Page<'s>,
}

impl Iterator for HistoryIter<'_> {
    type Item = Result<Change>;

    #[inline]
    fn next(&mut self) -> Option<Result<Change>> {
        if self.page.entries.is_empty() {
            match self.pages.next()? {
                Ok(page) => self.page = page,
                Err(error) => return Some(Err(error)),
            }
        }
        if self.pages.reverse { self.page.next_back() } else { self.page.next() }.map(Ok)
    }
}
