//! Writes the state after one block as a native dump.
//!
//! That is either a whole export, or the start of a pruned index's change log, where it stands in
//! for the pruned blocks. If it is marked as a base state, `ingest` takes whatever it omits to be
//! zero. Otherwise what it omits is unknown, so known zeros have to be written too.

use alloy_primitives::Address;

use super::{Exporter, words};
use crate::export::line::{BeforeAfter, Line, Scalar};
use crate::export::terms::ZERO_SINCE;
use crate::read::{ScanScope, bodies};
use crate::schema::encoding::Word;
use crate::{Account, Field, Fields, Result};

impl Exporter<'_, '_> {
    /// Writes a state export. It is marked as a base state only if every value at `block` is known
    /// and certain, because `ingest` takes a base state to be so.
    pub(super) fn standalone_state(&mut self, block: u32) -> Result<()> {
        let meta = &self.snapshot.meta;
        let mut is_base_state =
            meta.has_base && meta.visible_before(u64::from(block) + 1) == Fields::ALL;
        for gap in self.snapshot.gaps()? {
            is_base_state &= gap.map(|gap| !(gap.since..gap.block).contains(&block.into()))?;
        }
        for doubt in self.snapshot.doubts()? {
            is_base_state &= !doubt?.covers_before(u64::from(block) + 1);
        }
        self.begin(block, block, is_base_state, None)?;
        self.state(block, is_base_state, true)?;
        if is_base_state {
            self.empty_accounts(block)?;
        }
        let body = bodies::load(&self.snapshot.txn, block)?;
        self.emit_header(block, self.snapshot.header(block.into())?, body)
    }

    /// Writes every account as it was after `block`.
    ///
    /// `is_base_state` says that the lines are a base state. `stands_alone` says that no change log
    /// follows to reproduce the gaps and doubts, so the lines mark uncertain values themselves.
    /// They then carry labels too.
    pub(super) fn state(
        &mut self,
        block: u32,
        is_base_state: bool,
        stands_alone: bool,
    ) -> Result<()> {
        let next = u64::from(block) + 1;
        if self.snapshot.meta.has_base {
            for scanned in
                self.snapshot.cursor().scan_before(next, ScanScope::Accounts, 0..=u8::MAX)?
            {
                let (address, account, _) = scanned?;
                self.state_of(address, &account, block, is_base_state, stands_alone)?;
            }
            return Ok(());
        }
        // Without a base state, an omitted account is unknown, so those known to be absent need
        // lines too.
        let mut last = None;
        while let Some(address) = self.cursor.next_recorded(last)? {
            last = Some(address);
            let account = self.cursor.account_before(address, next)?;
            self.state_of(address, &account, block, false, stands_alone)?;
        }
        Ok(())
    }

    /// Writes the lines of one account. The flags are those of [`state`](Self::state).
    fn state_of(
        &mut self,
        address: Address,
        account: &Account,
        block: u32,
        is_base_state: bool,
        stands_alone: bool,
    ) -> Result<()> {
        let mut line = Line::about(block, address);
        if stands_alone {
            (line.uncertain, line.label) = (account.uncertain, self.snapshot.label(address)?);
        }
        for (field, after) in Field::SCALAR.into_iter().zip(words(account)) {
            line.fields[field as usize] = after
                .map(|after| self.scalars(field, BeforeAfter { before: None, after }))
                .transpose()?;
        }
        let zeroed = self
            .cursor
            .account_record(address)?
            .zeroed_storage
            .is_some_and(|zeroed| zeroed.always || zeroed.block <= block);
        // Whether to state that the slots which are not listed are zero. A base state implies it.
        let mut knows_unlisted = !is_base_state
            && (zeroed || self.snapshot.meta.has_base)
            && self.snapshot.meta.visible_before(u64::from(block) + 1).contains(Field::Storage);
        if stands_alone && knows_unlisted {
            knows_unlisted = self.cursor.storage_doubts(address, u64::from(block) + 1)?.is_empty();
        }
        for slot in self.snapshot.slots_before(address, u64::from(block) + 1)? {
            let (slot, shown) = slot?;
            let Some(after) = shown.value.filter(|value| !value.is_zero() || !is_base_state) else {
                continue;
            };
            let pair = BeforeAfter { before: None, after };
            // `uncertain` applies to all slots of a line, so an uncertain one gets its own line.
            if shown.uncertain && stands_alone {
                knows_unlisted = false;
                self.emit(&Line {
                    slots: vec![(slot, pair)],
                    uncertain: Fields::from_iter([Field::Storage]),
                    ..Line::about(block, address)
                })?;
            } else {
                self.add_slot(&mut line, slot, pair)?;
            }
        }
        line.unlisted_slots = knows_unlisted.then_some(ZERO_SINCE);
        // An index that was given ops but no values may have nothing to say about an account.
        if line.fields.iter().all(Option::is_none)
            && line.slots.is_empty()
            && !knows_unlisted
            && line.label.is_none()
        {
            return Ok(());
        }
        self.emit(&line)
    }

    /// Writes the accounts that are in the state trie though empty. A base state lists such an
    /// account with a balance of zero.
    pub(super) fn empty_accounts(&mut self, block: u32) -> Result<()> {
        for address in self.snapshot.empty_accounts(block.into())? {
            let mut line = Line::about(block, address?);
            let nothing = BeforeAfter { before: None, after: Scalar::Balance(Word::ZERO) };
            line.fields[Field::Balance as usize] = Some(nothing);
            self.emit(&line)?;
        }
        Ok(())
    }
}
