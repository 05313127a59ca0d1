//! Notes that tell a user when an answer may be incomplete.
//!
//! An index that begins after the chain did would report "no change" for a range before its first
//! block, which is true of the index but not of the chain. The same goes for a value that is in
//! doubt at the head, and for an index that keeps only some addresses.

use std::fmt;

use super::BlockArg;
use crate::{Change, Result, Snapshot, Subject};

/// Where an index begins, if the chain began earlier. It displays as a note for the user.
pub struct IndexStart {
    first: u64,
    is_pruned: bool,
    /// The first block holds a base state. Its `C` entries mean only that the accounts existed by
    /// then.
    is_base: bool,
}

impl IndexStart {
    /// Returns `None` if the index is empty, or begins at block 0.
    pub fn of(snapshot: &Snapshot) -> Result<Option<Self>> {
        let status = snapshot.status()?;
        Ok(status.first_block.filter(|first| *first > 0).map(|first| Self {
            first,
            is_pruned: status.pruned,
            is_base: status.base_block == Some(first),
        }))
    }

    /// The index's start, if a range that begins at `block` reaches back before it. `typed` is that
    /// block as the user gave it.
    pub fn if_reached_by(typed: BlockArg, block: u64, snapshot: &Snapshot) -> Result<Option<Self>> {
        Ok(Self::of(snapshot)?.filter(|index_start| index_start.is_reached_by_range(typed, block)))
    }

    /// Whether a range that begins at `block` asks about changes from before the index.
    fn is_reached_by_range(&self, typed: BlockArg, block: u64) -> bool {
        match typed {
            // These resolve to the first block also when they mean something earlier.
            BlockArg::Earliest | BlockArg::Time(_) => block <= self.first,
            _ => self.hides(block),
        }
    }

    /// Whether a seek may have missed a change from before the index.
    ///
    /// For a forward seek, `start` is its block as typed and as resolved. For a backward seek it is
    /// `None`, and what matters is whether the seek `found` a real change.
    pub fn is_reached_by_seek(
        &self,
        start: Option<(BlockArg, u64)>,
        found: Option<Change>,
    ) -> bool {
        match start {
            Some((typed, block)) => self.is_reached_by_range(typed, block),
            None => found.is_none_or(|change| self.hides(change.block)),
        }
    }

    /// Whether the index lacks the changes that `block` made.
    fn hides(&self, block: u64) -> bool {
        block < self.first + u64::from(self.is_base)
    }
}

impl fmt::Display for IndexStart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (how, more) = match self {
            Self { is_pruned: true, .. } => ("is pruned, and begins", ""),
            Self { is_base: true, .. } => (
                "begins with a base state",
                ", and a creation (C) at that block means only that the account existed by then",
            ),
            _ => ("begins", ""),
        };
        write!(f, "the index {how} at block {}: earlier changes are not in it{more}", self.first)
    }
}

/// A note if the subject is in doubt at the head, since its history may then lack changes.
pub fn open_doubt_note(subject: Subject, snapshot: &Snapshot) -> Result<Option<String>> {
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

/// A note if the index keeps only some addresses, since a listing could be taken for that of the
/// whole chain.
pub fn address_filter_note(snapshot: &Snapshot) -> Option<&'static str> {
    snapshot
        .meta
        .has_address_filter
        .then_some("the index keeps only some addresses, which `stat` lists")
}
