//! Reads blocks' change lists, and finds the events that they name.
//!
//! Format 2 stores events by account or slot, so "what did block N change?" needs an index by
//! block. That is the `changed` table. A block's list has a short key prefix for each account with
//! an event, followed by one for each of its slots with an event: see `schema/key_prefix.rs`. The
//! list holds no values, and is cut into pieces that can each be read alone. Format 1 has no change
//! lists.
//!
//! `ChangeListCursor` decodes the prefixes in order, and `search` resolves each to an event in the
//! runs. Those lie all over the file, so on a cold cache each one waits for the disk. The cursor
//! times itself, and when it is slow it has `prefetch` load the pages for many prefixes at once.
//!
//! Listings of changes, unwinds and prunes all read the lists through this cursor.

mod prefetch;
mod search;

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use alloy_primitives::{Address, B256};

use self::prefetch::ListPrefetcher;
use self::search::{PrefixSearch, account_event, slot_event};
use super::PackCursor;
use crate::kv::Txn;
use crate::schema::changeset::{AccountBefore, SlotBefore};
use crate::schema::encoding::{Decoder, malformed};
use crate::schema::key_prefix::KeyPrefix;
use crate::schema::pack::PackKey;
use crate::schema::{ACCOUNT_RUNS, CHANGED, SLOT_RUNS, slot};
use crate::{Error, Result};

/// How many prefixes are resolved between two readings of the clock.
const TIMING_INTERVAL: usize = 4;
/// If resolving that many takes longer than this, it is taken to have waited for the disk. The
/// caller's own time counts too, so a slow caller can cause a prefetch that was not needed.
const SLOW_INTERVAL: Duration = Duration::from_micros(50);
/// About how many prefixes one prefetch covers. It is enough for a mainnet block, and few enough
/// that a caller who stops early loses only milliseconds.
const PREFETCHED_PREFIXES: usize = 2048;

/// The event that an item of a change list names.
pub(crate) enum ListedEvent {
    Account(AccountBefore),
    Slot(SlotBefore),
}

/// A cursor over the events of some blocks, by block and address, with each account before its
/// slots.
pub(crate) struct ChangeListCursor<'t> {
    txn: &'t Txn,
    pieces: PackCursor<'t, 4>,
    accounts: PackCursor<'t, 20>,
    /// `None` if the caller wants only accounts. The prefixes of slots are then skipped.
    slots: Option<PackCursor<'t, 52>>,
    blocks: RangeInclusive<u32>,
    /// The block of `rest`, once a piece is read.
    block: Option<u32>,
    /// The unread prefixes of the current piece.
    rest: Decoder<'t>,
    /// The latest account that this block's list named. The slots that follow belong to it, and the
    /// search for the next account starts after it.
    address: Option<Address>,
    /// The latest slot of `address` that the list named.
    slot: Option<B256>,
    /// How many prefixes remain until the clock is read again, and when it was last read. The time
    /// is `None` for prefixes that were prefetched, which are not timed.
    interval: (usize, Option<Instant>),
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
            interval: (0, None),
        })
    }

    /// The key of the current piece, if it has been read to its end. A prune can stop at such a
    /// point.
    pub fn finished_piece(&self) -> Option<PackKey<4>> {
        self.block.filter(|_| self.rest.0.is_empty()).map(|_| self.pieces.key)
    }

    /// The next event, with its block and address.
    pub fn next(&mut self) -> Result<Option<(u32, Address, ListedEvent)>> {
        while let Some(block) = self.next_listed_block()? {
            if self.interval.0 == 0 {
                self.begin_interval(block)?;
            }
            self.interval.0 -= 1;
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

    /// Reads the clock, and prefetches if the latest prefixes were slow to resolve. Prefetching
    /// would double the work on a warm cache, so it is done only once the cache proves cold.
    fn begin_interval(&mut self, block: u32) -> Result<()> {
        let now = Instant::now();
        let was_slow = self.interval.1.is_some_and(|began| now - began > SLOW_INTERVAL);
        self.interval = (TIMING_INTERVAL, Some(now));
        if was_slow && let Some(prefetch) = ListPrefetcher::new(self.txn) {
            let prefixes = self.upcoming_prefixes(block)?;
            self.interval = (prefixes.len(), None);
            prefetch.run(&prefixes, self.address, self.slots.is_some())?;
        }
        Ok(())
    }

    /// The next prefixes with their blocks, without moving the cursor. There is at least one, since
    /// the current piece has some left.
    fn upcoming_prefixes(&self, mut block: u32) -> Result<Vec<(u32, KeyPrefix)>> {
        let (mut pieces, mut rest) = (PackCursor::new(self.txn, CHANGED)?, self.rest);
        pieces.seek(self.pieces.key)?;
        let mut prefixes = Vec::new();
        while prefixes.len() < PREFETCHED_PREFIXES && block <= *self.blocks.end() {
            while !rest.0.is_empty() {
                prefixes.push((block, KeyPrefix::take(&mut rest)?));
            }
            let Some(piece) = pieces.next()? else { break };
            (block, rest) = (u32::from_be_bytes(pieces.key.subject), Decoder(piece));
        }
        Ok(prefixes)
    }

    /// Moves on to a piece with unread prefixes, and returns its block, or `None` at the end of the
    /// range.
    fn next_listed_block(&mut self) -> Result<Option<u32>> {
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

    /// Resolves the prefix of an address, which becomes the current one. It returns `None` if the
    /// item only says whose slots follow.
    fn account(&mut self, bounds: [[u8; 20]; 2], block: u32) -> Result<Option<AccountBefore>> {
        // A piece that begins among an address's slots repeats the whole address, so that it can be
        // read alone. That is no new event.
        let whole = (bounds[0] == bounds[1]).then_some(Address::new(bounds[0]));
        if whole.is_some() && whole == self.address {
            return Ok(None);
        }
        let search = PrefixSearch::new(bounds, self.address.map(|address| address.0.0), block);
        let event = search.map_or(Ok(None), |it| it.finish(&mut self.accounts, account_event))?;
        let before = event.map(|event| event.before()).transpose()?;
        // A prune may have stopped just before this piece, and removed the account's own event. The
        // whole address still says whose slots follow.
        let address = before.map(|_| Address::new(self.accounts.key.subject)).or(whole);
        (self.address, self.slot) = (Some(address.ok_or_else(|| unrecorded(block))?), None);
        Ok(before)
    }

    /// Resolves the prefix of a slot of the current address. It returns `None` if slots are not
    /// wanted.
    fn slot(&mut self, bounds: [[u8; 32]; 2], block: u32) -> Result<Option<SlotBefore>> {
        let Some(runs) = &mut self.slots else { return Ok(None) };
        let address = self.address.ok_or_else(malformed)?;
        let key = |slot: B256| slot::key(address, slot);
        let bounds = bounds.map(|bound| key(bound.into()));
        let search = PrefixSearch::new(bounds, self.slot.map(key), block);
        let event = search.map_or(Ok(None), |search| search.finish(runs, slot_event))?;
        let slot = *self.slot.insert(slot::split_key(&runs.key.subject)?.1);
        event.ok_or_else(|| unrecorded(block))?.before(slot).map(Some)
    }
}

/// The error for a prefix that leads to no event.
fn unrecorded(block: u32) -> Error {
    Error::corrupt(format!(
        "block {block} is listed as changing an account or a slot that has no record of it"
    ))
}
