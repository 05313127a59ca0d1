//! Saying so when a question reaches past what the index can vouch for.

use std::fmt;

use super::BlockArg;
use crate::{Change, Result, Snapshot, Subject};

/// Where an index begins, if the chain began earlier.
pub struct IndexStart {
    first: u64,
    is_pruned: bool,
    /// The first block holds a base state, whose `C` entries stand for all that came before.
    is_base: bool,
}

impl IndexStart {
    pub fn of(snapshot: &Snapshot) -> Result<Option<Self>> {
        let status = snapshot.status()?;
        Ok(status.first_block.filter(|first| *first > 0).map(|first| Self {
            first,
            is_pruned: status.pruned,
            is_base: status.base_block == Some(first),
        }))
    }

    /// The horizon, if a range that starts at `block` reaches past it.
    pub fn cutting(typed: BlockArg, block: u64, snapshot: &Snapshot) -> Result<Option<Self>> {
        Ok(Self::of(snapshot)?.filter(|index_start| index_start.cuts_range(typed, block)))
    }

    /// Whether a range that starts at `block`, typed as `typed`, asks about what came before.
    fn cuts_range(&self, typed: BlockArg, block: u64) -> bool {
        match typed {
            BlockArg::Earliest | BlockArg::Time(_) => block <= self.first,
            _ => self.hides(block),
        }
    }

    /// Whether a seek that ended with `found` began before the index, or without a `start`, as
    /// it ran backwards, ran out of index.
    pub fn cuts_seek(&self, start: Option<(BlockArg, u64)>, found: Option<Change>) -> bool {
        match start {
            Some((typed, block)) => self.cuts_range(typed, block),
            None => found.is_none_or(|change| self.hides(change.block)),
        }
    }

    fn hides(&self, block: u64) -> bool {
        block < self.first + u64::from(self.is_base)
    }
}

impl fmt::Display for IndexStart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (how, more) = match self {
            Self { is_pruned: true, .. } => ("is pruned, and begins", ""),
            Self { is_base: true, .. } => {
                ("begins with a base state", ", and a C there means only that it existed by then")
            }
            _ => ("begins", ""),
        };
        write!(f, "the index {how} at block {}: earlier changes are not in it{more}", self.first)
    }
}

/// "No change" is no sure answer where a value is still in doubt at the head.
pub fn open_doubt(subject: Subject, snapshot: &Snapshot) -> Result<Option<String>> {
    let Some(head) = snapshot.head() else { return Ok(None) };
    let uncertain = match subject.slot {
        Some(slot) => {
            snapshot.storage(subject.address, slot, head)?.uncertain.then(|| "value".into())
        }
        None => Some(snapshot.account(subject.address, head)?.uncertain.to_string()),
    };
    Ok(uncertain
        .filter(|fields| !fields.is_empty())
        .map(|fields| format!("changes to its {fields} may be missing; `stat --doubts` says why")))
}

/// A listing of some addresses would pass for one of all.
pub fn selection(snapshot: &Snapshot) -> Option<&'static str> {
    snapshot.meta.is_selective.then_some("the index keeps only some addresses, which `stat` lists")
}
