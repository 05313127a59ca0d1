//! A numeric series over blocks: an ether balance, a storage slot or a token balance.
//!
//! The explorer shows all three in the same tables and charts, so these types hide whether the
//! number is read from the index or computed by a call. This module also lists the changes of a
//! call's result, in either direction. `downsample.rs` downsamples a series for a chart.

use std::ops::RangeInclusive;

use alloy_primitives::U256;
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::{Archive, Call, Called, Ending};
use crate::read::{ValueKey, until_error};
use crate::{Op, Result, SlotValue};

/// A call's history can only be computed forwards. To list it backwards, it is computed in windows
/// of blocks, starting with the newest. The first window has this many blocks. A larger one would
/// need fewer windows for a quiet history, but compute more unwanted changes of a busy one.
const FIRST_WINDOW: u64 = 256;
/// After a window with fewer changes than this, the next window is twice as long.
const FEW_CHANGES: usize = 64;

/// The number that a series follows.
pub(crate) enum Series {
    /// An account field or a slot, which is read from the index.
    Stored(ValueKey),
    /// A lenient call that returns a number.
    Call(Box<Call>),
}

/// The value of a series at one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SeriesValue {
    Known(U256),
    Uncertain(U256),
    Unknown,
    /// The call failed, or returned something other than a number.
    None,
}

impl SeriesValue {
    #[inline]
    pub fn value(self) -> Option<U256> {
        match self {
            Self::Known(value) | Self::Uncertain(value) => Some(value),
            Self::Unknown | Self::None => None,
        }
    }
}

impl From<SlotValue> for SeriesValue {
    #[inline]
    fn from(word: SlotValue) -> Self {
        match word.value {
            Some(value) if word.uncertain => Self::Uncertain(value.into()),
            Some(value) => Self::Known(value.into()),
            None => Self::Unknown,
        }
    }
}

impl From<&Called> for SeriesValue {
    fn from(called: &Called) -> Self {
        match (called.number(), &called.ending) {
            (Some(value), _) if called.uncertain.is_some() => Self::Uncertain(value),
            (Some(value), _) => Self::Known(value),
            (None, Ending::Unknown(_)) => Self::Unknown,
            // The call read an uncertain value. With the true one, it might have returned a number.
            (None, _) if called.uncertain.is_some() => Self::Unknown,
            (None, _) => Self::None,
        }
    }
}

impl Serialize for SeriesValue {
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

/// A change in the value of a series at one block.
#[derive(Clone, Copy, serde::Serialize)]
pub(crate) struct SeriesChange {
    pub block: u64,
    /// The op in the history of the account or slot. It is `None` for the result of a call.
    pub op: Option<Op>,
    pub before: SeriesValue,
    pub after: SeriesValue,
}

pub(crate) type SeriesChanges<'s> = Box<dyn Iterator<Item = Result<SeriesChange>> + 's>;

impl<'s> Archive<'s> {
    /// The value of the series after `block`.
    pub(super) fn level(&self, series: &Series, block: u64) -> Result<SeriesValue> {
        Ok(match series {
            Series::Stored(key) => self.snapshot.cursor().value(*key, block)?.into(),
            Series::Call(call) => (&self.call(call, block)?).into(),
        })
    }

    /// Lists the blocks at which the number that `call` returns differs from the block before,
    /// newest first if `reverse` is set. A number other than zero in the base state counts as a
    /// change from unknown.
    pub(crate) fn call_changes(
        &self,
        call: &'s Call,
        blocks: RangeInclusive<u64>,
        reverse: bool,
    ) -> Result<SeriesChanges<'s>> {
        if !reverse {
            return Ok(Box::new(self.call_changes_forward(call, blocks)?));
        }
        // Blocks from `end` on have been computed. `ready` holds the changes of the current window
        // that are still to be yielded, oldest first.
        let (archive, first, mut end) = (*self, *blocks.start(), *blocks.end() + 1);
        let (mut window, mut ready) = (FIRST_WINDOW, Vec::new());
        Ok(Box::new(until_error(move || {
            while ready.is_empty() && end > first {
                let start = end.saturating_sub(window).max(first);
                ready =
                    archive.call_changes_forward(call, start..=end - 1)?.collect::<Result<_>>()?;
                window *= if ready.len() < FEW_CHANGES { 2 } else { 1 };
                end = start;
            }
            Ok(ready.pop())
        })))
    }

    /// Lists the changes in the result of `call`, oldest first.
    fn call_changes_forward(
        &self,
        call: &'s Call,
        blocks: RangeInclusive<u64>,
    ) -> Result<impl Iterator<Item = Result<SeriesChange>> + use<'s>> {
        let span = self.snapshot.meta.span()?;
        let (oldest, has_base) =
            (span.oldest.into(), self.snapshot.meta.has_base && !span.is_pruned());
        // Start one block early if possible, to learn the value before the range's first block.
        let start = blocks.start().saturating_sub((*blocks.start() > oldest).into());
        let mut outcomes = self.call_history(call, start..=*blocks.end())?;
        let mut last = SeriesValue::Unknown;
        Ok(until_error(move || {
            while let Some(called) = outcomes.next().transpose()? {
                let (block, after) = (called.block, SeriesValue::from(&called));
                let before = std::mem::replace(&mut last, after);
                // The oldest block has no earlier value to compare with. It counts as a change only
                // if it is the base state, and the number is not zero.
                let counts_as_change =
                    block > oldest || has_base && after.value().is_some_and(|it| !it.is_zero());
                if before != after && counts_as_change && blocks.contains(&block) {
                    return Ok(Some(SeriesChange { block, op: None, before, after }));
                }
            }
            Ok(None)
        }))
    }
}
