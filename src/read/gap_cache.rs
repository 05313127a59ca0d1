//! Looks up gaps, and caches the answers in the cursor.
//!
//! Every read of an account has to ask the `gap` table whether its values are uncertain, and reads
//! in a row mostly get the same answer. A seek shows that a whole range of keys is empty, so the
//! cache keeps that range: the addresses up to the next one with a record, and for one address the
//! blocks up to each field's next gap.

use alloy_primitives::Address;

use super::Cursor;
use crate::schema::GAP;
use crate::schema::doubt::{DoubtKey, GapRecord};
use crate::schema::gap::{self, GapKey};
use crate::{Field, Gap, Result, Subject};

#[derive(Default)]
pub(super) struct GapCache {
    /// An address that was sought, and the first address from there on that has a record, if any.
    /// No address in between has one.
    next_address: Option<(Address, Option<Address>)>,
    /// What is known of the latest address that had records. It is boxed to keep cursors small,
    /// since few addresses need it.
    cached_address: Option<Box<CachedAddress>>,
}

/// The cached lookups of one address that has records in the `gap` table.
struct CachedAddress {
    address: Address,
    has_doubts: bool,
    /// For each of [`Field::SCALAR`], a block that was sought and the first gap from there on, if
    /// any. Gaps of slots are not cached.
    next_gaps: [Option<(u64, Option<Gap>)>; 3],
}

impl Cursor<'_> {
    /// Whether the address has any record in the `gap` table. If not, none of its values is
    /// uncertain.
    #[inline]
    pub(crate) fn has_gap_records(&mut self, address: Address) -> Result<bool> {
        let holds = |(from, next): &(Address, Option<Address>)| {
            *from <= address && next.is_none_or(|next| address <= next)
        };
        let next = match self.gap_cache.next_address.filter(holds) {
            Some((_, next)) => next,
            None => {
                let found = self.table(GAP)?.at_or_after(address.as_slice())?;
                let next = found.and_then(|(key, _)| key.first_chunk()).map(Address::from);
                self.gap_cache.next_address.insert((address, next)).1
            }
        };
        if next != Some(address) {
            return Ok(false);
        }
        self.cache_address(address).map(|()| true)
    }

    /// Makes `address` the cached one, unless it is already, and finds out whether it has doubts.
    fn cache_address(&mut self, address: Address) -> Result<()> {
        if self.cached(address).is_none() {
            let first = DoubtKey::new(address, Field::Balance, 0);
            let found =
                if self.has_doubts() { self.table(GAP)?.at_or_after(&first.0)? } else { None };
            let has_doubts = found.is_some_and(|(key, _)| {
                key.starts_with(address.as_slice()) && GapRecord::of(key) == GapRecord::Doubt
            });
            self.gap_cache.cached_address =
                Some(CachedAddress { address, has_doubts, next_gaps: [None; 3] }.into());
        }
        Ok(())
    }

    /// The cached lookups, if they are those of `address`.
    #[inline]
    fn cached(&mut self, address: Address) -> Option<&mut CachedAddress> {
        self.gap_cache.cached_address.as_deref_mut().filter(|cached| cached.address == address)
    }

    /// False only if the address certainly has no doubts. It uses the cache, and reads no table.
    pub(super) fn may_have_doubts(&mut self, address: Address) -> bool {
        self.has_doubts() && self.cached(address).is_none_or(|cached| cached.has_doubts)
    }

    /// The first visible gap of a field or slot whose mismatch showed at or after `block`. No other
    /// gap can cover the state just before `block`, and this one does if its `since` is less than
    /// `block`.
    pub(crate) fn next_gap(
        &mut self,
        subject: Subject,
        field: Field,
        block: u64,
    ) -> Result<Option<Gap>> {
        let known =
            self.cached(subject.address).and_then(|it| *it.next_gaps.get(field as usize)?);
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
        let place =
            self.cached(subject.address).and_then(|it| it.next_gaps.get_mut(field as usize));
        place.into_iter().for_each(|place| *place = Some((block, gap)));
        Ok(gap)
    }
}
