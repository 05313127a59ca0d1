//! A call's outcomes over blocks. It runs again only where something that it needed changes.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use super::run::Machine;
use super::state::State;
use super::values::is_certain;
use super::{Archive, Call, Called, Ending};
use crate::read::{ValueKey, until_error};
use crate::{Error, Result, Subject};

struct Replay<'a> {
    machine: Machine<'a>,
    last: u64,
    /// For each part, the block through which it is known to stay as it was when last needed.
    steady: HashMap<ValueKey, u64>,
}

fn is_same(one: &Called, other: &Called) -> bool {
    let are_unknown =
        matches!([&one.ending, &other.ending], [Ending::Unknown(_), Ending::Unknown(_)]);
    are_unknown
        || one.ending == other.ending && one.uncertain.is_some() == other.uncertain.is_some()
}

impl Replay<'_> {
    /// The last block up to `limit` that has the rules of the last run.
    fn same_rules_until(&self, limit: u64) -> Result<u64> {
        let State { archive, call, schedule, rules, block, .. } = &*self.machine;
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

    /// The last block for which the last run stands.
    fn holds_until(&mut self) -> Result<u64> {
        let State { archive, cursor, needed, block, .. } = &mut *self.machine;
        // A slot takes one seek, and narrows the stretch in which an account's events are read.
        let mut parts = Vec::from_iter(needed.keys().copied());
        parts.sort_by_key(|part| (part.subject.slot.is_none(), part.subject, part.field as u8));
        let mut limit = self.last;
        for part in parts {
            // What the node gave may change at any block, unless the index would have seen that.
            if archive.remote.is_some()
                && !is_certain(cursor.part(part, *block)?)
                && !cursor.follows(part, *block)?
            {
                return Ok(*block);
            }
            let steady = self.steady.entry(part).or_default();
            *steady = (*steady).max(*block);
            if *steady < limit {
                *steady = cursor.steady_until(part, *steady, limit)?;
            }
            limit = limit.min(*steady);
        }
        self.same_rules_until(limit)
    }

    fn run_at(&mut self, block: u64) -> Result<Called> {
        self.machine.move_to(block)?;
        let outcome = self.machine.run_as_asked();
        match self.machine.of_block {
            Some(what) => Err(Error::invalid(format!(
                "at block {block} the call reads the block's {what}, so it may differ at every block; sample it with --every"
            ))),
            None => outcome,
        }
    }
}

impl<'s> Archive<'s> {
    /// The outcome of `call` at the first of `blocks`, and then at each where it differs, up to the
    /// head. The cost follows the changes of what it reads, not the number of blocks.
    ///
    /// A call that reads the block's number, time or any other field of its header is an error.
    pub fn call_history(
        &self,
        call: &'s Call,
        blocks: RangeInclusive<u64>,
    ) -> Result<impl Iterator<Item = Result<Called>> + use<'s>> {
        let (first, last) = self.clip(blocks)?.into_inner();
        let head = self.snapshot.head().unwrap_or(0);
        let mut replay = Replay {
            machine: Machine::at(*self, call, first.min(head))?,
            last,
            steady: HashMap::new(),
        };
        let mut shown: Option<Called> = None;
        Ok(until_error(move || {
            loop {
                let block = if shown.is_none() { first } else { replay.holds_until()? + 1 };
                if block > last {
                    return Ok(None);
                }
                let called = replay.run_at(block)?;
                if shown.as_ref().is_none_or(|shown| !is_same(shown, &called)) {
                    return Ok(Some(shown.insert(called).clone()));
                }
            }
        }))
    }

    /// The accounts and slots that `call` reads after `block`, and whose values that block changed.
    pub(crate) fn changed_inputs(&self, call: &Call, block: u64) -> Result<Vec<Subject>> {
        if block <= self.snapshot.meta.span()?.oldest.into() {
            return Ok(Vec::new());
        }
        let mut machine = Machine::at(*self, call, block)?;
        machine.run_as_asked()?;
        let State { cursor, needed, .. } = &mut *machine;
        let mut changed = Vec::new();
        for part in needed.keys() {
            if cursor.part(*part, block - 1)?.value != cursor.part(*part, block)?.value {
                changed.push(part.subject);
            }
        }
        Ok(changed)
    }

    /// Ends `blocks` at the head, and refuses a start before the oldest.
    pub(super) fn clip(&self, blocks: RangeInclusive<u64>) -> Result<RangeInclusive<u64>> {
        let (span, (first, last)) = (self.snapshot.meta.span()?, blocks.into_inner());
        span.check(first.min(span.head.into()))?;
        Ok(first..=last.min(span.head.into()))
    }
}
