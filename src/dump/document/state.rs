//! The parts of a document that are a whole state.

use super::Document;
use crate::dump::ReadResult;
use crate::dump::input::Stream;
use crate::dump::input::json::Json;
use crate::dump::object::{Member, Object};
use crate::dump::state::{StateDump, block_of_state};
use crate::dump::table::Column;

/// Looks through the first object for the block of its state, which may follow the accounts.
pub(in crate::dump) fn find_block_of_state(stream: Stream<'_>) -> ReadResult<Option<u32>> {
    block_of_state(&read_envelope(stream)?)
}

/// The first object without its accounts.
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
    pub(super) fn begin_state(&mut self, is_genesis: bool, envelope: &Object) -> ReadResult<()> {
        if self.state.is_none() {
            self.state = Some(StateDump::begin(is_genesis, envelope, self.sink)?);
        }
        Ok(())
    }

    /// An object of accounts by address.
    pub(super) fn read_accounts(&mut self, depth: usize) -> ReadResult<()> {
        let (mut is_first, mut key) = (true, Vec::new());
        while self.json.has_item(b"{}", &mut is_first)? {
            self.json.key(&mut key)?;
            self.read_account(&key, depth)?;
        }
        Ok(())
    }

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

    /// The list of all its blocks that anvil writes after the accounts.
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

    /// One of the lines of `geth dump`.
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
