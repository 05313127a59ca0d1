//! Checks the state root against a header: decides when, computes it, and acts on the result.
//!
//! The index keeps no trie, so a check reads the whole state. Checks therefore start early, while
//! the state is small and a wrong genesis or schedule is likeliest, and then grow rarer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_primitives::B256;

use crate::schema::execution;
use crate::{Audit, Database, Error, HeaderField, Progress, Result, Snapshot};

/// The checks before the final one may take one part in this many of the elapsed time. The aim is
/// at most a tenth, and the margin is there because the cost of a check is only estimated.
const SHARE_OF_TIME: u32 = 12;
/// Extra time for checks on top of that share, so that a small state is checked after the very
/// first block.
const ALLOWANCE: Duration = Duration::from_millis(100);
/// The wait after a check is as long as all the time before it, within these bounds.
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const MAX_WAIT: Duration = Duration::from_secs(3600);
/// The assumed time of a check for each account and slot, until a large check has been timed.
const USUAL_SECONDS_PER_LEAF: f64 = 1.5e-6;
/// The smallest check whose time updates that estimate. The time of a smaller one is mostly
/// overhead, and says little about a larger one.
const FEWEST_TIMED_LEAVES: u64 = 50_000;

/// Decides when a check is due.
pub(crate) struct RootChecks {
    started: Instant,
    /// The earliest time for the next check, measured from `started`.
    not_before: Duration,
    /// The total time of all checks so far.
    spent: Duration,
    seconds_per_leaf: f64,
}

impl RootChecks {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            not_before: Duration::ZERO,
            spent: Duration::ZERO,
            seconds_per_leaf: USUAL_SECONDS_PER_LEAF,
        }
    }

    /// The number of accounts and slots that a check of this snapshot would read.
    pub fn leaves(snapshot: &Snapshot) -> u64 {
        snapshot.meta.totals.accounts.saturating_add(snapshot.meta.totals.slots)
    }

    /// Whether the wait after the last check is over, and a check of `leaves` accounts and slots
    /// would stay within the share of time.
    pub fn is_due(&self, leaves: u64) -> bool {
        self.is_due_after(self.started.elapsed(), leaves)
    }

    fn is_due_after(&self, elapsed: Duration, leaves: u64) -> bool {
        elapsed >= self.not_before && self.affords_after(elapsed, leaves)
    }

    /// Whether a check would stay within the share of time, however recent the last one is.
    pub(super) fn affords(&self, leaves: u64) -> bool {
        self.affords_after(self.started.elapsed(), leaves)
    }

    fn affords_after(&self, elapsed: Duration, leaves: u64) -> bool {
        let budget = (elapsed / SHARE_OF_TIME + ALLOWANCE).saturating_sub(self.spent);
        leaves as f64 * self.seconds_per_leaf <= budget.as_secs_f64()
    }

    /// Accounts for a finished check, and sets the wait before the next.
    pub fn record(&mut self, check: &RootCheck) {
        self.record_after(self.started.elapsed(), check.took, check.leaves);
    }

    fn record_after(&mut self, elapsed: Duration, took: Duration, leaves: u64) {
        self.spent += took;
        self.not_before = elapsed + elapsed.clamp(SHORTEST_WAIT, MAX_WAIT);
        if leaves >= FEWEST_TIMED_LEAVES {
            self.seconds_per_leaf = took.as_secs_f64() / leaves as f64;
        }
    }
}

/// The state root of one executed block, as the index has it and as its header states it.
pub(crate) struct RootCheck {
    block: u64,
    /// The block's hash when the root was computed, by which a later reorg is detected.
    hash: Option<B256>,
    found: B256,
    expected: B256,
    took: Duration,
    leaves: u64,
}

impl RootCheck {
    /// Whether blockseek executed the head itself, and has not yet proved its root.
    pub fn is_wanted(snapshot: &Snapshot) -> Result<bool> {
        let head = snapshot.meta.span.map(|span| span.head);
        Ok(execution::includes_head(&snapshot.txn)?
            && execution::last_proved(&snapshot.txn)? != head)
    }

    /// Computes the root at the head. It writes nothing, and needs no lock.
    pub fn of_head(db: &Database, memory: usize, progress: Arc<Progress>) -> Result<Self> {
        let (started, snapshot) = (Instant::now(), db.snapshot()?);
        let block = snapshot.meta.span()?.head.into();
        let header = snapshot.full_header(block)?;
        let unknown = || Error::unknown(format!("the state root of block {block}"));
        let expected = header.hash_of(HeaderField::StateRoot).ok_or_else(unknown)?;
        let audit = Audit::new().memory(memory).progress(progress);
        let found =
            snapshot.compare_roots(block, Some(expected), &audit)?.root.ok_or_else(unknown)?;
        let (hash, leaves) = (header.hash_of(HeaderField::Hash), RootChecks::leaves(&snapshot));
        Ok(Self { block, hash, found, expected, took: started.elapsed(), leaves })
    }

    /// Acts on the result. The caller must hold the writer lock.
    ///
    /// If the roots are equal, this records the block as proved and returns its number. If they
    /// differ, it unwinds the index and fails with [`Error::WrongStateRoot`]. If a reorg has
    /// replaced the block in the meantime, it does nothing and returns `None`.
    pub fn apply(&self, db: &Database, progress: &Progress) -> Result<Option<u64>> {
        let Self { block, found, expected, .. } = *self;
        let snapshot = db.snapshot()?;
        if snapshot.header(block).ok().and_then(|header| header.hash) != self.hash {
            return Ok(None);
        }
        // Blocks that came from another source before execution began are never unwound.
        let start =
            execution::executed(&snapshot.txn)?.map_or(0, |it| it.start().saturating_sub(1));
        let (proved, oldest) =
            (execution::last_proved(&snapshot.txn)?, snapshot.meta.span()?.oldest);
        drop(snapshot);
        if found == expected {
            db.write_locked(|writer| execution::add_proved(&mut writer.txn, block as u32))?;
            return Ok(Some(block));
        }
        let target = proved.unwrap_or(0).max(start).max(oldest);
        let which = match target {
            _ if Some(target) == proved => "the last block proved",
            _ if target == start => "where execution began",
            _ => "the oldest block kept, which is not proved",
        };
        progress.note(format!(
            "The state root of block {block} is wrong; unwinding to block {target}."
        ));
        db.unwind_locked(target.into())?;
        Err(Error::WrongStateRoot { block, found, expected, head: target.into(), which })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times at which checks begin in a run of `seconds`, and the time that they take in all.
    fn simulate(seconds: u64, leaves_at: impl Fn(u64) -> u64) -> (Vec<u64>, Duration) {
        let (mut checks, mut times, mut now) = (RootChecks::new(), Vec::new(), 0);
        while now < seconds {
            if checks.is_due_after(Duration::from_secs(now), leaves_at(now)) {
                times.push(now);
                let took = Duration::from_nanos(2000 * leaves_at(now));
                now += took.as_secs();
                checks.record_after(Duration::from_secs(now), took, leaves_at(now));
            }
            now += 1;
        }
        (times, checks.spent)
    }

    #[test]
    fn checks_begin_at_once_grow_rarer_and_take_at_most_a_tenth_of_the_time() {
        // Four days, in which the state grows from mainnet's genesis to 1.5 billion leaves.
        let days = 4 * 86_400;
        let (times, spent) = simulate(days, |now| 9000 + now * 4300);
        assert_eq!(times[..3], [0, 1, 2]);
        assert!(times.is_sorted_by(|a, b| a < b) && times.len() > 20 && times.len() < 100);
        assert!(times[times.len() - 1] > days * 3 / 4 && spent.as_secs() <= days / 10);
    }

    #[test]
    fn a_large_state_waits_until_its_first_check_is_affordable() {
        let (times, spent) = simulate(1000, |_| 10_000_000);
        assert!(times[0] >= 150 && spent.as_secs() <= 100, "{times:?}");
    }
}
