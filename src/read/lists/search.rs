//! Finds the account or slot that a key prefix in a change list means.
//!
//! That is the first subject within the prefix's bounds that has an event in the block, and that
//! the list has not named yet. The search takes the subjects in order, seeks the run of each that
//! could hold the block, and stops at the first run that does.
//!
//! It advances in steps of one seek each, so that `prefetch` can interleave many searches and have
//! them wait for the disk together.

use crate::Result;
use crate::read::PackCursor;
use crate::schema::account_run::AccountEvents;
use crate::schema::pack::{OPEN, PackKey};
use crate::schema::slot_run::{SlotEvent, SlotRun};

/// A function that is given a run, whether that is open, and a block, and returns the run's event
/// in that block, if it has one. It lets one search serve both accounts and slots.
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

/// The search for one prefix, among subjects of `S` bytes.
pub(super) struct PrefixSearch<const S: usize> {
    /// The key that the next step seeks. Its `last` is always the block.
    pub next: PackKey<S>,
    /// The greatest subject that the prefix can mean.
    greatest: [u8; S],
}

/// The outcome of one step of a search.
pub(super) enum SearchStep<E> {
    /// The cursor is left on the event's run.
    Found(E),
    NotFound,
    /// Another step is needed.
    Continue,
}

/// The least subject after `subject`, unless that is the greatest of all.
#[inline]
fn successor<const S: usize>(mut subject: [u8; S]) -> Option<[u8; S]> {
    let place = subject.iter().rposition(|byte| *byte != u8::MAX)?;
    subject[place] += 1;
    subject[place + 1..].fill(0);
    Some(subject)
}

impl<const S: usize> PrefixSearch<S> {
    /// Starts a search between two bounds. It skips the subjects up to `named`, the latest that the
    /// list has named, and returns `None` if no key can follow that one.
    #[inline]
    pub fn new(
        [least, greatest]: [[u8; S]; 2],
        named: Option<[u8; S]>,
        block: u32,
    ) -> Option<Self> {
        let subject = named.filter(|named| *named >= least).map_or(Some(least), successor)?;
        Some(Self { next: PackKey { subject, last: block }, greatest })
    }

    /// Makes one seek, and examines the run that it lands on.
    #[inline]
    pub fn step<'t, E>(
        &mut self,
        runs: &mut PackCursor<'t, S>,
        event_in: &impl FindEvent<'t, E>,
    ) -> Result<SearchStep<E>> {
        let (found, block) = (runs.seek(self.next)?, self.next.last);
        let PackKey { subject, last } = runs.key;
        let Some(run) = found.filter(|_| subject <= self.greatest) else {
            return Ok(SearchStep::NotFound);
        };
        // A seek that passes on to a later subject lands on its oldest run. If that ends before the
        // block, seek again within that subject.
        if last < block {
            self.next.subject = subject;
            return Ok(SearchStep::Continue);
        }
        if let Some(event) = event_in(run, last == OPEN, block)? {
            return Ok(SearchStep::Found(event));
        }
        let Some(later) = successor(subject) else { return Ok(SearchStep::NotFound) };
        self.next.subject = later;
        Ok(SearchStep::Continue)
    }

    /// Takes steps until the search ends. If it finds an event, `runs` is left on that event's run.
    #[inline]
    pub fn finish<'t, E>(
        mut self,
        runs: &mut PackCursor<'t, S>,
        event_in: impl FindEvent<'t, E>,
    ) -> Result<Option<E>> {
        loop {
            match self.step(runs, &event_in)? {
                SearchStep::Found(event) => return Ok(Some(event)),
                SearchStep::NotFound => return Ok(None),
                SearchStep::Continue => {}
            }
        }
    }
}
