//! Finds the values that differ between the states after two blocks.
//!
//! A value can differ only if a block between them has an event for it. For a short range, the
//! blocks' change lists name those values. For a long one, it is cheaper to compare every recorded
//! value. Either way, each candidate is then read at both blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use alloy_primitives::{Address, B256};

use super::{AccountEventsByBlock, SlotEventsByBlock, Snapshot, until_error};
use crate::{Field, Result, SlotValue};

/// With this many events in the range, every recorded value is compared instead. Reading them takes
/// a second or two, and keeping them about 100 MB.
const MAX_EVENTS: usize = 1_000_000;
/// If more blocks than this changed an account, all its slots are compared instead. Finding the
/// slots that changed means reading each such block's change list, with the slots of other
/// accounts.
const MAX_BLOCKS_OF_ONE_ACCOUNT: usize = 1000;

/// A value that differs between two states.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ValueDiff {
    /// The account.
    pub address: Address,
    /// Which of its values this is.
    pub field: Field,
    /// The slot, if the field is storage.
    pub slot: Option<B256>,
    /// The value in the first state, as a word. Code is its hash.
    pub before: SlotValue,
    /// The value in the second state.
    pub after: SlotValue,
}

/// The addresses that may differ, each with the slots that may.
type Candidates = BTreeMap<Address, BTreeSet<B256>>;
type BoxedIter<'s, T> = Box<dyn Iterator<Item = Result<T>> + 's>;

impl Snapshot {
    /// The accounts and slots that have an event in `blocks`, or `None` if there are too many
    /// events.
    fn events_in(&self, blocks: RangeInclusive<u32>) -> Result<Option<Candidates>> {
        let (mut found, mut count) = (Candidates::new(), 0);
        let mut accounts = AccountEventsByBlock::new(self, blocks.clone())?;
        while count < MAX_EVENTS
            && let Some((_, address, _)) = accounts.next()?
        {
            found.entry(address).or_default();
            count += 1;
        }
        let mut slots = SlotEventsByBlock::new(self, blocks)?;
        while count < MAX_EVENTS
            && let Some((_, address, event)) = slots.next()?
        {
            found.entry(address).or_default().insert(event.slot);
            count += 1;
        }
        Ok((count < MAX_EVENTS).then_some(found))
    }

    /// The slots of one account that `blocks` changed, or `None` if all its slots should be
    /// compared.
    fn slots_changed(
        &self,
        address: Address,
        blocks: RangeInclusive<u32>,
    ) -> Result<Option<BTreeSet<B256>>> {
        let history =
            self.history(address).from(u64::from(*blocks.start())).to(u64::from(*blocks.end()));
        // A gap can move a value in a block that is not in the history, so the history is not
        // enough then.
        if history.iter()?.nth(MAX_BLOCKS_OF_ONE_ACCOUNT).is_some()
            || self.cursor().has_gap_records(address)?
        {
            return Ok(None);
        }
        history.slot_changes()?.map(|change| Ok(change?.slot)).collect::<Result<_>>().map(Some)
    }

    /// The addresses that may exist after either block.
    fn every_address(&self, [from, to]: [u64; 2]) -> Result<BoxedIter<'_, Address>> {
        let keys = |block| -> Result<_> { Ok(self.accounts(block)?.map(|it| Ok(it?.0))) };
        Ok(Box::new(union(keys(from)?, keys(to)?)))
    }

    /// Compares an account's fields and the given `slots`, or all its slots for `None`.
    fn account_diff(
        &self,
        address: Address,
        slots: Option<BTreeSet<B256>>,
        [from, to]: [u64; 2],
    ) -> Result<impl Iterator<Item = Result<ValueDiff>> + '_> {
        let mut cursor = self.cursor();
        let (old, new) = (cursor.account(address, from)?, cursor.account(address, to)?);
        let fields = Field::SCALAR.map(|field| {
            Ok(ValueDiff {
                address,
                field,
                slot: None,
                before: old.field_value(field),
                after: new.field_value(field),
            })
        });
        let keys = |block: u64| -> Result<_> {
            Ok(self.slots_before(address, block + 1)?.map(|it| Ok(it?.0)))
        };
        let slots: BoxedIter<'_, B256> = match slots {
            Some(slots) => Box::new(slots.into_iter().map(Ok)),
            None => Box::new(union(keys(from)?, keys(to)?)),
        };
        let slots = slots.map(move |slot| {
            let slot = slot?;
            let (before, after) =
                (cursor.storage(address, slot, from)?, cursor.storage(address, slot, to)?);
            Ok(ValueDiff { address, field: Field::Storage, slot: Some(slot), before, after })
        });
        // An untracked field is known at the base state and unknown after it, which is not a
        // difference.
        let tracked = self.meta.visible_before(from.max(to) + 1);
        let differs =
            move |it: &ValueDiff| it.before.value != it.after.value && tracked.contains(it.field);
        Ok(fields.into_iter().chain(slots).filter(move |it| it.as_ref().map_or(true, differs)))
    }

    /// The values that differ between the states after `from` and after `to`, in one account or in
    /// all of them. They come by address, field and slot. Either block may be the later one.
    ///
    /// A value that is unknown in just one of the states counts as different. The exception is a
    /// slot that no input named, which becomes known as zero when its account is deleted. An
    /// uncertain value is compared by its last known value, so a change that the input hides may be
    /// missing.
    ///
    /// # Errors
    /// [`Error::Empty`](crate::Error::Empty) if the index has no blocks, and
    /// [`Error::AboveHead`](crate::Error::AboveHead) or
    /// [`Error::BelowOldest`](crate::Error::BelowOldest) if a block is outside its range.
    ///
    /// [`Error::Unknown`](crate::Error::Unknown) if `address` is one that the index does not keep.
    pub fn diff(
        &self,
        from: u64,
        to: u64,
        address: Option<Address>,
    ) -> Result<impl Iterator<Item = Result<ValueDiff>> + '_> {
        let (span, ends) = (self.meta.span()?, [from, to]);
        let (one, other) = (span.check(from)?, span.check(to)?);
        let between = one.min(other).saturating_add(1)..=one.max(other);
        let mut accounts: BoxedIter<'_, (Address, Option<BTreeSet<B256>>)> = match address {
            _ if from == to => Box::new(std::iter::empty()),
            Some(address) => {
                Box::new([Ok((address, self.slots_changed(address, between)?))].into_iter())
            }
            None => match self.events_in(between)? {
                Some(found) => Box::new(found.into_iter().map(|(it, slots)| Ok((it, Some(slots))))),
                None => Box::new(self.every_address(ends)?.map(|address| Ok((address?, None)))),
            },
        };
        let mut current = None;
        Ok(until_error(move || {
            loop {
                if let Some(difference) = current.as_mut().and_then(Iterator::next) {
                    return Result::map(difference, Some);
                }
                let Some((address, slots)) = accounts.next().transpose()? else { return Ok(None) };
                current = Some(self.account_diff(address, slots, ends)?);
            }
        }))
    }
}

/// Merges two ascending sequences. An item that is in both is given once.
fn union<T: Ord + Copy>(
    one: impl Iterator<Item = Result<T>>,
    other: impl Iterator<Item = Result<T>>,
) -> impl Iterator<Item = Result<T>> {
    let (mut one, mut other) = (one.peekable(), other.peekable());
    until_error(move || {
        one.next_if(Result::is_err).or_else(|| other.next_if(Result::is_err)).transpose()?;
        let fronts =
            [one.peek(), other.peek()].map(|front| front.and_then(|it| it.as_ref().ok()).copied());
        let least = fronts.into_iter().flatten().min();
        one.next_if(|_| fronts[0] == least);
        other.next_if(|_| fronts[1] == least);
        Ok(least)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Block, OpenOptions, U256};

    /// Only a range with a million events takes that path in `diff`.
    #[test]
    fn comparing_every_address_finds_what_the_lists_of_events_do() {
        let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let db = OpenOptions::new().create(true).open(dir.path()).unwrap();
        for number in 0..20 {
            let mut block = if number == 0 { Block::base_state(0) } else { Block::new(number) };
            let mut account = block.account(Address::repeat_byte(rng.u8(..5)));
            let mut small = || U256::from(rng.u8(..3));
            account.balance(small()).storage(small().into(), small().into());
            db.apply(&block).unwrap();
        }
        let snapshot = db.snapshot().unwrap();
        for (from, to) in (0..20).flat_map(|from| (0..20).map(move |to| (from, to))) {
            let addresses = snapshot.every_address([from, to]).unwrap().map(Result::unwrap);
            let scanned =
                addresses.flat_map(|it| snapshot.account_diff(it, None, [from, to]).unwrap());
            let listed = snapshot.diff(from, to, None).unwrap();
            assert!(scanned.map(Result::unwrap).eq(listed.map(Result::unwrap)), "{from} to {to}");
        }
    }
}
