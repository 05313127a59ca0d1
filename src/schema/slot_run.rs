//! A slot as it was before each of some blocks in a row; and in its newest run, as it is now.
//!
//! The entries stand together, as in `history`, so that a page of them can be borrowed.

use alloy_primitives::B256;

use super::changeset::SlotBefore;
use super::encoding::{Decoder, Encoder, Word};
use super::entry::{self, Entry};
use super::pack::FULL_RECORD;
use crate::{Field, Fields, Result};

// A body's first byte.
const LENGTH: u8 = 0x3F;
const UNKNOWN: u8 = LENGTH;
const HAS_GAP: u8 = 1 << 6;
const IS_FIRST: u8 = 1 << 7;

/// What one block did to a slot, or told of it.
#[derive(Clone, Copy)]
pub(crate) struct SlotEvent<'a> {
    pub entry: &'a Entry,
    /// Never empty.
    body: &'a [u8],
}

impl<'a> SlotEvent<'a> {
    /// Appends the entry and the body. `first` is for the block that first shows a slot, where
    /// no base state does: the value until then, if it tells.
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

    pub fn is_first(&self) -> bool {
        self.body[0] & IS_FIRST != 0
    }

    /// The value before, which only a slot's first event can lack.
    #[inline]
    pub fn value(&self) -> Result<Option<Word>> {
        match self.body[0] & LENGTH {
            UNKNOWN => Ok(None),
            len => Decoder(&self.body[1..]).word_of_len(len.into()).map(Some),
        }
    }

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

#[inline]
fn value_len(head: u8) -> usize {
    if head & LENGTH == UNKNOWN { 0 } else { usize::from(head & LENGTH) }
}

/// An iterator over its events.
#[derive(Clone, Copy)]
pub(crate) struct SlotRun<'a> {
    pub entries: &'a [Entry],
    value: &'a [u8],
    bodies: Decoder<'a>,
}

impl<'a> SlotRun<'a> {
    #[inline]
    pub fn parse(bytes: &'a [u8], is_open: bool) -> Result<Self> {
        let mut bytes = Decoder(bytes);
        let count = usize::from(bytes.u8()?);
        let entries = bytes.bytes(count * size_of::<Entry>())?.as_chunks().0;
        let value = if is_open { bytes.encoded_word()? } else { &[] };
        Ok(Self { entries, value, bodies: bytes })
    }

    /// Of an open run: the value after all its events.
    #[inline]
    pub fn value(&self) -> Result<Word> {
        Decoder(self.value).word()
    }

    /// Leaves out the events before `block`.
    #[inline]
    pub fn from(mut self, block: u32) -> Result<Self> {
        match entry::count_before(self.entries, block.into()) {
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

#[derive(Default)]
pub(crate) struct SlotRunBuilder {
    pub entries: Vec<Entry>,
    bodies: Vec<u8>,
}

impl SlotRunBuilder {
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

    #[inline]
    pub fn is_full(&self) -> bool {
        size_of_val(&*self.entries) + self.bodies.len() >= FULL_RECORD
    }

    /// Replaces `out` with the run, which is open if it has a `value`, and starts the next.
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
