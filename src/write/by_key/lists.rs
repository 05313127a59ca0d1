//! Builds each block's change list from events that arrive in key order.
//!
//! A change list names each account that has an event in the block, and after each account its
//! slots that have one. To save space it names them by key prefixes, as `schema/key_prefix.rs`
//! describes. A long list is split into *pieces* that can each be read alone.
//!
//! The events must be sorted by block first. A `ChangeListBatch` does that in memory. If a write
//! needs only one batch, its lists go straight to the `changed` table:
//!
//! ```text
//!  events ─► batch ─┬─ the only batch ────────────────────────┬─► `changed`
//!                   └─ one of several ─► `pending` ─► merge ──┘
//! ```
//!
//! Otherwise each batch is written to the `pending` table, in the same commit as its runs, so that
//! a resumed load finds it there. `merge_pending_lists` merges the batches at the end.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use alloy_primitives::Address;

use super::editor::PackEditor;
use crate::Result;
use crate::kv::{PutMode, WriteTxn, prefetch};
use crate::read::PackCursor;
use crate::schema::encoding::{Decoder, Encoder};
use crate::schema::pack::{FULL_RECORD, PACK_SIZE, PackKey};
use crate::schema::{CHANGED, PENDING, key_prefix};

/// The most bytes that a batch holds, which keeps its indexes and offsets within 32 bits.
const MAX_BATCH: usize = 1 << 30;
/// How many events ahead a subject is prefetched into the CPU's cache.
const SUBJECT_LEAD: usize = 24;
/// How many events ahead its key prefix is. Finding the prefix reads the subject, which must have
/// arrived by then.
const PREFIX_LEAD: usize = 12;

/// An account or a slot of the batch.
#[derive(Clone, Copy)]
struct BatchSubject {
    /// The index in `subjects` of the slot's account, or of the account itself.
    owner: u32,
    /// The offset of its key prefix in `prefixes`. An account's is followed there by its whole
    /// address, encoded as a key prefix too.
    start: u32,
    /// The length of the encoded key prefix.
    len: u8,
}

/// The events of a range of subjects, waiting to be sorted by block.
pub(super) struct ChangeListBatch {
    /// The size in bytes at which the batch is written to `pending`.
    memory: usize,
    /// Each event as its block in the high 32 bits, and an index into `subjects` in the low 32.
    /// Sorting these numbers orders the events by block, and then by key.
    events: Vec<u64>,
    subjects: Vec<BatchSubject>,
    /// The encoded key prefixes of all subjects, end to end.
    prefixes: Vec<u8>,
    /// The index in `subjects` of the current account.
    owner: u32,
    /// The address of the current account.
    address: Address,
}

impl ChangeListBatch {
    pub fn new(memory: usize) -> Self {
        Self {
            // A vector's capacity can be twice what it holds.
            memory: (memory / 2).min(MAX_BATCH),
            events: Vec::new(),
            subjects: Vec::new(),
            prefixes: Vec::new(),
            owner: 0,
            address: Address::ZERO,
        }
    }

    #[inline]
    fn add_subject(&mut self, prefix: impl FnOnce(&mut Vec<u8>)) {
        let start = self.prefixes.len();
        prefix(&mut self.prefixes);
        let len = (self.prefixes.len() - start) as u8;
        self.subjects.push(BatchSubject { owner: self.owner, start: start as u32, len });
    }

    /// Makes `address` the current account. Its key prefix must cover `needed` bytes.
    #[inline]
    pub fn select_account(&mut self, address: Address, needed: usize) {
        (self.owner, self.address) = (self.subjects.len() as u32, address);
        self.add_subject(|out| key_prefix::put_address(&address.0.0, needed, out));
        key_prefix::put_address(&address.0.0, address.len(), &mut self.prefixes);
    }

    /// Makes `slot` the current slot of the current account. Its key prefix must cover `needed`
    /// bytes.
    #[inline]
    pub fn select_slot(&mut self, slot: &[u8], needed: usize) {
        self.add_subject(|out| key_prefix::put_slot(slot, needed, out));
    }

    /// Notes that the current account has an event in `block`.
    #[inline]
    pub fn add_account(&mut self, txn: &mut WriteTxn<'_>, block: u32) -> Result<()> {
        self.add(txn, block, self.owner)
    }

    /// Notes that the current slot has an event in `block`.
    #[inline]
    pub fn add_slot(&mut self, txn: &mut WriteTxn<'_>, block: u32) -> Result<()> {
        self.add(txn, block, self.subjects.len() as u32 - 1)
    }

    /// Notes an event of the subject at index `place`, and starts a new batch if this one is full.
    #[inline]
    fn add(&mut self, txn: &mut WriteTxn<'_>, block: u32, place: u32) -> Result<()> {
        self.events.push(u64::from(block) << 32 | u64::from(place));
        let size = size_of_val(&*self.events) + size_of_val(&*self.subjects) + self.prefixes.len();
        if size < self.memory {
            return Ok(());
        }
        // The current account and slot may have more events, so they carry over to the new batch.
        let slot = (place != self.owner).then(|| self.prefix(place).to_vec());
        self.write_to_pending(txn)?;
        // A block's list may have named this address in the previous batch. A short prefix would
        // then mean the next address, so the whole address is used.
        self.select_account(self.address, self.address.len());
        slot.into_iter().for_each(|slot| self.add_subject(|out| out.extend(slot)));
        Ok(())
    }

    #[inline]
    fn prefix(&self, place: u32) -> &[u8] {
        let BatchSubject { start, len, .. } = self.subjects[place as usize];
        &self.prefixes[start as usize..][..len.into()]
    }

    fn whole_address(&self, owner: u32) -> &[u8] {
        let BatchSubject { start, len, .. } = self.subjects[owner as usize];
        &self.prefixes[start as usize + usize::from(len)..][..1 + self.address.len()]
    }

    /// Prefetches into the CPU's cache what the events after index `event` will need. In block
    /// order, `subjects` and `prefixes` are accessed at random.
    #[inline]
    fn prefetch_after(&self, event: usize) {
        let place = |lead: usize| self.events.get(event + lead).map_or(0, |it| *it as u32 as usize);
        prefetch(&self.subjects, place(SUBJECT_LEAD));
        prefetch(&self.prefixes, self.subjects[place(PREFIX_LEAD)].start as usize);
    }

    /// Sorts the events, and calls `take` with each piece of each block's list, in order. The batch
    /// is empty afterwards.
    fn drain(&mut self, mut take: impl FnMut(u32, &[u8]) -> Result<()>) -> Result<()> {
        self.events.sort_unstable();
        let (mut piece, mut done) = (Vec::new(), 0);
        for events in self.events.chunk_by(|one, next| one >> 32 == next >> 32) {
            let (block, mut named) = ((events[0] >> 32) as u32, None);
            for place in events.iter().map(|event| *event as u32) {
                done += 1;
                self.prefetch_after(done);
                if piece.len() >= FULL_RECORD {
                    take(block, &piece)?;
                    piece.clear();
                }
                // Name the account before its first event in this block. If a new piece begins
                // among its slots, repeat the whole address, so that the piece can be read alone.
                let owner = self.subjects[place as usize].owner;
                if named.replace(owner) != Some(owner) {
                    piece.extend_from_slice(self.prefix(owner));
                } else if piece.is_empty() {
                    piece.extend_from_slice(self.whole_address(owner));
                }
                if place != owner {
                    piece.extend_from_slice(self.prefix(place));
                }
            }
            take(block, &piece)?;
            piece.clear();
        }
        self.events.clear();
        self.subjects.clear();
        self.prefixes.clear();
        Ok(())
    }

    /// Writes the batch to `pending`, and empties it.
    ///
    /// The key there is the batch's number and a page number. A page is a series of pieces, each
    /// preceded by two varints: its block minus the previous piece's, and its length.
    pub fn write_to_pending(&mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        let last = txn.cursor(PENDING)?.last()?.map(|(key, _)| Decoder(key).u32()).transpose()?;
        let mut key = u64::from(last.map_or(0, |batch| batch + 1)) << 32;
        let (mut page, mut previous) = (Vec::new(), 0);
        let mut put = |page: &[u8]| {
            key += 1;
            txn.put_at(PutMode::Append, PENDING, &key.to_be_bytes(), page)
        };
        self.drain(|block, piece| {
            // The two varints take at most five bytes and two.
            const MAX_LEAD: usize = 7;
            if page.len() + MAX_LEAD + piece.len() > PACK_SIZE {
                put(&page)?;
                page.clear();
                previous = 0;
            }
            page.put_varint((block - std::mem::replace(&mut previous, block)).into());
            page.put_varint(piece.len() as u64);
            page.extend_from_slice(piece);
            Ok(())
        })?;
        if page.is_empty() { Ok(()) } else { put(&page) }
    }

    /// Writes the last batch: straight to `changed` if it is the only one, and otherwise to
    /// `pending`.
    pub fn finish(&mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        if txn.entries(PENDING)? > 0 {
            return self.write_to_pending(txn);
        }
        let mut lists = ChangeListWriter::new();
        self.drain(|block, piece| lists.add(txn, block, piece))?;
        lists.finish(txn)
    }
}

/// Appends pieces to `changed`, in block order. It joins small pieces of the same block.
struct ChangeListWriter {
    editor: PackEditor<4>,
    /// The key for the next record: a block, and the number of the piece.
    key: PackKey<4>,
    /// The pieces that will make up that record.
    joined: Vec<u8>,
}

impl ChangeListWriter {
    fn new() -> Self {
        Self { editor: PackEditor::new(CHANGED), key: PackKey::LEAST, joined: Vec::new() }
    }

    fn add(&mut self, txn: &mut WriteTxn<'_>, block: u32, piece: &[u8]) -> Result<()> {
        let first = PackKey::first(&block.to_be_bytes());
        if first.subject != self.key.subject || self.joined.len() + piece.len() > FULL_RECORD {
            self.write(txn)?;
            self.key = self.key.max(first);
        }
        self.joined.extend_from_slice(piece);
        Ok(())
    }

    fn write(&mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        if !self.joined.is_empty() {
            self.editor.seek(txn, &self.key)?;
            self.editor.push(txn, &self.key, &self.joined)?;
            self.joined.clear();
            self.key.last += 1;
        }
        Ok(())
    }

    fn finish(mut self, txn: &mut WriteTxn<'_>) -> Result<()> {
        self.write(txn)?;
        self.editor.flush(txn)
    }
}

/// The merge's position in one batch of `pending`.
struct PendingPage {
    /// The page's key: the batch's number in the high 32 bits, and the page's in the low 32.
    key: u64,
    bytes: Vec<u8>,
    /// The block of the current piece.
    block: u32,
    /// Where the current piece is in `bytes`.
    piece: std::ops::Range<usize>,
}

impl PendingPage {
    /// Reads the first page at or after `key`, which may belong to a later batch. It has no current
    /// piece until `advance` is called.
    fn read(txn: &WriteTxn<'_>, key: u64) -> Result<Option<Self>> {
        let found = txn.cursor(PENDING)?.at_or_after(&key.to_be_bytes())?;
        let Some((key, bytes)) = found else { return Ok(None) };
        Ok(Some(Self { key: Decoder(key).u64()?, bytes: bytes.to_vec(), block: 0, piece: 0..0 }))
    }

    /// Moves to the batch's next piece, and returns whether there is one. It deletes each page that
    /// it has finished.
    fn advance(&mut self, txn: &mut WriteTxn<'_>) -> Result<bool> {
        if self.piece.end == self.bytes.len() {
            txn.delete(PENDING, &self.key.to_be_bytes(), None)?;
            match Self::read(txn, self.key)?.filter(|next| next.key >> 32 == self.key >> 32) {
                Some(next) => *self = next,
                None => return Ok(false),
            }
        }
        let mut rest = Decoder(&self.bytes[self.piece.end..]);
        self.block = self.block.wrapping_add(rest.varint()? as u32);
        let len = rest.varint()? as usize;
        let start = self.bytes.len() - rest.0.len();
        self.piece = start..start + rest.bytes(len)?.len();
        Ok(true)
    }
}

/// Merges the batches in `pending` into `changed`. It moves whole blocks, and stops after about
/// `budget` bytes. Returns whether `pending` is empty.
pub(crate) fn merge_pending_lists(txn: &mut WriteTxn<'_>, budget: usize) -> Result<bool> {
    let mut merged = PackCursor::<4>::new(txn, CHANGED)?;
    let done = merged.before(PackKey::GREATEST)?.map(|_| u32::from_be_bytes(merged.key.subject));
    drop(merged);
    // Find each batch's first piece that is not in `changed` yet. An earlier call may have stopped
    // in the middle of a page, and so have left pieces up to block `done`.
    let (mut batches, mut queue, mut next_batch) = (Vec::new(), BinaryHeap::new(), 0);
    while let Some(mut page) = PendingPage::read(txn, next_batch << 32)? {
        next_batch = (page.key >> 32) + 1;
        while page.advance(txn)? {
            if Some(page.block) > done {
                queue.push(Reverse((page.block, batches.len())));
                batches.push(page);
                break;
            }
        }
    }
    // Merge by block. Within a block, earlier batches come first, which keeps the key order.
    let (mut lists, mut moved, mut current) = (ChangeListWriter::new(), 0, None);
    while let Some(Reverse((block, place))) = queue.pop() {
        if current.replace(block).is_some_and(|current| current != block) && moved >= budget {
            return lists.finish(txn).map(|()| false);
        }
        let page = &mut batches[place];
        lists.add(txn, block, &page.bytes[page.piece.clone()])?;
        moved += page.piece.len();
        if page.advance(txn)? {
            queue.push(Reverse((page.block, place)));
        }
    }
    lists.finish(txn).map(|()| true)
}
