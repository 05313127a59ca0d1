//! Rewrites a table of packs in one pass, in key order.
//!
//! Records flow from each pack that is touched into the next one, so a load that touches most of
//! them leaves them full.

use std::collections::VecDeque;

use crate::Result;
use crate::kv::{PutMode, Table, WriteTxn};
use crate::read::PackCursor;
use crate::schema::checksum;
use crate::schema::encoding::shared_len;
use crate::schema::pack::{PACK_SIZE, Pack, PackBuilder, PackKey};

/// A hint may leave a reader this many subjects to pass over.
const CROWD: usize = 8;
/// A few new slots, or a dozen events.
const ROOM: usize = 160;

/// Nothing else may use the table between the first [`seek`](Self::seek) and a [`flush`](Self::flush).
pub(super) struct Editor<const S: usize> {
    table: Table,
    /// How far packs are filled.
    limit: usize,
    /// The pack being read, the place of the first record not yet passed, and the key before it.
    source: Vec<u8>,
    next: usize,
    passed: PackKey<S>,
    /// The greatest key that belongs in this stretch of packs, if one has begun.
    reach: Option<PackKey<S>>,
    /// The packs that were read, and are still in the table.
    outdated: VecDeque<PackKey<S>>,
    /// A full pack, held back in case the stretch ends on a small one.
    held: Vec<u8>,
    held_key: Option<PackKey<S>>,
    out: PackBuilder<S>,
    /// What each of the latest subjects shared with the one before it.
    crowd: [u8; CROWD],
}

impl<const S: usize> Editor<S> {
    pub fn new(table: Table) -> Self {
        Self {
            table,
            limit: PACK_SIZE,
            source: Vec::new(),
            next: 0,
            passed: PackKey::LEAST,
            reach: None,
            outdated: VecDeque::new(),
            held: Vec::new(),
            held_key: None,
            out: PackBuilder::default(),
            crowd: [0; CROWD],
        }
    }

    /// Leaves room in each pack, so that the next blocks do not split every one that they touch.
    pub fn leaving_room(self) -> Self {
        Self { limit: PACK_SIZE - ROOM, ..self }
    }

    /// Keeps the records before `key`. Records up to it may then be pushed.
    #[inline]
    pub fn seek(&mut self, txn: &mut WriteTxn<'_>, key: &PackKey<S>) -> Result<()> {
        if self.reach.as_ref().is_none_or(|reach| key > reach) {
            self.move_to(txn, key)?;
        }
        self.keep_before(txn, Some(key))
    }

    /// Takes the next record out, if it is `wanted`.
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

    /// Takes out the records from `first` to `last`.
    pub fn remove(
        &mut self,
        txn: &mut WriteTxn<'_>,
        first: &PackKey<S>,
        last: &PackKey<S>,
    ) -> Result<()> {
        self.seek(txn, first)?;
        loop {
            while self.take(|key| key <= last)?.is_some() {}
            if self.reach.as_ref().is_none_or(|reach| reach >= last) {
                return Ok(());
            }
            self.read_next(txn)?;
        }
    }

    #[inline]
    pub fn push(&mut self, txn: &mut WriteTxn<'_>, key: &PackKey<S>, value: &[u8]) -> Result<()> {
        let shared = shared_len(&key.subject, &self.out.last.subject);
        if shared < S {
            self.crowd = crowd_with(self.crowd, shared);
        }
        while !self.out.try_push(key, shared, value, self.limit) {
            self.hold(txn)?;
        }
        Ok(())
    }

    /// How many bytes of the subject last sought make a good [hint](crate::schema::hint).
    #[inline]
    pub fn needed_bytes(&self, subject: &[u8; S]) -> usize {
        let shared = shared_len(subject, &self.out.last.subject);
        let crowd = if shared < S { crowd_with(self.crowd, shared) } else { self.crowd };
        S.min(1 + usize::from(crowd.into_iter().min().unwrap_or(0)))
    }

    pub fn flush(&mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        self.keep_before(txn, None)?;
        let is_inner = self.reach.is_some_and(|reach| reach != PackKey::GREATEST);
        // Deletions would otherwise leave ever more packs of ever fewer records.
        if is_inner && self.held_key.is_none() && self.out.size() < PACK_SIZE / 4 {
            self.read_next(txn)?;
            self.keep_before(txn, None)?;
        }
        // A full pack beside a tiny one would split again at its next insert.
        if is_inner && self.held_key.is_some() && self.out.size() < PACK_SIZE / 2 {
            self.even_out(txn)?;
        }
        self.hold(txn)?;
        self.write_held(txn)?;
        self.reach = None;
        self.delete_outdated(txn, None)
    }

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

    /// Goes to the pack that `key` belongs in, and ends the stretch unless that is the next.
    fn move_to(&mut self, txn: &mut WriteTxn<'_>, key: &PackKey<S>) -> Result<()> {
        self.keep_before(txn, None)?;
        // Ending the stretch keeps this key: a pack that it takes in ends as it did.
        let before = self.pack_before(txn, key)?;
        match self.reach {
            Some(_) if self.reach == before => return self.read_next(txn),
            Some(_) => self.flush(txn)?,
            None => {}
        }
        self.reach = before;
        // Whatever lies before the stretch is taken to be as crowded as can be.
        (self.out.last, self.crowd) = (self.reach.unwrap_or(PackKey::LEAST), [S as u8; CROWD]);
        if self.out.last.subject == key.subject {
            let mut records = PackCursor::new(txn, self.table)?;
            let earlier = records.before(PackKey::<S>::first(&key.subject))?;
            let shared = earlier.map_or(0, |_| shared_len(&records.key.subject, &key.subject));
            self.crowd = [shared as u8; CROWD];
        }
        self.read_next(txn)
    }

    /// The key of the pack before the one that `key` belongs in.
    fn pack_before(&self, txn: &WriteTxn<'_>, key: &PackKey<S>) -> Result<Option<PackKey<S>>> {
        let mut packs = txn.cursor(self.table)?;
        if packs.at_or_after(key.bytes(&mut [0; 56]))?.is_none() && packs.last()?.is_none() {
            return Ok(None);
        }
        packs.previous_key()?.map(|(key, _)| PackKey::parse(key)).transpose()
    }

    /// Starts on the pack after `reach`. The table's last takes in all greater keys.
    fn read_next(&mut self, txn: &WriteTxn<'_>) -> Result<()> {
        let mut packs = txn.cursor(self.table)?;
        if let Some(reach) = self.reach {
            packs.at_or_after(reach.bytes(&mut [0; 56]))?;
        }
        (self.next, self.reach) = (0, Some(PackKey::GREATEST));
        self.source.clear();
        let Some((key, pack)) = packs.next()? else { return Ok(()) };
        // A new checksum would hide the damage.
        checksum::require(Pack::is_intact(pack))?;
        let key = PackKey::parse(key)?;
        self.source.extend_from_slice(pack);
        self.outdated.push_back(key);
        if packs.next()?.is_some() {
            self.reach = Some(key);
        }
        Ok(())
    }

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

    fn hold(&mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        self.write_held(txn)?;
        if !self.out.is_empty() {
            self.out.finish(&mut self.held);
            self.held_key = Some(self.out.last);
        }
        Ok(())
    }

    fn write_held(&mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        let Some(key) = self.held_key.take() else { return Ok(()) };
        self.delete_outdated(txn, Some(&key))?;
        let is_last = self.outdated.is_empty() && self.reach == Some(PackKey::GREATEST);
        self.outdated.pop_front_if(|outdated| *outdated == key);
        let order = if is_last { PutMode::Append } else { PutMode::Anywhere };
        txn.put_at(order, self.table, key.bytes(&mut [0; 56]), &self.held)
    }

    fn delete_outdated(
        &mut self,
        txn: &mut WriteTxn<'_>,
        bound: Option<&PackKey<S>>,
    ) -> Result<()> {
        while let Some(key) = self.outdated.pop_front_if(|key| bound.is_none_or(|it| *key < *it)) {
            txn.delete(self.table, key.bytes(&mut [0; 56]), None)?;
        }
        Ok(())
    }
}

#[inline]
fn crowd_with(crowd: [u8; CROWD], shared: usize) -> [u8; CROWD] {
    (u64::from_le_bytes(crowd) << 8 | shared as u64).to_le_bytes()
}
