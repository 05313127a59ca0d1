//! The outcomes of one call over a range of blocks, without running it at every block.
//!
//! A call is deterministic, so its outcome can change only where a value in its read set changes,
//! or where the fork does. After each run, [`CallHistory`] asks the index for the next such block,
//! and runs the call again there. Each run has its own read set, so a proxy whose target changes
//! needs no special handling. A call that reads the header could differ at every block, and is
//! refused.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use super::run::CallEvm;
use super::state::CallState;
use super::values::is_certain;
use super::{Archive, Call, Called, Ending};
use crate::read::{ValueKey, until_error};
use crate::{Error, Result, Subject};

/// The progress of one call through a range of blocks.
struct CallHistory<'a> {
    /// The EVM, which holds the block and the read set of the latest run.
    evm: CallEvm<'a>,
    /// The last block of the range.
    last: u64,
    /// For each value that a run has read, a block through which it is known not to change. This
    /// saves searching the same part of its history again after every run.
    unchanged_until: HashMap<ValueKey, u64>,
}

/// Whether two outcomes count as the same in a history. Gas is ignored, and so is which value was
/// unknown or uncertain.
fn is_same(one: &Called, other: &Called) -> bool {
    let are_unknown =
        matches!([&one.ending, &other.ending], [Ending::Unknown(_), Ending::Unknown(_)]);
    are_unknown
        || one.ending == other.ending && one.uncertain.is_some() == other.uncertain.is_some()
}

impl CallHistory<'_> {
    /// The last block up to `limit` that has the same rules as the latest run.
    ///
    /// This is a binary search, which relies on rules not returning once they have changed. It
    /// probes `limit` first, because the rules are usually the same there.
    fn same_rules_until(&self, limit: u64) -> Result<u64> {
        let CallState { archive, call, schedule, rules, block, .. } = &*self.evm;
        let (mut same, mut other, mut probe) = (*block, limit + 1, limit);
        while same + 1 < other {
            let header = archive.snapshot.full_header(probe)?;
            match archive.rules(schedule, (probe, &header), &call.block)? == *rules {
                true => same = probe,
                false => other = probe,
            }
            probe = same.midpoint(other);
        }
        Ok(same)
    }

    /// The last block at which the outcome of the latest run is sure to be still valid.
    fn holds_until(&mut self) -> Result<u64> {
        let CallState { archive, cursor, read_set, block, .. } = &mut *self.evm;
        // Slots go first. Finding a slot's next change takes one seek, whereas an account field
        // takes a scan of the account's changes up to `limit`, which the slots may have lowered.
        let mut keys = Vec::from_iter(read_set.keys().copied());
        keys.sort_by_key(|key| (key.subject.slot.is_none(), key.subject, key.field as u8));
        let mut limit = self.last;
        for key in keys {
            // A value that came from the node may change at any block, unless the index would have
            // recorded that change.
            if archive.remote.is_some()
                && !is_certain(cursor.value(key, *block)?)
                && !cursor.records_all_changes(key, *block)?
            {
                return Ok(*block);
            }
            // Resume the search for this value's next change where an earlier search ended.
            let unchanged_until = self.unchanged_until.entry(key).or_default();
            *unchanged_until = (*unchanged_until).max(*block);
            if *unchanged_until < limit {
                *unchanged_until = cursor.unchanged_until(key, *unchanged_until, limit)?;
            }
            limit = limit.min(*unchanged_until);
        }
        self.same_rules_until(limit)
    }

    /// Runs the call at `block`. Fails if it reads the header, whatever its outcome was.
    fn run_at(&mut self, block: u64) -> Result<Called> {
        self.evm.move_to(block)?;
        let outcome = self.evm.run_with_own_gas();
        match self.evm.first_header_field_read {
            Some(what) => Err(Error::invalid(format!(
                "at block {block} the call reads the block's {what}, so it may differ at every block; sample it with --every"
            ))),
            None => outcome,
        }
    }
}

impl<'s> Archive<'s> {
    /// Yields the outcome of `call` at the first of `blocks`, and then at each block where the
    /// outcome differs from the one before. The range is cut off at the head.
    ///
    /// The call runs again only where something that it read has changed, so the cost depends on
    /// the number of those changes, not on the number of blocks. A difference in gas alone does not
    /// count as a different outcome.
    ///
    /// # Errors
    /// [`Error::BelowOldest`] if the range starts before the oldest block kept, and
    /// [`Error::Empty`] if the index has no blocks.
    ///
    /// The iterator ends after its first error, which is any that [`call`](Self::call) gives, or
    /// [`Error::Invalid`] if the call reads the block's number, time or another header field. Such
    /// a call may differ at every block, so sample it at the blocks that [`periods`](Self::periods)
    /// gives instead.
    pub fn call_history(
        &self,
        call: &'s Call,
        blocks: RangeInclusive<u64>,
    ) -> Result<impl Iterator<Item = Result<Called>> + use<'s>> {
        let (first, last) = self.clip(blocks)?.into_inner();
        let head = self.snapshot.head().unwrap_or(0);
        let mut history = CallHistory {
            evm: CallEvm::at(*self, call, first.min(head))?,
            last,
            unchanged_until: HashMap::new(),
        };
        let mut shown: Option<Called> = None;
        Ok(until_error(move || {
            loop {
                let block = if shown.is_none() { first } else { history.holds_until()? + 1 };
                if block > last {
                    return Ok(None);
                }
                let called = history.run_at(block)?;
                if shown.as_ref().is_none_or(|shown| !is_same(shown, &called)) {
                    return Ok(Some(shown.insert(called).clone()));
                }
            }
        }))
    }

    /// The accounts and slots that `call` reads at `block`, and whose values that block changed.
    /// The list is empty for the oldest block kept, which has no earlier state to compare with.
    pub(crate) fn changed_inputs(&self, call: &Call, block: u64) -> Result<Vec<Subject>> {
        if block <= self.snapshot.meta.span()?.oldest.into() {
            return Ok(Vec::new());
        }
        let mut evm = CallEvm::at(*self, call, block)?;
        evm.run_with_own_gas()?;
        let CallState { cursor, read_set, .. } = &mut *evm;
        let mut changed = Vec::new();
        for key in read_set.keys() {
            if cursor.value(*key, block - 1)?.value != cursor.value(*key, block)?.value {
                changed.push(key.subject);
            }
        }
        Ok(changed)
    }

    /// Cuts `blocks` off at the head, and fails if it starts before the oldest block kept. A range
    /// that starts above the head becomes empty.
    pub(super) fn clip(&self, blocks: RangeInclusive<u64>) -> Result<RangeInclusive<u64>> {
        let (span, (first, last)) = (self.snapshot.meta.span()?, blocks.into_inner());
        span.check(first.min(span.head.into()))?;
        Ok(first..=last.min(span.head.into()))
    }
}
