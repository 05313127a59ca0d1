//! One field of an account, or one slot: its value, and for how long that holds.

use alloy_primitives::{Address, B256, KECCAK256_EMPTY};

use super::Cursor;
use crate::schema::wire::{Take, word_of_u64};
use crate::schema::{CODE, entry};
use crate::{Account, Field, Result, Seek, SlotValue, Subject};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Part {
    pub subject: Subject,
    pub field: Field,
}

impl Part {
    pub fn field(address: Address, field: Field) -> Self {
        Self { subject: address.into(), field }
    }

    pub fn slot(address: Address, slot: B256) -> Self {
        Self { subject: (address, slot).into(), field: Field::Storage }
    }
}

impl std::fmt::Display for Part {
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
    pub(crate) fn part(&mut self, part: Part, block: u64) -> Result<SlotValue> {
        match part.subject {
            Subject { address, slot: Some(slot) } => self.storage(address, slot, block),
            Subject { address, .. } => Ok(self.account(address, block)?.part(part.field)),
        }
    }

    /// The blocks after `block` at which a gap or a doubt of `part` begins or ends, as far as the
    /// nearest ones go; and whether there is any that has not ended.
    fn edges_of_trouble(&mut self, part: Part, block: u64) -> Result<(Vec<u64>, bool)> {
        let (address, field) = (part.subject.address, part.field);
        let gap = self.next_gap(part.subject, field, block + 1)?;
        let mut spans = Vec::from_iter(gap.map(|gap| (gap.since, Some(gap.block))));
        if self.has_doubts() {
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
    pub(crate) fn follows(&mut self, part: Part, block: u64) -> Result<bool> {
        Ok(self.meta.visible_before(u64::MAX).contains(part.field)
            && self.keeps(part.subject.address)?
            && !self.edges_of_trouble(part, block)?.1)
    }

    /// Whether the account has this code at the head, and nothing else holds it. An event that had
    /// replaced it would. That spares reading through the history of a busy contract.
    fn keeps_code_for_good(&mut self, address: Address, hash: B256) -> Result<bool> {
        let head = self.meta.span()?.head.into();
        Ok(hash != KECCAK256_EMPTY
            && self.meta.frozen.is_none()
            && self.account(address, head)?.code_hash == Some(hash)
            && self.stored(CODE, hash.as_slice())?.map(|it| Take(it).u32()).transpose()? == Some(1))
    }

    /// A block through which the index says of `part` what it says at `block`. It is the last such,
    /// unless finding that would take reading an account's changes beyond `limit`.
    pub(crate) fn steady_until(&mut self, part: Part, block: u64, limit: u64) -> Result<u64> {
        let (address, field) = (part.subject.address, part.field);
        if !self.keeps(address)? {
            return Ok(u64::MAX);
        }
        if !self.meta.visible_before(u64::MAX).contains(field) {
            let is_base_state = self.meta.visible_before(block + 1).contains(field);
            return Ok(if is_base_state { block } else { u64::MAX });
        }
        let edges = self.edges_of_trouble(part, block)?.0;
        let calm = edges.into_iter().min().map_or(u64::MAX, |edge| edge - 1);
        if part.subject.slot.is_some() {
            let next =
                self.nearest_entry(Seek::forward(part.subject, block + 1))?.map(entry::block);
            // A slot that was never shown turns zero with the first wipe.
            let blank = if self.meta.has_base { None } else { self.account_record(address)?.blank };
            let ends = [next, blank.map(|it| it.block)].into_iter().flatten().map(u64::from);
            return Ok(ends.filter(|end| *end > block).fold(calm, |last, end| last.min(end - 1)));
        }
        let (now, limit) = (self.part(part, block)?, limit.min(calm));
        if let (Field::Code, Some(hash)) = (field, now.value)
            && self.keeps_code_for_good(address, hash)?
        {
            return Ok(calm);
        }
        let timeline = self.timeline(address.into())?;
        for page in self.pages(timeline, block + 1..=limit, None, false)? {
            for change in page? {
                if self.part(part, change.block)? != now {
                    return Ok(change.block - 1);
                }
            }
        }
        Ok(limit)
    }
}
