//! New history entries on their way to `history`.

use super::Fold;
use crate::kv::PutMode;
use crate::schema::entry::{self, Entry};
use crate::schema::{HISTORY, LIFECYCLE};
use crate::write::effects::Action;
use crate::{Op, Result};

/// A history is written in pieces of this many entries, so that it need not fit in memory.
const PIECE: usize = 4096;

#[derive(Default)]
pub(super) struct NewEntries {
    pub pending: Vec<Entry>,
    /// Whether the key is in `history`, where that is known.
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
        if self.entries.pending.len() >= PIECE { self.write_entries() } else { Ok(()) }
    }

    pub(super) fn write_entries(&mut self) -> Result<()> {
        let key = self.address.as_slice();
        let NewEntries { pending, key_exists } = &mut self.entries;
        let Some(first) = pending.first() else { return Ok(()) };
        let is_rare = |entry: &&Entry| entry::is_lifecycle(entry);
        let begins_history = match *key_exists {
            Some(exists) => !exists,
            None => is_rare(&first) && self.old.stored(HISTORY, key)?.is_none(),
        };
        let appends = *key_exists != Some(true) && self.order == PutMode::Append;
        let action = if appends { Action::AppendEntries } else { Action::AddEntries };
        self.effects
            .push(action, HISTORY, key, |out| out.extend_from_slice(pending.as_flattened()));
        let mut listed = pending[usize::from(begins_history)..].iter().filter(is_rare).peekable();
        if listed.peek().is_some() {
            self.effects
                .push(Action::AddEntries, LIFECYCLE, key, |out| out.extend(listed.flatten()));
        }
        self.entries.start(Some(true));
        Ok(())
    }
}
