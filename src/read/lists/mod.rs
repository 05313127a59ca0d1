//! Follows the blocks' lists to the events that they name. Format 1 has no lists.

mod prefetch;
mod search;

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256};

use self::prefetch::Prefetch;
use self::search::{Search, account_event, slot_event};
use super::PackCursor;
use crate::kv::Txn;
use crate::schema::changeset::{AccountBefore, SlotBefore};
use crate::schema::encoding::{Decoder, malformed};
use crate::schema::key_prefix::KeyPrefix;
use crate::schema::pack::PackKey;
use crate::schema::{ACCOUNT_RUNS, CHANGED, SLOT_RUNS, slot};
use crate::{Error, Result};

/// The clock is read once for this many hints.
const LAP: usize = 4;
/// A lap that takes this long is taken to have waited for the disk. The caller's own time counts
/// too, so a slow caller can cause a prefetch that was not needed.
const SLOW_LAP: Duration = Duration::from_micros(50);
/// Enough for a mainnet block, and little enough that a caller who stops early loses milliseconds.
const PREFETCHED_HINTS: usize = 2048;

pub(crate) enum ListedEvent {
    Account(AccountBefore),
    Slot(SlotBefore),
}

/// By block and address, each account ahead of its slots.
pub(crate) struct ChangeListCursor<'t> {
    txn: &'t Txn,
    pieces: PackCursor<'t, 4>,
    accounts: PackCursor<'t, 20>,
    /// Without it, slots are passed over.
    slots: Option<PackCursor<'t, 52>>,
    blocks: RangeInclusive<u32>,
    /// The block of `rest`, once a piece is read.
    block: Option<u32>,
    rest: Decoder<'t>,
    /// The latest named in this block.
    address: Option<Address>,
    slot: Option<B256>,
    /// The hints that are left of this lap, and when it began. A lap of prefetched hints is not timed.
    lap: (usize, Option<Instant>),
}

impl<'t> ChangeListCursor<'t> {
    pub fn new(txn: &'t Txn, blocks: RangeInclusive<u32>, with_slots: bool) -> Result<Self> {
        Ok(Self {
            txn,
            pieces: PackCursor::new(txn, CHANGED)?,
            accounts: PackCursor::new(txn, ACCOUNT_RUNS)?,
            slots: with_slots.then(|| PackCursor::new(txn, SLOT_RUNS)).transpose()?,
            blocks,
            block: None,
            rest: Decoder(&[]),
            address: None,
            slot: None,
            lap: (0, None),
        })
    }

    /// The piece that has just been read to its end, if one has.
    pub fn finished_piece(&self) -> Option<PackKey<4>> {
        self.block.filter(|_| self.rest.0.is_empty()).map(|_| self.pieces.key)
    }

    pub fn next(&mut self) -> Result<Option<(u32, Address, ListedEvent)>> {
        while let Some(block) = self.next_hinted_block()? {
            if self.lap.0 == 0 {
                self.begin_lap(block)?;
            }
            self.lap.0 -= 1;
            let listed = match KeyPrefix::take(&mut self.rest)? {
                KeyPrefix::Address(bounds) => {
                    self.account(bounds, block)?.map(ListedEvent::Account)
                }
                KeyPrefix::Slot(bounds) => self.slot(bounds, block)?.map(ListedEvent::Slot),
            };
            if let Some((address, listed)) = self.address.zip(listed) {
                return Ok(Some((block, address, listed)));
            }
        }
        Ok(None)
    }

    /// Prefetching would double the work on a warm cache, so it waits until the clock shows a cold one.
    fn begin_lap(&mut self, block: u32) -> Result<()> {
        let now = Instant::now();
        let was_slow = self.lap.1.is_some_and(|began| now - began > SLOW_LAP);
        self.lap = (LAP, Some(now));
        if was_slow && let Some(prefetch) = Prefetch::new(self.txn) {
            let hints = self.upcoming_hints(block)?;
            self.lap = (hints.len(), None);
            prefetch.run(&hints, self.address, self.slots.is_some())?;
        }
        Ok(())
    }

    /// At least one, since the current piece has some left.
    fn upcoming_hints(&self, mut block: u32) -> Result<Vec<(u32, KeyPrefix)>> {
        let (mut pieces, mut rest) = (PackCursor::new(self.txn, CHANGED)?, self.rest);
        pieces.seek(self.pieces.key)?;
        let mut hints = Vec::new();
        while hints.len() < PREFETCHED_HINTS && block <= *self.blocks.end() {
            while !rest.0.is_empty() {
                hints.push((block, KeyPrefix::take(&mut rest)?));
            }
            let Some(piece) = pieces.next()? else { break };
            (block, rest) = (u32::from_be_bytes(pieces.key.subject), Decoder(piece));
        }
        Ok(hints)
    }

    fn next_hinted_block(&mut self) -> Result<Option<u32>> {
        while self.rest.0.is_empty() {
            let piece = match self.block {
                Some(_) => self.pieces.next()?,
                None => self.pieces.seek(PackKey::first(&self.blocks.start().to_be_bytes()))?,
            };
            let block = u32::from_be_bytes(self.pieces.key.subject);
            let Some(piece) = piece.filter(|_| block <= *self.blocks.end()) else {
                return Ok(None);
            };
            if self.block.replace(block) != Some(block) {
                self.address = None;
            }
            self.rest = Decoder(piece);
        }
        Ok(self.block)
    }

    fn account(&mut self, bounds: [[u8; 20]; 2], block: u32) -> Result<Option<AccountBefore>> {
        // A piece that begins amid an address's slots states it whole.
        let whole = (bounds[0] == bounds[1]).then_some(Address::new(bounds[0]));
        if whole.is_some() && whole == self.address {
            return Ok(None);
        }
        let search = Search::new(bounds, self.address.map(|address| address.0.0), block);
        let event = search.map_or(Ok(None), |it| it.finish(&mut self.accounts, account_event))?;
        let before = event.map(|event| event.before()).transpose()?;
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
        let search = Search::new(bounds, self.slot.map(key), block);
        let event = search.map_or(Ok(None), |search| search.finish(runs, slot_event))?;
        let slot = *self.slot.insert(slot::split_key(&runs.key.subject)?.1);
        event.ok_or_else(|| unrecorded(block))?.before(slot).map(Some)
    }
}

fn unrecorded(block: u32) -> Error {
    Error::corrupt(format!("block {block} lists a change that no run has"))
}
