//! Edits a table of packs in one pass, in key order.
//!
//! A pack cannot be changed in place, so the editor streams records from the old packs into new
//! ones. The caller uses `seek` to copy the records up to a key, `take` to remove the next record,
//! and `push` to insert one. `flush` ends the pass.
//!
//! ```text
//!  before    [1 3 5] [7 9 11]            [13 15 17]   [19 21]
//!  insert      2       8                                 20
//!  after     [1 2 3] [5 7 8] [9 11]      [13 15 17]   [19 20 21]
//!            └──── one stretch ───┘       untouched   └ another ┘
//! ```
//!
//! A *stretch* is a series of adjacent packs that are rewritten together. Within it, records flow
//! from one pack into the next, so a load that touches most packs leaves them full. A seek past an
//! untouched pack ends the stretch, and untouched packs are not rewritten, except to absorb a small
//! remainder.
//!
//! Each pack is stored under the key of its last record. A key therefore belongs in the first pack
//! whose key is not less, or else in the table's last pack.

use std::collections::VecDeque;

use crate::Result;
use crate::kv::{PutMode, Table, WriteTxn};
use crate::read::PackCursor;
use crate::schema::checksum;
use crate::schema::encoding::shared_len;
use crate::schema::pack::{PACK_SIZE, Pack, PackBuilder, PackKey};

/// A key prefix is made long enough that a reader has to skip at most about this many other
/// subjects. A larger number would make change lists smaller, and reading them slower.
const PREFIX_WINDOW: usize = 8;
/// The bytes that `leaving_room` keeps free in a pack: enough for a few new slots, or a dozen
/// events.
const FREE_SPACE: usize = 160;
/// A stretch that has shrunk below this size is merged with the next pack.
const MERGE_BELOW: usize = PACK_SIZE / 4;
/// A stretch's last pack is balanced with the full one before it if it is below this size.
const BALANCE_BELOW: usize = PACK_SIZE / 2;
/// The length of the longest key of a pack: an address, a slot and a 4-byte number.
const MAX_KEY: usize = 56;

/// An editor for a table whose subjects are `S` bytes long.
///
/// Keys must be sought and pushed in ascending order. Nothing else may use the table between the
/// first [`seek`](Self::seek) and a [`flush`](Self::flush).
pub(super) struct PackEditor<const S: usize> {
    table: Table,
    /// The size in bytes up to which new packs are filled.
    limit: usize,
    /// A copy of the old pack that is being read, or empty if none is.
    source: Vec<u8>,
    /// The index in `source` of the first record that has been neither copied nor taken.
    next: usize,
    /// The key of the record before that one. Keys are prefix-compressed, so decoding needs it.
    passed: PackKey<S>,
    /// The greatest key that belongs in the packs read so far, or `None` outside a stretch.
    stretch_end: Option<PackKey<S>>,
    /// The keys of the old packs that have been read, and are yet to be deleted or overwritten.
    outdated: VecDeque<PackKey<S>>,
    /// The last full pack. It is held back so that it can share its records with the next, if the
    /// stretch ends on a small pack.
    held: Vec<u8>,
    /// The key of `held`, or `None` if no pack is held back.
    held_key: Option<PackKey<S>>,
    /// The new pack that is being filled.
    out: PackBuilder<S>,
    /// For each of the latest subjects, how many leading bytes it shares with the one before it.
    shared_lens: [u8; PREFIX_WINDOW],
}

impl<const S: usize> PackEditor<S> {
    pub fn new(table: Table) -> Self {
        Self {
            table,
            limit: PACK_SIZE,
            source: Vec::new(),
            next: 0,
            passed: PackKey::LEAST,
            stretch_end: None,
            outdated: VecDeque::new(),
            held: Vec::new(),
            held_key: None,
            out: PackBuilder::default(),
            shared_lens: [0; PREFIX_WINDOW],
        }
    }

    /// Leaves room in each pack, so that the next blocks do not split every one that they touch.
    pub fn leaving_room(self) -> Self {
        Self { limit: PACK_SIZE - FREE_SPACE, ..self }
    }

    /// Copies all records before `key` to the output. The caller may then take the record at `key`,
    /// or push records up to it.
    #[inline]
    pub fn seek(&mut self, txn: &mut WriteTxn<'_>, key: &PackKey<S>) -> Result<()> {
        if self.stretch_end.as_ref().is_none_or(|stretch_end| key > stretch_end) {
            self.move_to(txn, key)?;
        }
        self.keep_before(txn, Some(key))
    }

    /// Removes and returns the next record of the current pack, if its key is `wanted`.
    #[inline]
    pub fn take(
        &mut self,
        wanted: impl Fn(&PackKey<S>) -> bool,
    ) -> Result<Option<(PackKey<S>, &[u8])>> {
        if self.source.is_empty() {
            return Ok(None);
        }
        let (pack, mut key) = (Pack::parse(&self.source)?, self.passed);
        if self.next == pack.len() {
            return Ok(None);
        }
        let value = pack.record(self.next, &mut key)?;
        if !wanted(&key) {
            return Ok(None);
        }
        (self.next, self.passed) = (self.next + 1, key);
        Ok(Some((key, value)))
    }

    /// Removes the records from `first` to `last` inclusive, which may span several packs.
    pub fn remove(
        &mut self,
        txn: &mut WriteTxn<'_>,
        first: &PackKey<S>,
        last: &PackKey<S>,
    ) -> Result<()> {
        self.seek(txn, first)?;
        loop {
            while self.take(|key| key <= last)?.is_some() {}
            if self.stretch_end.as_ref().is_none_or(|stretch_end| stretch_end >= last) {
                return Ok(());
            }
            self.read_next(txn)?;
        }
    }

    /// Appends a record to the output, and starts a new pack if it does not fit.
    #[inline]
    pub fn push(&mut self, txn: &mut WriteTxn<'_>, key: &PackKey<S>, value: &[u8]) -> Result<()> {
        let shared = shared_len(&key.subject, &self.out.last.subject);
        if shared < S {
            self.shared_lens = with_shared_len(self.shared_lens, shared);
        }
        while !self.out.try_push(key, shared, value, self.limit) {
            self.hold(txn)?;
        }
        Ok(())
    }

    /// Returns how many leading bytes of `subject`, which was just sought, make a good key prefix.
    ///
    /// The least of the latest shared lengths is what the subject shares with the one
    /// `PREFIX_WINDOW` places before it. One byte more excludes that subject and all earlier ones.
    #[inline]
    pub fn key_prefix_len(&self, subject: &[u8; S]) -> usize {
        let shared = shared_len(subject, &self.out.last.subject);
        let shared_lens =
            if shared < S { with_shared_len(self.shared_lens, shared) } else { self.shared_lens };
        S.min(1 + usize::from(shared_lens.into_iter().min().unwrap_or(0)))
    }

    /// Ends the current stretch: copies the rest of its last pack, writes the new packs, and
    /// deletes the old ones.
    pub fn flush(&mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        self.keep_before(txn, None)?;
        // The table's last pack may be small, since appends will fill it. Any other is evened out.
        let is_inner = self.stretch_end.is_some_and(|stretch_end| stretch_end != PackKey::GREATEST);
        // If the whole stretch has shrunk to a small pack, merge it with the next one. Deletions
        // would otherwise leave ever more packs of ever fewer records.
        if is_inner && self.held_key.is_none() && self.out.size() < MERGE_BELOW {
            self.read_next(txn)?;
            self.keep_before(txn, None)?;
        }
        // If it ends with a full pack and a small one, balance the two. The full pack would
        // otherwise split again at its next insert.
        if is_inner && self.held_key.is_some() && self.out.size() < BALANCE_BELOW {
            self.even_out(txn)?;
        }
        self.hold(txn)?;
        self.write_held(txn)?;
        self.stretch_end = None;
        self.delete_outdated(txn, None)
    }

    /// Copies the current pack's records before `bound` to the output, or all of them with `None`.
    #[inline]
    fn keep_before(&mut self, txn: &mut WriteTxn<'_>, bound: Option<&PackKey<S>>) -> Result<()> {
        if self.source.is_empty() {
            return Ok(());
        }
        let source = std::mem::take(&mut self.source);
        let (pack, mut key) = (Pack::parse(&source)?, self.passed);
        while self.next < pack.len() {
            let value = pack.record(self.next, &mut key)?;
            if bound.is_some_and(|bound| key >= *bound) {
                self.source = source;
                return Ok(());
            }
            self.push(txn, &key, value)?;
            (self.next, self.passed) = (self.next + 1, key);
        }
        Ok(())
    }

    /// Starts reading the pack in which `key` belongs. If that is the very next pack, the stretch
    /// continues. Otherwise it is flushed, and a new one begins.
    fn move_to(&mut self, txn: &mut WriteTxn<'_>, key: &PackKey<S>) -> Result<()> {
        self.keep_before(txn, None)?;
        // This key is still valid after the flush below. The flush may absorb that pack, but the
        // result ends with the same record, and so has the same key.
        let before = self.pack_before(txn, key)?;
        match self.stretch_end {
            Some(_) if self.stretch_end == before => return self.read_next(txn),
            Some(_) => self.flush(txn)?,
            None => {}
        }
        self.stretch_end = before;
        // The subjects before the stretch are not read. Assume that they share as many bytes as
        // possible, which errs towards longer key prefixes.
        (self.out.last, self.shared_lens) =
            (self.stretch_end.unwrap_or(PackKey::LEAST), [S as u8; PREFIX_WINDOW]);
        // If the previous pack ends with an older run of this same subject, it does not show what
        // the subject shares with its predecessor. Look that up.
        if self.out.last.subject == key.subject {
            let mut records = PackCursor::new(txn, self.table)?;
            let earlier = records.before(PackKey::<S>::first(&key.subject))?;
            let shared = earlier.map_or(0, |_| shared_len(&records.key.subject, &key.subject));
            self.shared_lens = [shared as u8; PREFIX_WINDOW];
        }
        self.read_next(txn)
    }

    /// The key of the pack before the one that `key` belongs in.
    fn pack_before(&self, txn: &WriteTxn<'_>, key: &PackKey<S>) -> Result<Option<PackKey<S>>> {
        let mut packs = txn.cursor(self.table)?;
        if packs.at_or_after(key.bytes(&mut [0; MAX_KEY]))?.is_none() && packs.last()?.is_none() {
            return Ok(None);
        }
        packs.previous_key()?.map(|(key, _)| PackKey::parse(key)).transpose()
    }

    /// Starts reading the pack after `stretch_end`, or the first pack if that is `None`. All
    /// greater keys belong in the table's last pack, so there `stretch_end` becomes the greatest
    /// key.
    fn read_next(&mut self, txn: &WriteTxn<'_>) -> Result<()> {
        let mut packs = txn.cursor(self.table)?;
        if let Some(stretch_end) = self.stretch_end {
            packs.at_or_after(stretch_end.bytes(&mut [0; MAX_KEY]))?;
        }
        (self.next, self.stretch_end) = (0, Some(PackKey::GREATEST));
        self.source.clear();
        let Some((key, pack)) = packs.next()? else { return Ok(()) };
        // Rewriting a damaged pack would give it a valid checksum, and hide the damage.
        checksum::require(Pack::is_intact(pack))?;
        let key = PackKey::parse(key)?;
        self.source.extend_from_slice(pack);
        self.outdated.push_back(key);
        if packs.next()?.is_some() {
            self.stretch_end = Some(key);
        }
        Ok(())
    }

    /// Redistributes the records of `held` and `out` over two packs of about equal size.
    fn even_out(&mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        let mut packs = [std::mem::take(&mut self.held), Vec::new()];
        self.out.finish(&mut packs[1]);
        self.held_key = None;
        let mut limit = (packs[0].len() + packs[1].len()) / 2;
        for pack in &packs {
            let (pack, mut key) = (Pack::parse(pack)?, PackKey::LEAST);
            for index in 0..pack.len() {
                let value = pack.record(index, &mut key)?;
                let shared = shared_len(&key.subject, &self.out.last.subject);
                while !self.out.try_push(&key, shared, value, limit) {
                    self.hold(txn)?;
                    limit = PACK_SIZE;
                }
            }
        }
        Ok(())
    }

    /// Writes the pack that was held back, and holds back the one in `out` instead.
    fn hold(&mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        self.write_held(txn)?;
        if !self.out.is_empty() {
            self.out.finish(&mut self.held);
            self.held_key = Some(self.out.last);
        }
        Ok(())
    }

    /// Writes the pack that was held back, if any, and deletes the old packs before it. An old pack
    /// with the same key is simply overwritten.
    fn write_held(&mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        let Some(key) = self.held_key.take() else { return Ok(()) };
        self.delete_outdated(txn, Some(&key))?;
        let is_last = self.outdated.is_empty() && self.stretch_end == Some(PackKey::GREATEST);
        self.outdated.pop_front_if(|outdated| *outdated == key);
        let order = if is_last { PutMode::Append } else { PutMode::Anywhere };
        txn.put_at(order, self.table, key.bytes(&mut [0; MAX_KEY]), &self.held)
    }

    /// Deletes the old packs whose keys are less than `bound`, or all of them with `None`.
    fn delete_outdated(
        &mut self,
        txn: &mut WriteTxn<'_>,
        bound: Option<&PackKey<S>>,
    ) -> Result<()> {
        while let Some(key) = self.outdated.pop_front_if(|key| bound.is_none_or(|it| *key < *it)) {
            txn.delete(self.table, key.bytes(&mut [0; MAX_KEY]), None)?;
        }
        Ok(())
    }
}

/// Shifts `shared` into the window of shared lengths, and drops the oldest.
#[inline]
fn with_shared_len(shared_lens: [u8; PREFIX_WINDOW], shared: usize) -> [u8; PREFIX_WINDOW] {
    (u64::from_le_bytes(shared_lens) << 8 | shared as u64).to_le_bytes()
}
