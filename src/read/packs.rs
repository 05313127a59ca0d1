//! A cursor over the records of a table of packs, which hides where one pack ends and the next
//! begins.
//!
//! The runs, the change lists and the block bodies are all read through it. A seek finds the pack
//! in LMDB's tree, and then the record in the pack: see `schema/pack.rs`. A seek that is known to
//! end in the current pack skips the tree, which makes reads in key order cheap.
//!
//! Moves check that keys come in order, so that a damaged pack gives an error and not an endless
//! loop.

use crate::Result;
use crate::kv::{self, KeyRange, Pair, Table, Txn};
use crate::schema::checksum;
use crate::schema::encoding::{malformed, shared_len};
use crate::schema::pack::{MAX_KEY_LEN, OPEN, Pack, PackKey};

/// Each move returns the value of the record that it lands on, and leaves that record's key in
/// `key`. `S` is the length of the table's subjects.
pub(crate) struct PackCursor<'t, const S: usize> {
    txn: &'t Txn,
    cursor: kv::Cursor<'t>,
    pack: Pack<'t>,
    /// The least and the greatest key for which a seek is known to end in `pack`. It is `None` if
    /// the cursor is not on a pack.
    covered: Option<(PackKey<S>, PackKey<S>)>,
    /// The current record's position in `pack`.
    index: usize,
    /// The current record's key. It has no meaning after a move that found nothing.
    pub key: PackKey<S>,
}

impl<'t, const S: usize> PackCursor<'t, S> {
    pub fn new(txn: &'t Txn, table: Table) -> Result<Self> {
        let cursor = txn.cursor(table)?;
        Ok(Self {
            txn,
            cursor,
            pack: Pack::default(),
            covered: None,
            index: 0,
            key: PackKey::LEAST,
        })
    }

    /// Opens the pack that the LMDB cursor has `found`, and returns whether there is one. `from` is
    /// a key that is known to lie after all earlier packs, if the caller has one.
    #[inline]
    fn enter(&mut self, found: Option<Pair<'t>>, from: Option<PackKey<S>>) -> Result<bool> {
        (self.pack, self.covered, self.index) = (Pack::default(), None, 0);
        let Some((last, pack)) = found else { return Ok(false) };
        checksum::require(!self.txn.affords_check() || Pack::is_intact(pack))?;
        let last = PackKey::parse(last)?;
        (self.pack, self.covered) = (Pack::parse(pack)?, Some((from.unwrap_or(last), last)));
        Ok(true)
    }

    /// Reads the record at `index`, and updates `key`.
    #[inline]
    fn read(&mut self) -> Result<Option<&'t [u8]>> {
        self.pack.record(self.index, &mut self.key).map(Some)
    }

    /// Whether a seek for `wanted` is known to end in the current pack.
    #[inline]
    pub fn is_in_pack(&self, wanted: &PackKey<S>) -> bool {
        self.covered.as_ref().is_some_and(|(from, to)| from <= wanted && wanted <= to)
    }

    /// The first record at or after `wanted`.
    pub fn seek(&mut self, wanted: PackKey<S>) -> Result<Option<&'t [u8]>> {
        let is_covered = self.is_in_pack(&wanted);
        if !is_covered {
            let found = self.cursor.at_or_after(wanted.bytes(&mut [0; MAX_KEY_LEN]))?;
            if !self.enter(found, Some(wanted))? {
                return Ok(None);
            }
        }
        self.find(wanted, is_covered).inspect_err(|_| self.covered = None)
    }

    /// Searches the current pack. `is_placed` says that `index` and `key` describe a record of it.
    #[inline]
    fn find(&mut self, wanted: PackKey<S>, is_placed: bool) -> Result<Option<&'t [u8]>> {
        // A seek for a later key resumes from the current record, and not from the start of the
        // pack.
        self.index = if is_placed && self.key < wanted {
            let matched = shared_len(&self.key.subject, &wanted.subject);
            self.pack.find_from(self.index + 1, matched, &wanted)?
        } else {
            self.pack.find(&wanted)?
        };
        self.key = wanted;
        // If damage has put keys out of order, a seek could move backward, and a walk might never
        // end.
        self.read().and_then(|value| if self.key < wanted { Err(malformed()) } else { Ok(value) })
    }

    /// The first run of `subject` that ends at or after `block`.
    #[inline]
    pub fn run(&mut self, subject: &[u8; S], block: u32) -> Result<Option<&'t [u8]>> {
        let found = self.seek(PackKey { subject: *subject, last: block })?;
        Ok(found.filter(|_| self.key.subject == *subject))
    }

    /// Whether the current record is its subject's newest run.
    pub fn is_open(&self) -> bool {
        self.key.last == OPEN
    }

    /// The next record, of any subject.
    #[inline]
    pub fn next(&mut self) -> Result<Option<&'t [u8]>> {
        let previous = self.key;
        self.index += 1;
        if self.index >= self.pack.len() {
            let found = if self.covered.is_some() { self.cursor.next()? } else { None };
            // Every key after the old pack's last one leads to the new pack. The least of them is
            // simple to compute unless the number is `OPEN`, which cannot be raised.
            let just_after = PackKey { last: self.key.last.wrapping_add(1), ..self.key };
            if !self.enter(found, Some(just_after).filter(|_| !self.is_open()))? {
                return Ok(None);
            }
        }
        self.read().and_then(|value| if self.key > previous { Ok(value) } else { Err(malformed()) })
    }

    /// Visits each record whose subject is in `range`.
    #[inline]
    pub fn for_each_in(
        &mut self,
        range: &KeyRange,
        mut visit: impl FnMut(&PackKey<S>, &'t [u8]) -> Result<()>,
    ) -> Result<()> {
        let mut found = self.seek(PackKey::first(range.start.get(..S).unwrap_or(&range.start)))?;
        // A range may start in the middle of an account's slots. The account itself then belongs to
        // the previous range.
        if found.is_some() && self.key.subject[..] < range.start[..] {
            found = self.next_subject()?;
        }
        while let Some(value) = found.filter(|_| range.ends_after(&self.key.subject)) {
            visit(&self.key, value)?;
            found = self.next()?;
        }
        Ok(())
    }

    /// The run after this one, of the same subject.
    #[inline]
    pub fn next_run(&mut self) -> Result<Option<&'t [u8]>> {
        if self.is_open() { Ok(None) } else { self.next() }
    }

    /// Moves from the run that the latest move has `found` to the open run of the same subject.
    #[inline]
    pub fn skip_to_open_run(&mut self, found: Option<&'t [u8]>) -> Result<Option<&'t [u8]>> {
        if found.is_none() || self.is_open() {
            Ok(found)
        } else {
            self.seek(PackKey::open(self.key.subject))
        }
    }

    /// The first record of the subject after this one.
    #[inline]
    pub fn next_subject(&mut self) -> Result<Option<&'t [u8]>> {
        if !self.is_open() {
            self.seek(PackKey::open(self.key.subject))?;
        }
        self.next()
    }

    /// The last record before `wanted`.
    pub fn before(&mut self, wanted: PackKey<S>) -> Result<Option<&'t [u8]>> {
        let has_later = self.seek(wanted)?.is_some();
        let mut end = self.index;
        if end == 0 {
            let found = if has_later { self.cursor.previous_key()? } else { self.cursor.last()? };
            self.enter(found, None)?;
            end = self.pack.len();
        }
        // Each key is stored relative to the previous one, so the pack is decoded from its start.
        let mut value = None;
        for index in 0..end {
            self.index = index;
            value = self.read()?;
        }
        if value.is_some() && self.key >= wanted { Err(malformed()) } else { Ok(value) }
    }

    /// The run before this one, of the same subject.
    pub fn previous_run(&mut self) -> Result<Option<&'t [u8]>> {
        let key = self.key;
        Ok(self.before(key)?.filter(|_| self.key.subject == key.subject))
    }
}
