//! Reading a history a page at a time.

use std::ops::RangeInclusive;

use super::seek::{EntryLocation, HistoryKey};
use super::{Cursor, PackCursor, Snapshot};
use crate::kv;
use crate::schema::entry::{self, Entry};
use crate::schema::{LIFECYCLE, SLOT_LIFECYCLE, SLOT_RUNS};
use crate::{Change, Op, Result, Subject};

/// Which changes of a subject to read. [`Snapshot::history`] starts with all that are kept.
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
    /// The changes of an account or a slot.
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
    /// Starts at this block. A pruned one is an error when reading begins.
    pub fn from(self, block: impl Into<Option<u64>>) -> Self {
        Self { from: block.into(), ..self }
    }

    /// Ends with this block.
    pub fn to(self, block: impl Into<Option<u64>>) -> Self {
        Self { to: block.into().unwrap_or(u64::MAX), ..self }
    }

    /// Keeps only changes of this kind.
    pub fn op(self, op: impl Into<Option<Op>>) -> Self {
        Self { op: op.into(), ..self }
    }

    /// Reads from newest to oldest, if `reverse`.
    pub fn reverse(self, reverse: bool) -> Self {
        Self { reverse, ..self }
    }

    /// Runs of changes, straight from the map. This is the fastest way through a long history.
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
    pub fn iter(self) -> Result<HistoryIter<'s>> {
        self.pages().map(Pages::changes)
    }

    /// How many changes there are.
    pub fn count(self) -> Result<u64> {
        let Some(span) = self.snapshot.meta.span else { return Ok(0) };
        let mut cursor = self.snapshot.cursor();
        cursor.require_kept(self.subject.address)?;
        let is_whole = !span.is_pruned()
            && self.snapshot.meta.frozen.is_none()
            && self.from.unwrap_or(0) <= span.first.into()
            && self.to >= span.head.into();
        if is_whole
            && self.op.is_none()
            && let EntryLocation::Stored(table, key) = cursor.entry_location(self.subject)?
        {
            let table = cursor.table(table)?;
            return table.get(key.bytes())?.map_or(Ok(0), |_| table.duplicates());
        }
        self.pages()?.map(|page| Ok(page?.len() as u64)).sum()
    }
}

/// Changes in ascending order, borrowed from the map. Iterate it, from either end.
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

enum PageCursor<'s> {
    Duplicates(kv::Cursor<'s>),
    Runs(Box<PackCursor<'s, 52>>),
}

/// The [`Page`]s of a history. A reversed history gives the newest page first.
pub struct Pages<'s> {
    /// Stands on the page last read, until the pages run out.
    source: Option<PageCursor<'s>>,
    /// What is left of the page last read.
    rest: &'s [Entry],
    /// A page that was read early, and is next.
    waiting: &'s [Entry],
    /// Entries to follow those of `source`.
    tail: &'s [Entry],
    blocks: RangeInclusive<u64>,
    op: Option<Op>,
    /// Whether some entries may have no op.
    has_news: bool,
    reverse: bool,
}

impl<'t> Cursor<'t> {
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
            has_news: !matches!(entry_location, EntryLocation::Stored(..)),
            reverse,
        };
        match (entry_location, op) {
            (EntryLocation::Inline(entries), _) => pages.rest = pages.clip(entries),
            (EntryLocation::Stored(table, key), None | Some(Op::Update)) => {
                pages.start(self.txn.cursor(table)?, key)?
            }
            (EntryLocation::Stored(table, key), Some(op)) => {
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

    fn start(&mut self, mut cursor: kv::Cursor<'s>, key: HistoryKey) -> Result<()> {
        let mut found = cursor.duplicate_at_or_after(key.bytes(), &entry::probe(self.edge()))?;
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

    /// Adds entries that lie beyond one end of the source's.
    fn add_end(&mut self, entries: &'s [Entry], is_read_first: bool) {
        match (self.clip(entries), is_read_first) {
            (entries, true) => self.waiting = std::mem::replace(&mut self.rest, entries),
            (entries, false) => self.tail = entries,
        }
    }

    /// The entries within the range, which for most pages is all.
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

    /// Takes the next run of entries with the wanted op off `rest`.
    #[inline]
    fn next_run(&mut self) -> Option<&'s [Entry]> {
        if self.op.is_none() && !self.has_news {
            return Some(std::mem::take(&mut self.rest)).filter(|run| !run.is_empty());
        }
        let op = self.op;
        let wanted = |entry: &Entry| {
            entry::event_op(entry).is_some_and(|found| op.is_none_or(|op| op == found))
        };
        // Short runs keep a seek for `U`, which needs one entry, from testing a whole page.
        const LONGEST_RUN: usize = 64;
        let rest = std::mem::take(&mut self.rest);
        let run;
        if self.reverse {
            let rest = &rest[..=rest.iter().rposition(wanted)?];
            let len = rest.iter().rev().take(LONGEST_RUN).take_while(|entry| wanted(entry)).count();
            (self.rest, run) = rest.split_at(rest.len() - len);
        } else {
            let rest = &rest[rest.iter().position(wanted)?..];
            (run, self.rest) = rest
                .split_at(rest.iter().take(LONGEST_RUN).take_while(|entry| wanted(entry)).count());
        }
        Some(run)
    }

    #[inline]
    fn advance(&mut self) -> Result<Option<&'s [Entry]>> {
        loop {
            if let Some(run) = self.next_run() {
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
