//! Finds the account or slot that a hint means: the first one within the hint's bounds that has an
//! event in the block.
//!
//! A search goes in steps of one seek each, so that many searches can wait for the disk together.

use crate::Result;
use crate::read::PackCursor;
use crate::schema::account_run::AccountEvents;
use crate::schema::pack::{OPEN, PackKey};
use crate::schema::slot_run::{SlotEvent, SlotRun};

/// Gives the event of a block in a run, if it has one. It is told whether the run is open.
pub(super) trait FindEvent<'t, E>: Fn(&'t [u8], bool, u32) -> Result<Option<E>> {}

impl<'t, E, F: Fn(&'t [u8], bool, u32) -> Result<Option<E>>> FindEvent<'t, E> for F {}

#[inline]
pub(super) fn account_event(run: &[u8], _: bool, block: u32) -> Result<Option<AccountEvents<'_>>> {
    let mut events = AccountEvents::new(run);
    Ok((events.reach(block)? && events.block == block).then_some(events))
}

#[inline]
pub(super) fn slot_event(run: &[u8], is_open: bool, block: u32) -> Result<Option<SlotEvent<'_>>> {
    let event = SlotRun::parse(run, is_open)?.from(block)?.next().transpose()?;
    Ok(event.filter(|event| event.block() == block))
}

pub(super) struct Search<const S: usize> {
    /// Where the next step seeks to. Its `last` is always the block.
    pub next: PackKey<S>,
    greatest: [u8; S],
}

pub(super) enum Step<E> {
    /// The cursor is left on the event's run.
    Found(E),
    NotFound,
    GoesOn,
}

/// The least subject after `subject`, unless that is the greatest of all.
#[inline]
fn successor<const S: usize>(mut subject: [u8; S]) -> Option<[u8; S]> {
    let place = subject.iter().rposition(|byte| *byte != u8::MAX)?;
    subject[place] += 1;
    subject[place + 1..].fill(0);
    Some(subject)
}

impl<const S: usize> Search<S> {
    /// It passes over the subjects up to `named`, which the list has named already. There is no
    /// search if that leaves none.
    #[inline]
    pub fn new(
        [least, greatest]: [[u8; S]; 2],
        named: Option<[u8; S]>,
        block: u32,
    ) -> Option<Self> {
        let subject = named.filter(|named| *named >= least).map_or(Some(least), successor)?;
        Some(Self { next: PackKey { subject, last: block }, greatest })
    }

    #[inline]
    pub fn step<'t, E>(
        &mut self,
        runs: &mut PackCursor<'t, S>,
        event_in: &impl FindEvent<'t, E>,
    ) -> Result<Step<E>> {
        let (found, block) = (runs.seek(self.next)?, self.next.last);
        let PackKey { subject, last } = runs.key;
        let Some(run) = found.filter(|_| subject <= self.greatest) else {
            return Ok(Step::NotFound);
        };
        // A seek that lands on a later subject lands on its oldest run.
        if last < block {
            self.next.subject = subject;
            return Ok(Step::GoesOn);
        }
        if let Some(event) = event_in(run, last == OPEN, block)? {
            return Ok(Step::Found(event));
        }
        let Some(later) = successor(subject) else { return Ok(Step::NotFound) };
        self.next.subject = later;
        Ok(Step::GoesOn)
    }

    #[inline]
    pub fn finish<'t, E>(
        mut self,
        runs: &mut PackCursor<'t, S>,
        event_in: impl FindEvent<'t, E>,
    ) -> Result<Option<E>> {
        loop {
            match self.step(runs, &event_in)? {
                Step::Found(event) => return Ok(Some(event)),
                Step::NotFound => return Ok(None),
                Step::GoesOn => {}
            }
        }
    }
}
