//! What a cursor remembers of the `gap` table, since reads in a row mostly ask it the same.

use alloy_primitives::Address;

use super::Cursor;
use crate::schema::GAP;
use crate::schema::doubt::{DoubtKey, GapRecord};
use crate::schema::gap::{self, GapKey};
use crate::{Field, Gap, Result, Subject};

#[derive(Default)]
pub(super) struct GapCache {
    /// An address, and the first from there on that has a record.
    next_owner: Option<(Address, Option<Address>)>,
    /// Few addresses need it, so a cursor does not carry its size.
    of_owner: Option<Box<Owner>>,
}

struct Owner {
    address: Address,
    has_doubts: bool,
    /// For each of [`Field::SCALAR`], a block and the first gap from there on.
    next_gaps: [Option<(u64, Option<Gap>)>; 3],
}

impl Cursor<'_> {
    /// Whether the address has any gap or doubt.
    #[inline]
    pub(crate) fn has_gap_records(&mut self, address: Address) -> Result<bool> {
        let holds = |(from, next): &(Address, Option<Address>)| {
            *from <= address && next.is_none_or(|next| address <= next)
        };
        let next = match self.gap_cache.next_owner.filter(holds) {
            Some((_, next)) => next,
            None => {
                let found = self.table(GAP)?.at_or_after(address.as_slice())?;
                let next = found.and_then(|(key, _)| key.first_chunk()).map(Address::from);
                self.gap_cache.next_owner.insert((address, next)).1
            }
        };
        if next != Some(address) {
            return Ok(false);
        }
        self.turn_to_owner(address).map(|()| true)
    }

    fn turn_to_owner(&mut self, address: Address) -> Result<()> {
        if self.owner(address).is_none() {
            let first = DoubtKey::new(address, Field::Balance, 0);
            let found =
                if self.has_doubts() { self.table(GAP)?.at_or_after(&first.0)? } else { None };
            let has_doubts = found.is_some_and(|(key, _)| {
                key.starts_with(address.as_slice()) && GapRecord::of(key) == GapRecord::Doubt
            });
            self.gap_cache.of_owner =
                Some(Owner { address, has_doubts, next_gaps: [None; 3] }.into());
        }
        Ok(())
    }

    #[inline]
    fn owner(&mut self, address: Address) -> Option<&mut Owner> {
        self.gap_cache.of_owner.as_deref_mut().filter(|owner| owner.address == address)
    }

    /// False only if the address is sure to have none.
    pub(super) fn may_have_doubts(&mut self, address: Address) -> bool {
        self.has_doubts() && self.owner(address).is_none_or(|owner| owner.has_doubts)
    }

    /// The field's first gap at or after `block`.
    pub(crate) fn next_gap(
        &mut self,
        subject: Subject,
        field: Field,
        block: u64,
    ) -> Result<Option<Gap>> {
        let known = self.owner(subject.address).and_then(|it| *it.next_gaps.get(field as usize)?);
        if let Some((from, gap)) = known
            && from <= block
            && gap.is_none_or(|gap| block <= gap.block)
        {
            return Ok(gap);
        }
        let Ok(from) = u32::try_from(block) else { return Ok(None) };
        let wanted = GapKey::new(subject, field, from);
        let found = self.table(GAP)?.at_or_after(wanted.bytes())?;
        let found = found.filter(|(key, _)| key.starts_with(wanted.prefix()));
        let gap = found.map(|(key, value)| gap::decode(key, value)).transpose()?;
        let gap = gap.filter(|gap| gap.block <= self.last_visible_block.into());
        let place = self.owner(subject.address).and_then(|it| it.next_gaps.get_mut(field as usize));
        place.into_iter().for_each(|place| *place = Some((block, gap)));
        Ok(gap)
    }
}
