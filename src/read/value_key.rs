//! One field of an account, or one slot: its value, and for how long that holds.

use alloy_primitives::{Address, B256, KECCAK256_EMPTY};

use super::Cursor;
use crate::schema::encoding::{Decoder, word_of_u64};
use crate::schema::{CODE, entry};
use crate::{Account, Field, Result, Seek, SlotValue, Subject};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ValueKey {
    pub subject: Subject,
    pub field: Field,
}

impl ValueKey {
    pub fn field(address: Address, field: Field) -> Self {
        Self { subject: address.into(), field }
    }

    pub fn slot(address: Address, slot: B256) -> Self {
        Self { subject: (address, slot).into(), field: Field::Storage }
    }
}

impl std::fmt::Display for ValueKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.subject.slot {
            // A variable's number is easier told in decimal.
            Some(slot) if let Ok(small) = u16::try_from(crate::U256::from_be_bytes(slot.0)) => {
                write!(f, "slot {small} ({slot})")?
            }
            Some(slot) => write!(f, "slot {slot}")?,
            None => write!(f, "the {}", self.field)?,
        }
        write!(f, " of {:#x}", self.subject.address)
    }
}

impl Account {
    /// A field as a word, and code as its hash.
    pub(crate) fn part(&self, field: Field) -> SlotValue {
        let value = match field {
            Field::Balance => self.balance.map(B256::from),
            Field::Nonce => self.nonce.map(word_of_u64),
            _ => self.code_hash,
        };
        SlotValue { value, uncertain: self.uncertain.contains(field) }
    }
}

impl Cursor<'_> {
    pub(crate) fn part(&mut self, part: ValueKey, block: u64) -> Result<SlotValue> {
        match part.subject {
            Subject { address, slot: Some(slot) } => self.storage(address, slot, block),
            Subject { address, .. } => Ok(self.account(address, block)?.part(part.field)),
        }
    }

    /// The blocks after `block` at which a gap or a doubt of `part` begins or ends, as far as the
    /// nearest ones go; and whether there is any that has not ended.
    fn edges_of_trouble(&mut self, part: ValueKey, block: u64) -> Result<(Vec<u64>, bool)> {
        let (address, field) = (part.subject.address, part.field);
        let gap = self.next_gap(part.subject, field, block + 1)?;
        let mut spans = Vec::from_iter(gap.map(|gap| (gap.since, Some(gap.block))));
        if self.may_have_doubts(address) {
            // Only doubts about storage can overlap.
            let previous = self.previous_doubt(address, field, block + 1)?;
            let mut from = previous.filter(|_| field != Field::Storage).map_or(0, |it| it.block);
            while let Some(doubt) = self.next_doubt(address, field, from)? {
                spans.push((doubt.since, doubt.until));
                from = doubt.block + 1;
                if field != Field::Storage && doubt.block > block {
                    break;
                }
            }
        }
        let is_open = spans.iter().any(|(_, until)| until.is_none_or(|until| until > block));
        let edges = spans.into_iter().flat_map(|(since, until)| [Some(since), until]).flatten();
        Ok((edges.filter(|edge| *edge > block).collect(), is_open))
    }

    /// Whether the index would have recorded every change of `part` after `block`.
    pub(crate) fn follows(&mut self, part: ValueKey, block: u64) -> Result<bool> {
        Ok(self.tracks(part)? && !self.edges_of_trouble(part, block)?.1)
    }

    /// Whether the account has this code at the head, and nothing else holds it. An event that had
    /// replaced it would. That spares reading through the history of a busy contract.
    fn keeps_code_for_good(&mut self, address: Address, hash: B256) -> Result<bool> {
        let head = self.meta.span()?.head.into();
        Ok(hash != KECCAK256_EMPTY
            && self.meta.frozen.is_none()
            && self.account(address, head)?.code_hash == Some(hash)
            && self.stored(CODE, hash.as_slice())?.map(|it| Decoder(it).u32()).transpose()?
                == Some(1))
    }

    /// Whether the index records changes of `part` at all.
    fn tracks(&self, part: ValueKey) -> Result<bool> {
        Ok(self.meta.visible_before(u64::MAX).contains(part.field)
            && self.keeps(part.subject.address)?)
    }

    /// The last block up to which only a change in its history can alter what the index says of
    /// `part` at `block`.
    fn calm_until(&mut self, part: ValueKey, block: u64) -> Result<u64> {
        if !self.tracks(part)? {
            let is_base_state = self.meta.visible_before(block + 1).contains(part.field);
            let is_shown = is_base_state && self.keeps(part.subject.address)?;
            return Ok(if is_shown { block } else { u64::MAX });
        }
        // A slot that was never shown turns zero with the first wipe.
        let may_blank = part.subject.slot.is_some() && !self.meta.has_base;
        let blank = if may_blank { self.account_record(part.subject.address)?.blank } else { None };
        let wipe = blank.map(|it| u64::from(it.block)).filter(|wipe| *wipe > block);
        let edges = self.edges_of_trouble(part, block)?.0.into_iter().chain(wipe);
        Ok(edges.min().map_or(u64::MAX, |edge| edge - 1))
    }

    /// As [`part`](Self::part). A miner's balance is in a gap at nearly every block, and the gap
    /// has the value, which spares reading the account.
    #[cfg(feature = "rpc")]
    #[inline]
    fn part_in_a_row(&mut self, part: ValueKey, block: u64) -> Result<SlotValue> {
        let address = part.subject.address;
        if part.field == Field::Balance
            && self.has_gap_records(address)?
            && !self.may_have_doubts(address)
            && let Some(gap) = self.next_gap(part.subject, part.field, block + 1)?
            && gap.since <= block
        {
            return Ok(SlotValue { value: Some(gap.known.into()), uncertain: true });
        }
        self.part(part, block)
    }

    /// Shows `visit` what the index says of `part` at the first of `blocks`, and at each other
    /// where that may differ, for as long as `visit` returns true.
    #[cfg(feature = "rpc")]
    pub(crate) fn for_each_step(
        &mut self,
        part: ValueKey,
        blocks: std::ops::RangeInclusive<u64>,
        mut visit: impl FnMut(u64, SlotValue) -> Result<bool>,
    ) -> Result<()> {
        let (first, last) = blocks.into_inner();
        let entry_location = self.entry_location(part.subject)?;
        let mut changes = self.pages(entry_location, first + 1..=last, None, false)?.changes();
        let (mut next_change, mut next_edge, mut block) = (first, first, first);
        while block <= last && visit(block, self.part_in_a_row(part, block)?)? {
            if block == next_change {
                next_change = changes.next().transpose()?.map_or(u64::MAX, |it| it.block);
            }
            if block == next_edge {
                next_edge = self.calm_until(part, block)?.saturating_add(1);
            }
            block = next_change.min(next_edge);
        }
        Ok(())
    }

    /// A block through which the index says of `part` what it says at `block`. It is the last such,
    /// unless finding that would take reading an account's changes beyond `limit`.
    pub(crate) fn steady_until(&mut self, part: ValueKey, block: u64, limit: u64) -> Result<u64> {
        let (address, field) = (part.subject.address, part.field);
        let calm = self.calm_until(part, block)?;
        if !self.tracks(part)? {
            return Ok(calm);
        }
        if part.subject.slot.is_some() {
            let next = self.nearest_entry(Seek::forward(part.subject, block + 1))?;
            return Ok(next.map_or(calm, |next| calm.min(u64::from(entry::block(next)) - 1)));
        }
        let (now, limit) = (self.part(part, block)?, limit.min(calm));
        if let (Field::Code, Some(hash)) = (field, now.value)
            && self.keeps_code_for_good(address, hash)?
        {
            return Ok(calm);
        }
        let entry_location = self.entry_location(address.into())?;
        for page in self.pages(entry_location, block + 1..=limit, None, false)? {
            for change in page? {
                if self.part(part, change.block)? != now {
                    return Ok(change.block - 1);
                }
            }
        }
        Ok(limit)
    }
}
