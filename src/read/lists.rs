//! Format 2: from a block's list to the events that it names.

use std::ops::RangeInclusive;

use alloy_primitives::{Address, B256};

use super::Packs;
use crate::kv::Txn;
use crate::schema::account_run::AccountEvents;
use crate::schema::changeset::{AccountBefore, SlotBefore};
use crate::schema::hint::Hint;
use crate::schema::pack::{Key, OPEN};
use crate::schema::slot_run::SlotRun;
use crate::schema::wire::{Take, malformed};
use crate::schema::{ACCOUNT_RUNS, CHANGED, SLOT_RUNS, slot};
use crate::{Error, Result};

pub(crate) enum Listed {
    Account(AccountBefore),
    Slot(SlotBefore),
}

/// By block and address, each account ahead of its slots.
pub(crate) struct Lists<'t> {
    pieces: Packs<'t, 4>,
    accounts: Packs<'t, 20>,
    /// Without it, slots are passed over.
    slots: Option<Packs<'t, 52>>,
    blocks: RangeInclusive<u32>,
    /// The block of `rest`, once a piece is read.
    block: Option<u32>,
    rest: Take<'t>,
    /// The latest named in this block.
    address: Option<Address>,
    slot: Option<B256>,
}

/// The first subject within `bounds`, and after `named`, in whose run `event` finds one for `block`.
fn resolve<'t, const S: usize, E>(
    runs: &mut Packs<'t, S>,
    [least, greatest]: [[u8; S]; 2],
    named: Option<[u8; S]>,
    block: u32,
    event: impl Fn(&'t [u8], bool) -> Result<Option<E>>,
) -> Result<Option<E>> {
    let mut found = runs.seek(Key { subject: named.unwrap_or(least).max(least), last: block })?;
    while let Some(run) = found.filter(|_| runs.key.subject <= greatest) {
        if runs.key.last < block {
            found = runs.seek(Key { last: block, ..runs.key })?;
        } else if Some(runs.key.subject) != named
            && let Some(event) = event(run, runs.key.last == OPEN)?
        {
            return Ok(Some(event));
        } else {
            found = runs.next_subject()?;
        }
    }
    Ok(None)
}

impl<'t> Lists<'t> {
    pub fn new(txn: &'t Txn, blocks: RangeInclusive<u32>, with_slots: bool) -> Result<Self> {
        Ok(Self {
            pieces: Packs::new(txn, CHANGED)?,
            accounts: Packs::new(txn, ACCOUNT_RUNS)?,
            slots: with_slots.then(|| Packs::new(txn, SLOT_RUNS)).transpose()?,
            blocks,
            block: None,
            rest: Take(&[]),
            address: None,
            slot: None,
        })
    }

    /// The piece that has just been read to its end, if one has.
    pub fn finished_piece(&self) -> Option<Key<4>> {
        self.block.filter(|_| self.rest.0.is_empty()).map(|_| self.pieces.key)
    }

    pub fn next(&mut self) -> Result<Option<(u32, Address, Listed)>> {
        while let Some(block) = self.next_hinted_block()? {
            let listed = match Hint::take(&mut self.rest)? {
                Hint::Address(bounds) => self.account(bounds, block)?.map(Listed::Account),
                Hint::Slot(bounds) => self.slot(bounds, block)?.map(Listed::Slot),
            };
            if let Some((address, listed)) = self.address.zip(listed) {
                return Ok(Some((block, address, listed)));
            }
        }
        Ok(None)
    }

    fn next_hinted_block(&mut self) -> Result<Option<u32>> {
        while self.rest.0.is_empty() {
            let piece = match self.block {
                Some(_) => self.pieces.next()?,
                None => self.pieces.seek(Key::first(&self.blocks.start().to_be_bytes()))?,
            };
            let block = u32::from_be_bytes(self.pieces.key.subject);
            let Some(piece) = piece.filter(|_| block <= *self.blocks.end()) else {
                return Ok(None);
            };
            if self.block.replace(block) != Some(block) {
                self.address = None;
            }
            self.rest = Take(piece);
        }
        Ok(self.block)
    }

    fn account(&mut self, bounds: [[u8; 20]; 2], block: u32) -> Result<Option<AccountBefore>> {
        // A piece that begins amid an address's slots states it whole.
        let whole = (bounds[0] == bounds[1]).then_some(Address::new(bounds[0]));
        if whole.is_some() && whole == self.address {
            return Ok(None);
        }
        let named = self.address.map(|address| address.0.0);
        let before = resolve(&mut self.accounts, bounds, named, block, |run, _| {
            let mut events = AccountEvents::new(run);
            (events.reach(block)? && events.block == block).then(|| events.before()).transpose()
        })?;
        // A prune may have stopped there, with the account's own event gone.
        let address = before.map(|_| Address::new(self.accounts.key.subject)).or(whole);
        (self.address, self.slot) = (Some(address.ok_or_else(|| unrecorded(block))?), None);
        Ok(before)
    }

    fn slot(&mut self, bounds: [[u8; 32]; 2], block: u32) -> Result<Option<SlotBefore>> {
        let Some(runs) = &mut self.slots else { return Ok(None) };
        let address = self.address.ok_or_else(malformed)?;
        let key = |slot: B256| slot::key(address, slot);
        let bounds = bounds.map(|bound| key(bound.into()));
        let event = resolve(runs, bounds, self.slot.map(key), block, |run, is_open| {
            let event = SlotRun::parse(run, is_open)?.from(block)?.next().transpose()?;
            Ok(event.filter(|event| event.block() == block))
        })?;
        let slot = *self.slot.insert(slot::split_key(&runs.key.subject)?.1);
        event.ok_or_else(|| unrecorded(block))?.before(slot).map(Some)
    }
}

fn unrecorded(block: u32) -> Error {
    Error::corrupt(format!("block {block} lists a change that no run has"))
}
