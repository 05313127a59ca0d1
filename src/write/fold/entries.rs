//! Collects an account's new history entries, and turns them into effects.
//!
//! Every entry goes to `history`. Creations and deletions are also copied to `lifecycle`, so that a
//! seek for one need not scan the updates. The first entry of a history is not copied, because such
//! a seek looks at it anyway.

use super::Fold;
use crate::kv::PutMode;
use crate::schema::entry::{self, Entry};
use crate::schema::{HISTORY, LIFECYCLE};
use crate::write::effects::Action;
use crate::{Op, Result};

/// A history is written in pieces of this many entries, so that it need not fit in memory.
const ENTRIES_PER_EFFECT: usize = 4096;

/// The entries of the current address that are not yet among the effects.
#[derive(Default)]
pub(super) struct NewEntries {
    pub pending: Vec<Entry>,
    /// Whether the address has entries in `history` already, or `None` if that was not looked up.
    pub key_exists: Option<bool>,
}

impl NewEntries {
    #[inline]
    pub fn start(&mut self, key_exists: Option<bool>) {
        self.pending.clear();
        self.key_exists = key_exists;
    }
}

impl Fold<'_, '_> {
    #[inline]
    pub(super) fn add_entry(&mut self, op: Op, block: u32) -> Result<()> {
        self.entries.pending.push(entry::encode(op, block));
        if self.entries.pending.len() >= ENTRIES_PER_EFFECT { self.write_entries() } else { Ok(()) }
    }

    /// Moves the pending entries to the effects.
    pub(super) fn write_entries(&mut self) -> Result<()> {
        let key = self.address.as_slice();
        let NewEntries { pending, key_exists } = &mut self.entries;
        let Some(first) = pending.first() else { return Ok(()) };
        let is_create_or_delete = |entry: &&Entry| entry::is_lifecycle(entry);
        // This matters only if the first entry is a creation or a deletion, so the lookup is
        // skipped for an update.
        let begins_history = match *key_exists {
            Some(exists) => !exists,
            None => is_create_or_delete(&first) && self.old.stored(HISTORY, key)?.is_none(),
        };
        let appends = *key_exists != Some(true) && self.order == PutMode::Append;
        let action = if appends { Action::AppendEntries } else { Action::AddEntries };
        self.effects
            .push(action, HISTORY, key, |out| out.extend_from_slice(pending.as_flattened()));
        let mut listed =
            pending[usize::from(begins_history)..].iter().filter(is_create_or_delete).peekable();
        if listed.peek().is_some() {
            self.effects
                .push(Action::AddEntries, LIFECYCLE, key, |out| out.extend(listed.flatten()));
        }
        self.entries.start(Some(true));
        Ok(())
    }
}
