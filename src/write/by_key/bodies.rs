//! Writes and erases block bodies, and keeps the `empty_account` table consistent with them.
//!
//! A body holds a block's size and its transactions' hashes. It also lists the block's records in
//! `empty_account` and its doubts about unseen payments. Those have no event, so the body is how an
//! unwind or a prune finds them.
//!
//! An index of format 1 has neither table, and drops what it is given for them.

use alloy_primitives::Address;

use super::editor::PackEditor;
use crate::read::bodies;
use crate::schema::body::{self, BodyRecord, empty_account_key};
use crate::schema::meta::Format;
use crate::schema::pack::PackKey;
use crate::schema::{BLOCK, BODY, EMPTY_ACCOUNT, GAP, doubt, header};
use crate::write::Writer;
use crate::write::erase::End;
use crate::{Header, Result};

/// Adds bodies, which must come in block order, and fills whole packs with them.
pub(crate) struct BodyWriter {
    editor: PackEditor<4>,
    /// The newest body is held back, because another input may complete it.
    held: Option<(u32, BodyRecord)>,
}

impl BodyWriter {
    pub fn new() -> Self {
        Self { editor: PackEditor::new(BODY), held: None }
    }

    /// Merges `body` into what is known of `block`. A part that is already known stays as it is.
    pub fn add(&mut self, writer: &mut Writer<'_>, block: u32, body: BodyRecord) -> Result<()> {
        if body.is_unknown() || writer.meta.format == Format::One {
            return Ok(());
        }
        let known = match self.held.take_if(|(held, _)| *held == block) {
            Some((_, held)) => held,
            None => {
                self.write_held(writer)?;
                self.take_stored(writer, block)?
            }
        };
        self.held = Some((block, known.filled(body)));
        Ok(())
    }

    pub fn finish(mut self, writer: &mut Writer<'_>) -> Result<()> {
        self.write_held(writer)?;
        self.editor.flush(&mut writer.txn)
    }

    /// Takes the block's stored body out of its packs. Returns an empty body if there is none.
    fn take_stored(&mut self, writer: &mut Writer<'_>, block: u32) -> Result<BodyRecord> {
        let (subject, mut encoded) = (block.to_be_bytes(), Vec::new());
        // Each piece is sought separately, because a body may continue in the next pack.
        for last in 0.. {
            let wanted = PackKey { subject, last };
            self.editor.seek(&mut writer.txn, &wanted)?;
            let Some((_, piece)) = self.editor.take(|key| *key == wanted)? else { break };
            encoded.extend_from_slice(piece);
        }
        if encoded.is_empty() { Ok(BodyRecord::default()) } else { BodyRecord::decode(&encoded) }
    }

    fn write_held(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        let Some((block, body)) = self.held.take() else { return Ok(()) };
        // Exports find a block's header and body through its record in `block`, so that record is
        // written even if it has no known field.
        if writer.txn.get(BLOCK, &block.to_be_bytes())?.is_none() {
            let mut empty_header = Vec::new();
            header::encode(&Header::default(), &mut empty_header);
            writer.txn.put(BLOCK, &block.to_be_bytes(), &empty_header)?;
        }
        for (address, is_empty) in &body.empty_accounts {
            let key = empty_account_key(*address, block);
            writer.txn.put(EMPTY_ACCOUNT, &key, &[(*is_empty).into()])?;
        }
        let mut encoded = Vec::new();
        body.encode(&mut encoded);
        body::pieces(block, &encoded)
            .try_for_each(|(key, piece)| self.editor.push(&mut writer.txn, &key, piece))
    }
}

impl Writer<'_> {
    /// Erases the bodies above `head`, with the records and doubts that they list.
    pub(in crate::write) fn unwind_bodies(&mut self, head: u32) -> Result<()> {
        let Some(first) = head.checked_add(1) else { return Ok(()) };
        let (mut next, mut last) = (Some(first), None);
        while let Some(Some((block, body))) =
            next.map(|next| bodies::first_from(&self.txn, next)).transpose()?
        {
            for (address, _) in body.empty_accounts {
                self.txn.delete(EMPTY_ACCOUNT, &empty_account_key(address, block), None)?;
            }
            for address in body.unseen_payees {
                self.erase_doubts(address, block, End::Newest)?;
            }
            (next, last) = (block.checked_add(1), Some(block));
        }
        last.map_or(Ok(()), |last| self.remove_bodies(first, last))
    }

    /// Erases bodies before `oldest`, until they and their empty accounts come to about `budget`.
    /// Returns whether all of them are gone.
    pub(in crate::write) fn prune_bodies(&mut self, oldest: u32, budget: usize) -> Result<bool> {
        let (mut next, mut erased) = (0, 0);
        let is_done = loop {
            let found = bodies::first_from(&self.txn, next)?;
            let Some((block, body)) = found.filter(|(block, _)| *block < oldest) else {
                break true;
            };
            if erased >= budget {
                break false;
            }
            erased += 1 + body.empty_accounts.len();
            for (address, is_empty) in body.empty_accounts {
                self.forget_emptiness(address, block, is_empty)?;
            }
            for address in body.unseen_payees {
                self.erase_doubts(address, block, End::Oldest)?;
            }
            next = block + 1;
        };
        next.checked_sub(1).map_or(Ok(()), |last| self.remove_bodies(0, last)).map(|()| is_done)
    }

    /// Prunes the `empty_account` records of `address` up to `block`. Of an account's records in
    /// pruned blocks only the last is still needed, and only if it says that the account is empty.
    fn forget_emptiness(&mut self, address: Address, block: u32, is_empty: bool) -> Result<()> {
        let key = empty_account_key(address, block);
        let earlier = self.txn.cursor(EMPTY_ACCOUNT)?.before(&key)?.map(|(key, _)| key.to_vec());
        if let Some(earlier) = earlier.filter(|key| key.starts_with(address.as_slice())) {
            self.txn.delete(EMPTY_ACCOUNT, &earlier, None)?;
        }
        if is_empty {
            return Ok(());
        }
        // The account stopped being empty, so a note that it was empty in the base state goes too.
        self.txn.delete(EMPTY_ACCOUNT, &key, None)?;
        let was_in_base_state = self.txn.delete(GAP, &doubt::empty_account_key(address), None)?;
        let count = &mut self.meta.totals.empty_accounts;
        *count = count.saturating_sub(was_in_base_state.into());
        Ok(())
    }

    fn remove_bodies(&mut self, first: u32, last: u32) -> Result<()> {
        let mut editor = PackEditor::new(BODY);
        let (first, last) =
            (PackKey::first(&first.to_be_bytes()), PackKey::open(last.to_be_bytes()));
        editor.remove(&mut self.txn, &first, &last)?;
        editor.flush(&mut self.txn)
    }
}
