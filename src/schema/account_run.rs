//! A run of one account's events, which is a record of the `account_runs` table.
//!
//! Each event holds the account as it was before its block. Most blocks change only the balance, or
//! raise the nonce by one, so an event stores only what differs from the event before it. The first
//! event of a run is compared with an all-zero account, so each run can be decoded alone, but only
//! from its start. `FULL_RECORD` limits the size of a run, and so the cost of that.
//!
//! ```text
//! flags  [rare flags]  block delta  [transaction]  [balance]  [nonce]  [code]  [slot count]
//! ```
//!
//! The account at the head is not in the run, but in the `account` table.

use super::account::AccountState;
use super::changeset::{AccountBefore, decode_op, encode_op};
use super::encoding::{self, Decoder, Encoder, Word};
use super::pack::FULL_RECORD;
use crate::{Fields, Op, Result};

// The flags in an event's first byte. Bits 0 and 1 are the op.
const HAS_BALANCE: u8 = 1 << 2;
/// The nonce is one more than in the previous event, and is not stored.
const NONCE_INCREMENTED: u8 = 1 << 3;
const HAS_NONCE: u8 = 1 << 4;
const HAS_LIVE_SLOTS: u8 = 1 << 5;
const HAS_TRANSACTION: u8 = 1 << 6;
/// A second byte of flags follows.
const HAS_RARE: u8 = 1 << 7;
// The flags in the second byte. Its low bits are the fields that have a gap at this block.
const HAS_CODE: u8 = 1 << 4;
const SHOWED_STORAGE: u8 = 1 << 5;
const REPLACED_CODE: u8 = 1 << 6;

fn flag(is_set: bool, flag: u8) -> u8 {
    if is_set { flag } else { 0 }
}

/// A cursor over the events of one run. It starts before the first.
///
/// Moving it only notes where each field's latest bytes are. They are decoded by
/// [`before`](Self::before), so the events that a search skips cost little.
#[derive(Clone, Copy)]
pub(crate) struct AccountEvents<'a> {
    /// The events after the current one.
    rest: Decoder<'a>,
    /// The block of the current event.
    pub block: u32,
    flags: u8,
    /// The second byte of flags, or zero if the event has none.
    rare: u8,
    transaction: Option<u32>,
    /// The latest stored balance, nonce and code, still encoded.
    words: [&'a [u8]; 3],
    /// How often the nonce has risen by one since the one in `words`.
    nonce_increments: u64,
    live_slots: u64,
}

impl<'a> AccountEvents<'a> {
    #[inline]
    pub fn new(run: &'a [u8]) -> Self {
        Self {
            rest: Decoder(run),
            block: 0,
            flags: 0,
            rare: 0,
            transaction: None,
            words: [&[0]; 3],
            nonce_increments: 0,
            live_slots: 0,
        }
    }

    /// Moves to the next event, and returns whether there is one.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<bool> {
        let rest = &mut self.rest;
        let Some(&flags) = rest.0.split_off_first() else { return Ok(false) };
        self.flags = flags;
        self.rare = if flags & HAS_RARE == 0 { 0 } else { rest.u8()? };
        self.block = self.block.wrapping_add(rest.varint()? as u32);
        self.transaction =
            if flags & HAS_TRANSACTION == 0 { None } else { Some(rest.varint()? as u32) };
        if flags & HAS_BALANCE != 0 {
            self.words[0] = rest.encoded_word()?;
        }
        self.nonce_increments += u64::from(flags & NONCE_INCREMENTED != 0);
        if flags & HAS_NONCE != 0 {
            (self.words[1], self.nonce_increments) = (rest.encoded_word()?, 0);
        }
        if self.rare & HAS_CODE != 0 {
            self.words[2] = rest.encoded_word()?;
        }
        if flags & HAS_LIVE_SLOTS != 0 {
            self.live_slots ^= rest.varint()?;
        }
        Ok(true)
    }

    /// Moves to the first later event that is at or after `block`, and returns whether there is
    /// one.
    #[inline]
    pub fn reach(&mut self, block: u32) -> Result<bool> {
        // The loop works on a local copy, which the compiler can keep in registers.
        let (mut events, mut is_there) = (*self, false);
        while !is_there && events.advance()? {
            is_there = events.block >= block;
        }
        *self = events;
        Ok(is_there)
    }

    pub fn is_last_of_run(&self) -> bool {
        self.rest.0.is_empty()
    }

    #[inline]
    pub fn op(&self) -> Option<Op> {
        decode_op(self.flags)
    }

    /// Decodes the current event.
    #[inline]
    pub fn before(&self) -> Result<AccountBefore> {
        let word = |place: usize| Decoder(self.words[place]).maybe_word();
        let incremented = |nonce| {
            encoding::word_of_u64(encoding::u64_of(&nonce).wrapping_add(self.nonce_increments))
        };
        Ok(AccountBefore {
            op: self.op(),
            gaps: Fields::from_bits(self.rare),
            showed_storage: self.rare & SHOWED_STORAGE != 0,
            replaced_code: self.rare & REPLACED_CODE != 0,
            transaction: self.transaction,
            state: AccountState {
                fields: [word(0)?, word(1)?.map(incremented), word(2)?],
                live_slots: self.live_slots,
            },
        })
    }

    /// Decodes every event of `run`, each with its block.
    pub fn all(run: &[u8]) -> Result<Vec<(u32, AccountBefore)>> {
        let (mut events, mut all) = (AccountEvents::new(run), Vec::new());
        while events.advance()? {
            all.push((events.block, events.before()?));
        }
        Ok(all)
    }
}

/// Appends events to a run, in block order.
pub(crate) struct AccountRunBuilder {
    pub bytes: Vec<u8>,
    /// The block of the latest event.
    pub block: u32,
    /// The account before that block. The next event stores its differences from this.
    state: AccountState,
}

impl Default for AccountRunBuilder {
    fn default() -> Self {
        Self { bytes: Vec::new(), block: 0, state: AccountState::unseen(true) }
    }
}

impl AccountRunBuilder {
    /// Replaces the builder's contents with `run`, so as to append to it. An empty `run` starts a
    /// new one.
    #[inline]
    pub fn restart(&mut self, run: &[u8]) -> Result<()> {
        let mut events = AccountEvents::new(run);
        while events.advance()? {}
        run.clone_into(&mut self.bytes);
        (self.block, self.state) = (events.block, events.before()?.state);
        Ok(())
    }

    /// Whether the next event should start a new run.
    pub fn is_full(&self) -> bool {
        self.bytes.len() >= FULL_RECORD
    }

    #[inline]
    pub fn push(&mut self, block: u32, before: &AccountBefore) {
        let (state, out) = (&before.state, &mut self.bytes);
        let differs = |place: usize| state.fields[place] != self.state.fields[place];
        let nonce = |word: Option<Word>| word.as_ref().map(encoding::u64_of);
        let is_incremented = nonce(self.state.fields[1])
            .is_some_and(|last| nonce(state.fields[1]) == Some(last.wrapping_add(1)));
        let has_word = [differs(0), differs(1) && !is_incremented, differs(2)];
        // A count mostly changes in its low bits, so the XOR makes a short varint, and needs no
        // sign.
        let live_slots = state.live_slots ^ self.state.live_slots;
        let rare = before.gaps.bits()
            | flag(has_word[2], HAS_CODE)
            | flag(before.showed_storage, SHOWED_STORAGE)
            | flag(before.replaced_code, REPLACED_CODE);
        out.push(
            encode_op(before.op)
                | flag(has_word[0], HAS_BALANCE)
                | flag(is_incremented, NONCE_INCREMENTED)
                | flag(has_word[1], HAS_NONCE)
                | flag(live_slots != 0, HAS_LIVE_SLOTS)
                | flag(before.transaction.is_some(), HAS_TRANSACTION)
                | flag(rare != 0, HAS_RARE),
        );
        if rare != 0 {
            out.push(rare);
        }
        out.put_varint(block.wrapping_sub(self.block).into());
        before.transaction.into_iter().for_each(|index| out.put_varint(index.into()));
        for (word, _) in state.fields.iter().zip(has_word).filter(|(_, has_word)| *has_word) {
            out.put_maybe_word(word.as_ref());
        }
        if live_slots != 0 {
            out.put_varint(live_slots);
        }
        (self.block, self.state) = (block, *state);
    }
}
