//! One number over blocks: a balance, a slot, or a token's balance.

use std::ops::RangeInclusive;

use alloy_primitives::U256;
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::{Archive, Call, Called, Ending};
use crate::read::{ValueKey, until_error};
use crate::{Op, Result, SlotValue};

/// A call's history only runs forward, so backwards it is read in stretches, at first of this many
/// blocks. They double while they have few changes.
const FIRST_STRETCH: u64 = 256;
const FEW_CHANGES: usize = 64;

pub(crate) enum Measure {
    Part(ValueKey),
    /// A lenient call that returns a number.
    Call(Box<Call>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    Known(U256),
    Uncertain(U256),
    Unknown,
    /// The call gives no number.
    None,
}

impl Level {
    #[inline]
    pub fn value(self) -> Option<U256> {
        match self {
            Self::Known(value) | Self::Uncertain(value) => Some(value),
            Self::Unknown | Self::None => None,
        }
    }
}

impl From<SlotValue> for Level {
    #[inline]
    fn from(word: SlotValue) -> Self {
        match word.value {
            Some(value) if word.uncertain => Self::Uncertain(value.into()),
            Some(value) => Self::Known(value.into()),
            None => Self::Unknown,
        }
    }
}

impl From<&Called> for Level {
    fn from(called: &Called) -> Self {
        match (called.number(), &called.ending) {
            (Some(value), _) if called.uncertain.is_some() => Self::Uncertain(value),
            (Some(value), _) => Self::Known(value),
            (None, Ending::Unknown(_)) => Self::Unknown,
            // With the true values, it might have given one.
            (None, _) if called.uncertain.is_some() => Self::Unknown,
            (None, _) => Self::None,
        }
    }
}

impl Serialize for Level {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let state = match self {
            Self::Known(_) => "known",
            Self::Uncertain(_) => "uncertain",
            Self::Unknown => "unknown",
            Self::None => "none",
        };
        let mut map = serializer.serialize_map(Some(2))?;
        map.serialize_entry("value", &self.value().map(|value| value.to_string()))?;
        map.serialize_entry("state", state)?;
        map.end()
    }
}

#[derive(Clone, Copy, serde::Serialize)]
pub(crate) struct Shift {
    pub block: u64,
    pub op: Option<Op>,
    pub before: Level,
    pub after: Level,
}

pub(crate) type Shifts<'s> = Box<dyn Iterator<Item = Result<Shift>> + 's>;

impl<'s> Archive<'s> {
    pub(super) fn level(&self, measure: &Measure, block: u64) -> Result<Level> {
        Ok(match measure {
            Measure::Part(part) => self.snapshot.cursor().part(*part, block)?.into(),
            Measure::Call(call) => (&self.call(call, block)?).into(),
        })
    }

    /// Where the number that `call` gives differs from the block before. One that the base state
    /// has counts as a change from unknown.
    pub(crate) fn call_shifts(
        &self,
        call: &'s Call,
        blocks: RangeInclusive<u64>,
        reverse: bool,
    ) -> Result<Shifts<'s>> {
        if !reverse {
            return Ok(Box::new(self.rising_shifts(call, blocks)?));
        }
        let (archive, first, mut end) = (*self, *blocks.start(), *blocks.end() + 1);
        let (mut stretch, mut ready) = (FIRST_STRETCH, Vec::new());
        Ok(Box::new(until_error(move || {
            while ready.is_empty() && end > first {
                let start = end.saturating_sub(stretch).max(first);
                ready = archive.rising_shifts(call, start..=end - 1)?.collect::<Result<_>>()?;
                stretch *= if ready.len() < FEW_CHANGES { 2 } else { 1 };
                end = start;
            }
            Ok(ready.pop())
        })))
    }

    fn rising_shifts(
        &self,
        call: &'s Call,
        blocks: RangeInclusive<u64>,
    ) -> Result<impl Iterator<Item = Result<Shift>> + use<'s>> {
        let span = self.snapshot.meta.span()?;
        let (oldest, has_base) =
            (span.oldest.into(), self.snapshot.meta.has_base && !span.is_pruned());
        let start = blocks.start().saturating_sub((*blocks.start() > oldest).into());
        let mut outcomes = self.call_history(call, start..=*blocks.end())?;
        let mut last = Level::Unknown;
        Ok(until_error(move || {
            while let Some(called) = outcomes.next().transpose()? {
                let (block, after) = (called.block, Level::from(&called));
                let before = std::mem::replace(&mut last, after);
                let is_news =
                    block > oldest || has_base && after.value().is_some_and(|it| !it.is_zero());
                if before != after && is_news && blocks.contains(&block) {
                    return Ok(Some(Shift { block, op: None, before, after }));
                }
            }
            Ok(None)
        }))
    }
}
