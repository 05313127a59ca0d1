//! Streams the accounts of a base state out of a JSON file.
//!
//! A state can be far larger than memory, so each account is passed to `dump::state` as soon as it
//! has been read. The accounts are either the members of one object, keyed by address, or the lines
//! of `geth dump`. The *envelope* is everything else in the file, such as the block number, the
//! state root and the chain's configuration.

use super::Document;
use crate::dump::ReadResult;
use crate::dump::input::Stream;
use crate::dump::input::json::Json;
use crate::dump::object::{Member, Object};
use crate::dump::state::{StateDump, block_of_state};
use crate::dump::table::Column;

/// Scans the file's first object for the block number of its state.
///
/// This is a pass of its own, because every row needs the number, and the file may give it only
/// after the accounts.
pub(in crate::dump) fn find_block_of_state(stream: Stream<'_>) -> ReadResult<Option<u32>> {
    block_of_state(&read_envelope(stream)?)
}

/// Reads the file's first object, skipping its accounts and keeping only its columns and its
/// `Nested` members.
pub(in crate::dump) fn read_envelope(stream: Stream<'_>) -> ReadResult<Object> {
    let (mut json, mut envelope) = (Json::new(stream), Object::default());
    let (mut is_first, mut key) = (true, Vec::new());
    while json.has_item(b"{}", &mut is_first)? {
        json.key(&mut key)?;
        match Member::named(&key) {
            Member::Column(column) => envelope.keep_cell(column, &key, json.value()?)?,
            Member::Nested(nested) => envelope.keep_nested(nested, &key, json.value()?)?,
            _ => json.skip_value(true)?,
        }
    }
    Ok(envelope)
}

impl Document<'_, '_, '_, '_> {
    /// Starts the file's base state, unless it has been started. `envelope` has the members that
    /// were read before the first account.
    pub(super) fn begin_state(&mut self, is_genesis: bool, envelope: &Object) -> ReadResult<()> {
        if self.state.is_none() {
            self.state = Some(StateDump::begin(is_genesis, envelope, self.sink)?);
        }
        Ok(())
    }

    /// Reads an object whose members are accounts, keyed by address.
    pub(super) fn read_accounts(&mut self, depth: usize) -> ReadResult<()> {
        let (mut is_first, mut key) = (true, Vec::new());
        while self.json.has_item(b"{}", &mut is_first)? {
            self.json.key(&mut key)?;
            self.read_account(&key, depth)?;
        }
        Ok(())
    }

    /// Reads the account at the cursor. `key` is its name in the enclosing object.
    pub(super) fn read_account(&mut self, key: &[u8], depth: usize) -> ReadResult<()> {
        let mut account = self.spare.pop().unwrap_or_default();
        account.clear();
        account.has_hex_slots = true;
        self.read_members(&mut account, depth + 1)?;
        self.locate();
        if let Some(state) = &mut self.state {
            state.account(Some(key), &mut account, self.sink)?;
        }
        self.spare.push(account);
        Ok(())
    }

    /// Reads the `blocks` array that anvil writes after the accounts, for the state root in the
    /// header of the state's block. A `blocks` member anywhere else is skipped.
    pub(super) fn read_past_blocks(&mut self) -> ReadResult<()> {
        let (Some(state), Some(b'[')) = (&mut self.state, self.json.peek()?) else {
            return self.json.skip_value(true);
        };
        let mut is_first = true;
        while self.json.has_item(b"[]", &mut is_first)? {
            state.past_block(self.json.value()?)?;
        }
        Ok(())
    }

    /// Handles one line of `geth dump`. Its first line has only the state root, and each of the
    /// others is an account.
    pub(super) fn state_line(&mut self, object: &mut Object) -> ReadResult<()> {
        self.begin_state(false, object)?;
        let Some(state) = &mut self.state else { return Ok(()) };
        if object.columns.has(Column::Balance) {
            state.account(None, object, self.sink)
        } else {
            state.envelope(object, self.sink)
        }
    }
}
