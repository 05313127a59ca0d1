//! What the native dump must say of one event, so that an index which loads it answers as this one.
//!
//! An event stores the value before its block, but a line needs the value after. That is worked out
//! before the sort, in key order, where the neighbouring events are at hand. The result goes
//! through the sort in the compact form that this module encodes.

use alloy_primitives::Address;

use super::words;
use crate::export::line::BeforeAfter;
use crate::read::SlotTransition;
use crate::schema::changeset::{AccountBefore, decode_op, encode_op};
use crate::schema::encoding::{Decoder, Encoder, Word};
use crate::{Cursor, Field, Gap, Op, Result};

/// What a block did to one field or slot.
#[derive(Clone, Copy)]
pub(super) struct ValueChange {
    /// For a gap between two transactions of the block, the change that leads up to the gap. It
    /// gets a line of its own, before the main one.
    pub early: Option<BeforeAfter<Word>>,
    pub main: BeforeAfter<Word>,
}

// The first byte of an encoded `Option<ValueChange>`.
const NO_CHANGE: u8 = 0;
const MAIN_ONLY: u8 = 1;
const WITH_EARLY: u8 = 2;

impl ValueChange {
    /// The change to `after`, written so that loading it reproduces `gap`. `before` is the earlier
    /// value, if this block was the first to show it.
    ///
    /// `ingest` records a gap where a value before differs from the last one known. So the main
    /// change states the value that the gap found as its value before.
    fn across(gap: Option<Gap>, before: Option<Word>, after: Word) -> Self {
        let Some(gap) = gap else {
            return Self { early: None, main: BeforeAfter { before, after } };
        };
        let early =
            (gap.since == gap.block).then_some(BeforeAfter { before, after: gap.known.into() });
        Self { early, main: BeforeAfter { before: Some(gap.found.into()), after } }
    }

    fn encode(change: Option<&Self>, out: &mut Vec<u8>) {
        let Some(Self { early, main }) = change else { return out.push(NO_CHANGE) };
        out.push(if early.is_some() { WITH_EARLY } else { MAIN_ONLY });
        for pair in early.iter().chain([main]) {
            out.put_maybe_word(pair.before.as_ref());
            out.put_word(&pair.after);
        }
    }

    fn decode(bytes: &mut Decoder<'_>) -> Result<Option<Self>> {
        let kind = bytes.u8()?;
        let mut pair = || Ok(BeforeAfter { before: bytes.maybe_word()?, after: bytes.word()? });
        let early: Result<_> = (kind == WITH_EARLY).then(&mut pair).transpose();
        let (early, main) = (early?, (kind != NO_CHANGE).then(pair).transpose()?);
        Ok(main.map(|main| Self { early, main }))
    }
}

/// What a block did to an account, apart from its slots.
pub(super) struct AccountUpdate {
    pub op: Option<Op>,
    pub transaction: Option<u32>,
    /// In the order of [`Field::SCALAR`].
    pub fields: [Option<ValueChange>; 3],
    /// The account was deleted with all its storage.
    pub deleted: bool,
    /// The block showed that the account's unlisted slots are zero.
    pub shows_zeroed_storage: bool,
    /// The unlisted slots were zero before that was shown, too.
    pub was_always_zeroed: bool,
    /// The block raised doubts about the account, which are looked up when its lines are written.
    pub raises_doubts: bool,
}

impl AccountUpdate {
    pub fn of(
        cursor: &mut Cursor<'_>,
        block: u32,
        address: Address,
        before: &AccountBefore,
    ) -> Result<Self> {
        let record = cursor.account_record(address)?;
        let after = words(&cursor.account_before(address, u64::from(block) + 1)?);
        let mut fields = [None; 3];
        for (place, field) in Field::SCALAR.into_iter().enumerate() {
            let initial = record.initial_values[place];
            // Skip an unknown value, and one that only a later block showed. That block's line
            // gives it as its value before.
            let Some(after) =
                after[place].filter(|_| initial.is_none_or(|initial| initial.block <= block))
            else {
                continue;
            };
            let learned =
                initial.filter(|initial| initial.block == block).map(|initial| initial.value);
            let gap = if before.gaps.contains(field) {
                cursor.next_gap(address.into(), field, block.into())?
            } else {
                None
            };
            if gap.is_some() || before.state.fields[place] != Some(after) {
                fields[place] = Some(ValueChange::across(gap, learned, after));
            }
        }
        let zeroed = record.zeroed_storage.filter(|zeroed| zeroed.block <= block);
        let may_have_doubts = cursor.has_doubts() && cursor.has_gap_records(address)?;
        Ok(Self {
            op: before.op,
            transaction: before.transaction,
            fields,
            deleted: before.op == Some(Op::Delete) && (cursor.meta.has_base || zeroed.is_some()),
            shows_zeroed_storage: zeroed.is_some_and(|zeroed| zeroed.block == block),
            was_always_zeroed: zeroed.is_some_and(|zeroed| zeroed.always),
            raises_doubts: may_have_doubts && !cursor.doubts_raised(address, block)?.is_empty(),
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let flags =
            [self.deleted, self.shows_zeroed_storage, self.was_always_zeroed, self.raises_doubts];
        let flags = flags.into_iter().rev().fold(0, |bits, flag| bits << 1 | u8::from(flag));
        out.push(flags << 2 | encode_op(self.op));
        out.put_maybe_index(self.transaction);
        self.fields.iter().for_each(|field| ValueChange::encode(field.as_ref(), out));
    }

    pub fn decode(bytes: &mut Decoder<'_>) -> Result<Self> {
        let (head, transaction) = (bytes.u8()?, bytes.maybe_index()?);
        let [deleted, shows_zeroed_storage, was_always_zeroed, raises_doubts] =
            std::array::from_fn(|place| head >> (2 + place) & 1 != 0);
        let mut field = || ValueChange::decode(bytes);
        let (op, fields) = (decode_op(head), [field()?, field()?, field()?]);
        Ok(Self {
            op,
            transaction,
            fields,
            deleted,
            shows_zeroed_storage,
            was_always_zeroed,
            raises_doubts,
        })
    }
}

/// What a block did to one slot.
pub(super) struct SlotUpdate {
    pub transaction: Option<u32>,
    pub value: ValueChange,
}

impl SlotUpdate {
    pub fn of(cursor: &mut Cursor<'_>, transition: &SlotTransition) -> Result<Self> {
        let SlotTransition { block, address, event, learned, .. } = *transition;
        let gap = if event.gaps.is_empty() {
            None
        } else {
            cursor.next_gap((address, event.slot).into(), Field::Storage, block.into())?
        };
        let [_, after] = transition.values(cursor)?;
        let value = ValueChange::across(gap, learned, after.value.unwrap_or_default());
        Ok(Self { transaction: event.transaction, value })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_maybe_index(self.transaction);
        ValueChange::encode(Some(&self.value), out);
    }

    pub fn decode(bytes: &mut Decoder<'_>) -> Result<Self> {
        let transaction = bytes.maybe_index()?;
        let value = ValueChange::decode(bytes)?.ok_or_else(crate::schema::encoding::malformed)?;
        Ok(Self { transaction, value })
    }
}
