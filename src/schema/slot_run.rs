//! A run of one slot's events, which is a record of the `slot_runs` table.
//!
//! Each event holds the slot's value before its block. The open run also holds the value at the
//! head, and slots have no `history` table, so the runs are all that is needed to read a slot.
//!
//! ```text
//! count (1)  an entry for each event (5 each)  [value at the head]  a body for each event
//!
//! body:  value length and flags (1)  the value before  transaction (varint)
//! ```
//!
//! The entries lie together and have the same form as in `history`. So they can be searched by
//! bisection, and borrowed as a page of the slot's history, without decoding any body.

use alloy_primitives::B256;

use super::changeset::SlotBefore;
use super::encoding::{Decoder, Encoder, Word};
use super::entry::{self, Entry};
use super::pack::FULL_RECORD;
use crate::{Field, Fields, Result};

// The first byte of a body. Its low six bits are the length of the value before, or `UNKNOWN`.
const LENGTH: u8 = 0x3F;
const UNKNOWN: u8 = LENGTH;
const HAS_GAP: u8 = 1 << 6;
/// The block was the first to show the slot, in an index without a base state.
const IS_FIRST: u8 = 1 << 7;

/// One event of a slot, borrowed and not yet decoded.
#[derive(Clone, Copy)]
pub(crate) struct SlotEvent<'a> {
    pub entry: &'a Entry,
    /// Never empty.
    body: &'a [u8],
}

impl<'a> SlotEvent<'a> {
    /// Appends the entry and then the body. Events travel in this form until a run is built from
    /// them.
    ///
    /// `first` is `Some` if this block is the first to show the slot and there is no base state. It
    /// holds the value until then, if the input gave it, which is stored in place of
    /// `before.value`.
    #[inline]
    pub fn encode(block: u32, before: &SlotBefore, first: Option<Option<Word>>, out: &mut Vec<u8>) {
        out.extend_from_slice(&entry::of_event(before.op, block));
        let start = out.len();
        match first.as_ref().map_or(Some(&before.value), Option::as_ref) {
            Some(value) => out.put_word(value),
            None => out.push(UNKNOWN),
        }
        out[start] |= if before.gaps.is_empty() { 0 } else { HAS_GAP };
        out[start] |= if first.is_some() { IS_FIRST } else { 0 };
        out.put_maybe_index(before.transaction);
    }

    /// Reads what [`encode`](Self::encode) wrote.
    #[inline]
    pub fn take(bytes: &mut Decoder<'a>) -> Result<Self> {
        Self::with_body(entry::one(bytes.bytes(size_of::<Entry>())?)?, bytes)
    }

    /// Takes the body that belongs to `entry` off the front of `bodies`.
    #[inline]
    fn with_body(entry: &'a Entry, bodies: &mut Decoder<'a>) -> Result<Self> {
        let mut rest = *bodies;
        let len = value_len(rest.u8()?);
        rest.bytes(len)?;
        rest.varint()?;
        Ok(Self { entry, body: bodies.bytes(bodies.0.len() - rest.0.len())? })
    }

    #[inline]
    pub fn block(&self) -> u32 {
        entry::block(self.entry)
    }

    /// Whether the block was the first to show the slot, in an index without a base state.
    pub fn is_first(&self) -> bool {
        self.body[0] & IS_FIRST != 0
    }

    /// The value before the block. It can be unknown only in the slot's first event.
    #[inline]
    pub fn value(&self) -> Result<Option<Word>> {
        match self.body[0] & LENGTH {
            UNKNOWN => Ok(None),
            len => Decoder(&self.body[1..]).word_of_len(len.into()).map(Some),
        }
    }

    /// Decodes the event. For a first event the result's value is zero, and only
    /// [`value`](Self::value) gives the real one.
    pub fn before(&self, slot: B256) -> Result<SlotBefore> {
        let transaction = Decoder(&self.body[1 + value_len(self.body[0])..]).maybe_index()?;
        Ok(SlotBefore {
            slot,
            op: entry::event_op(self.entry),
            gaps: Fields::from_iter((self.body[0] & HAS_GAP != 0).then_some(Field::Storage)),
            transaction,
            value: self.value()?.filter(|_| !self.is_first()).unwrap_or_default(),
        })
    }
}

/// How many bytes of value follow this first byte of a body.
#[inline]
fn value_len(flags: u8) -> usize {
    if flags & LENGTH == UNKNOWN { 0 } else { usize::from(flags & LENGTH) }
}

/// A stored run, borrowed. It is an iterator over its events, oldest first.
#[derive(Clone, Copy)]
pub(crate) struct SlotRun<'a> {
    /// The entries of the events that have not been read yet.
    pub entries: &'a [Entry],
    /// The encoded value at the head. It is empty in a closed run.
    value: &'a [u8],
    bodies: Decoder<'a>,
}

impl<'a> SlotRun<'a> {
    /// `is_open` comes from the run's key, since the bytes do not show it.
    #[inline]
    pub fn parse(bytes: &'a [u8], is_open: bool) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        let count = usize::from(bytes.u8()?);
        let entries = bytes.bytes(count * size_of::<Entry>())?.as_chunks().0;
        let value = if is_open { bytes.encoded_word()? } else { &[] };
        Ok(Self { entries, value, bodies: bytes })
    }

    /// The value after all the events. Only an open run has it.
    #[inline]
    pub fn value(&self) -> Result<Word> {
        Decoder(self.value).word()
    }

    /// Skips the events before `block`.
    #[inline]
    pub fn from(mut self, block: u32) -> Result<Self> {
        match entry::count_before(self.entries, block.into()) {
            // Bodies vary in length and are skipped one by one, which is needless if none will be
            // read.
            all if all == self.entries.len() => self.entries = &[],
            some => self.by_ref().take(some).try_for_each(|event| event.map(drop))?,
        }
        Ok(self)
    }
}

impl<'a> Iterator for SlotRun<'a> {
    type Item = Result<SlotEvent<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some(SlotEvent::with_body(self.entries.split_off_first()?, &mut self.bodies))
    }
}

/// Collects a slot's events, in block order, into a run.
#[derive(Default)]
pub(crate) struct SlotRunBuilder {
    pub entries: Vec<Entry>,
    bodies: Vec<u8>,
}

impl SlotRunBuilder {
    /// Appends the unread events of `run`.
    #[inline]
    pub fn add_run(&mut self, run: &SlotRun<'_>) {
        self.entries.extend_from_slice(run.entries);
        self.bodies.extend_from_slice(run.bodies.0);
    }

    #[inline]
    pub fn push(&mut self, event: &SlotEvent<'_>) {
        self.entries.push(*event.entry);
        self.bodies.extend_from_slice(event.body);
    }

    /// Whether the next event should start a new run.
    #[inline]
    pub fn is_full(&self) -> bool {
        size_of_val(&*self.entries) + self.bodies.len() >= FULL_RECORD
    }

    /// Replaces the contents of `out` with the run, and empties the builder. Give the `value` at
    /// the head for an open run, and `None` for a closed one.
    #[inline]
    pub fn finish(&mut self, value: Option<&Word>, out: &mut Vec<u8>) {
        out.clear();
        out.push(self.entries.len() as u8);
        out.extend_from_slice(self.entries.as_flattened());
        value.into_iter().for_each(|value| out.put_word(value));
        out.append(&mut self.bodies);
        self.entries.clear();
    }
}
