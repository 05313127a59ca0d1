//! Rows: the common form into which every source is turned.
//!
//! `RowWriter` encodes rows into a sorter, and `SortedRows` reads them back for the fold, filtered
//! and without duplicates. A row's sort key is:
//!
//! ```text
//! address ‖ class ‖ slot (in slot rows only) ‖ block ‖ step ‖ kind
//! ```
//!
//! So the rows of an address come in the order in which the fold needs them: first the marks, which
//! can affect all its slots; then each slot's values; and then the account's own fields. Each of
//! these groups is ordered by block and step.
//!
//! Checkpoints keep encoded rows on disk. If the encoding or the order of `RowKind` changes, raise
//! `REVISION` in `bulk/stage/checkpoint.rs`.

use alloy_primitives::{Address, B256, keccak256};

use super::code::CodeWriter;
pub(crate) use super::row_origin::{Provenance, RowOrigin};
use crate::schema::address_filter::{AddressFilter, keeps};
use crate::schema::encoding::{self, Decoder, Encoder, Word};
use crate::sort::{Merge, SortWriter};
use crate::types::is_contract;
use crate::{Error, Field, Fields, Op, Result};

/// The step of values that are given for the end of a block.
#[cfg(feature = "dump")]
pub(crate) const LAST_STEP: u32 = u32::MAX;

/// A moment: a block, and a step within it. The step is a transaction's index, or any other number
/// that rises through the block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BlockStep {
    pub block: u32,
    pub step: u32,
}

/// What every row has: the address that it is about, when it happened, and where it came from.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowContext {
    pub address: Address,
    pub moment: BlockStep,
    pub source: RowOrigin,
}

impl RowContext {
    /// The index in its block of the transaction that made the row, if the input gives it.
    #[inline]
    pub fn transaction(&self) -> Option<u32> {
        self.source.transaction.filter(|_| !self.source.is_base_state())
    }
}

/// What a row says. A value row has a value after, and perhaps one before. The kinds from `Created`
/// on are marks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum RowKind {
    #[default]
    Balance,
    Nonce,
    Code,
    /// The input states the block's op itself. The value after holds the op's letter.
    Op,
    /// A signal that means nothing to the fold, which passes it to the source's dialect. Unlike the
    /// marks below, it sorts with the account's fields.
    DialectMark,
    Slot,
    /// The account was absent before this step.
    Created,
    /// A contract was deployed, so its storage was empty. If the index still holds a slot, the
    /// input left out the destruction that wiped it.
    Deployed,
    /// The account was either created or destroyed, and the source's dialect guesses which. In both
    /// cases no slot keeps its old value.
    CreatedOrDestroyed,
    /// The account was destroyed. Values that other rows set at the same step survive that.
    Destroyed,
    /// After this step, every slot that no row has shown is zero.
    StorageZeroed,
    /// The nonce rose, but not because the account sent a transaction. It may have set or cleared
    /// an EIP-7702 delegation.
    UnexplainedNonce,
    /// From this block on, the account receives payments that no row shows, as a fee vault does.
    UntracedBalance,
    /// A genesis gives the account a constructor, which was not run. So its nonce, code and storage
    /// are unknown.
    ConstructorNotRun,
    /// A doubt that an export lists is raised here. `RowWriter::restate` packs it into the value.
    DoubtBegins,
    /// A doubt that an export lists is settled here.
    DoubtEnds,
}

impl RowKind {
    /// Every kind in the order of declaration, so that a kind's number indexes it.
    const ALL: [Self; 16] = [
        Self::Balance,
        Self::Nonce,
        Self::Code,
        Self::Op,
        Self::DialectMark,
        Self::Slot,
        Self::Created,
        Self::Deployed,
        Self::CreatedOrDestroyed,
        Self::Destroyed,
        Self::StorageZeroed,
        Self::UnexplainedNonce,
        Self::UntracedBalance,
        Self::ConstructorNotRun,
        Self::DoubtBegins,
        Self::DoubtEnds,
    ];

    /// Whether this mark establishes that all slots that no row has shown are zero.
    pub fn zeroes_unseen_slots(self) -> bool {
        matches!(self, Self::Created | Self::Destroyed | Self::StorageZeroed)
    }

    #[inline]
    pub fn class(self) -> RowClass {
        match self {
            Self::Balance | Self::Nonce | Self::Code | Self::Op | Self::DialectMark => {
                RowClass::Account
            }
            Self::Slot => RowClass::Slot,
            _ => RowClass::Mark,
        }
    }

    #[inline]
    pub fn field(self) -> Option<Field> {
        match self {
            Self::Balance => Some(Field::Balance),
            Self::Nonce => Some(Field::Nonce),
            Self::Code => Some(Field::Code),
            Self::Slot => Some(Field::Storage),
            _ => None,
        }
    }
}

/// The three groups of an address's rows, in their sort order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RowClass {
    Mark,
    Slot,
    Account,
}

/// The word that stands for `code` in rows and records: its hash, or zero for no code.
pub(crate) fn code_word(code: &[u8]) -> Word {
    if code.is_empty() { Word::ZERO } else { keccak256(code) }
}

/// The value of a `RowKind::Op` row.
#[cfg(feature = "dump")]
pub(crate) fn op_word(op: Op) -> Word {
    encoding::word_of_u64(op.letter().into())
}

/// Encodes rows into a sorter, and sends their code to a second one. It drops the rows of addresses
/// that the index does not keep.
pub(crate) struct RowWriter<'s> {
    rows: SortWriter<'s>,
    codes: CodeWriter<'s>,
    only: Option<AddressFilter>,
}

impl<'s> RowWriter<'s> {
    pub fn new(rows: SortWriter<'s>, codes: SortWriter<'s>, only: Option<AddressFilter>) -> Self {
        Self { rows, codes: CodeWriter::new(codes), only }
    }

    pub fn flush(&mut self) -> Result<()> {
        self.rows.flush()?;
        self.codes.flush()
    }

    /// `slot` is empty except in a slot row, and `are_contracts` except in a code row.
    #[inline]
    fn push(
        &mut self,
        at: &RowContext,
        kind: RowKind,
        slot: &[u8],
        from: Option<&Word>,
        to: &Word,
        are_contracts: &[u8],
    ) -> Result<()> {
        if !keeps(&self.only, &at.address) {
            return Ok(());
        }
        let key = |out: &mut Vec<u8>| {
            out.extend_from_slice(&at.address.0.0);
            out.push(kind.class() as u8);
            out.extend_from_slice(slot);
            out.put_u64(u64::from(at.moment.block) << 32 | u64::from(at.moment.step));
            out.push(kind as u8);
        };
        self.rows.push(key, |out| {
            at.source.encode(at.moment.step, out);
            out.put_maybe_word(from);
            out.put_word(to);
            out.extend_from_slice(are_contracts);
        })
    }

    /// Writes a balance, a nonce or an op.
    #[inline]
    pub fn value(
        &mut self,
        at: &RowContext,
        kind: RowKind,
        from: Option<&Word>,
        to: &Word,
    ) -> Result<()> {
        self.push(at, kind, &[], from, to, &[])
    }

    #[inline]
    pub fn slot(
        &mut self,
        at: &RowContext,
        slot: &B256,
        from: Option<&Word>,
        to: &Word,
    ) -> Result<()> {
        self.push(at, RowKind::Slot, &slot.0, from, to, &[])
    }

    pub fn code(&mut self, at: &RowContext, from: Option<&[u8]>, to: &[u8]) -> Result<()> {
        if !keeps(&self.only, &at.address) {
            return Ok(());
        }
        let to_word = code_word(to);
        let from_word = from.map(|from| if from == to { to_word } else { code_word(from) });
        self.codes.add(to_word, to)?;
        from_word.zip(from).map_or(Ok(()), |(hash, code)| self.codes.add(hash, code))?;
        let are_contracts = [from.unwrap_or_default(), to].map(|code| is_contract(code).into());
        self.push(at, RowKind::Code, &[], from_word.as_ref(), &to_word, &are_contracts)
    }

    pub fn mark(&mut self, at: &RowContext, kind: RowKind) -> Result<()> {
        self.value(at, kind, None, &Word::ZERO)
    }

    /// Writes the marks that reproduce a doubt which an export lists: one where it was raised, and
    /// one where it was settled, if it was.
    #[cfg(feature = "dump")]
    pub fn restate(&mut self, doubt: &crate::Doubt, source: RowOrigin) -> Result<()> {
        let (field, cause) = (doubt.field as u32, doubt.cause as u32);
        let mut mark = |kind, block: u64, step, value| {
            // Only the mark in the block that raised the doubt can be part of a base state.
            let source = if block == doubt.block { source } else { source.after_base_state() };
            let at = RowContext {
                address: doubt.address,
                moment: BlockStep { block: block as u32, step },
                source,
            };
            self.value(&at, kind, None, &encoding::word_of_u64(value))
        };
        // The steps are made up so that the marks of a block sort in the right order: older doubts
        // end (below `1 << 16`), then the block's own begin (from `1 << 16`), and then those may
        // end (from `2 << 16`). The low bits keep different doubts at different steps. The value
        // holds the first block in doubt, the cause and the field, for `Mark::restated`.
        let packed = cause << 8 | field;
        mark(
            RowKind::DoubtBegins,
            doubt.block,
            1 << 16 | packed,
            doubt.since << 16 | u64::from(packed),
        )?;
        let Some(until) = doubt.until else { return Ok(()) };
        let step = if until == doubt.block { 2 << 16 | field } else { field };
        mark(RowKind::DoubtEnds, until, step, field.into())
    }
}

/// A decoded row.
#[derive(Clone, Default)]
pub(crate) struct Row {
    pub at: RowContext,
    pub kind: RowKind,
    /// Only meaningful in a slot row.
    pub slot: B256,
    /// The value before, if the input gives it.
    pub from: Option<Word>,
    pub to: Word,
    /// In a code row, whether the code before and the code after are a contract's, as opposed to
    /// empty or an EIP-7702 delegation.
    pub are_contracts: [bool; 2],
}

impl Row {
    /// The op that a `RowKind::Op` row states.
    pub fn op(&self) -> Op {
        crate::schema::entry::op(&[self.to[31], 0, 0, 0, 0])
    }

    #[inline]
    fn decode(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let (mut key, mut value) = (Decoder(key), Decoder(value));
        self.at.address = key.address()?;
        if key.u8()? == RowClass::Slot as u8 {
            self.slot = key.hash()?;
        }
        self.at.moment = BlockStep { block: key.u32()?, step: key.u32()? };
        self.kind = *RowKind::ALL.get(key.u8()? as usize).ok_or_else(encoding::malformed)?;
        self.at.source = RowOrigin::decode(self.at.moment.step, &mut value)?;
        self.from = value.maybe_word()?;
        self.to = value.word()?;
        if self.kind == RowKind::Code {
            self.are_contracts = value.array()?.map(|flag| flag != 0);
        }
        Ok(())
    }

    /// Whether the two rows have the same sort key, so that one repeats or contradicts the other.
    #[inline]
    fn is_about_the_same(&self, other: &Self) -> bool {
        self.at.moment == other.at.moment
            && self.kind == other.kind
            && self.at.address == other.at.address
            && (self.kind != RowKind::Slot || self.slot == other.slot)
    }
}

/// Which of the sorted rows reach the fold. The input is sorted before the load is planned, so it
/// may have rows that are not wanted.
#[derive(Clone)]
pub(crate) struct RowFilter {
    /// Blocks before this one are in the index already, or belong to the base state.
    pub first_block: u64,
    pub last_block: u32,
    /// Whether the rows of a base state are wanted. The other block and field limits do not apply
    /// to them.
    pub takes_base_state: bool,
    pub tracked: Fields,
    /// The addresses to keep. This covers a list that came too late for the [`RowWriter`], because
    /// one of the input files gave it.
    pub only: Option<AddressFilter>,
}

/// Describes where a row came from, such as a file and a line, for an error message.
pub(crate) type DescribeOrigin<'a> = &'a (dyn Fn(RowOrigin) -> String + Sync);

/// Reads the sorted rows that pass a filter, and merges duplicates.
///
/// Overlapping files can give the same row twice. To notice that, the reader stays one row ahead.
pub(crate) struct SortedRows<'a> {
    merge: Merge<'a>,
    filter: RowFilter,
    pub describe: DescribeOrigin<'a>,
    /// The current row and the next. The two places swap roles at each advance, to avoid a copy.
    pair: [Row; 2],
    /// Whether each place of `pair` holds a row.
    filled: [bool; 2],
    /// The place of the current row in `pair`.
    current: usize,
    /// How many records were read from the sorter, including those that were dropped.
    pub consumed: u64,
}

impl<'a> SortedRows<'a> {
    pub fn new(merge: Merge<'a>, filter: RowFilter, describe: DescribeOrigin<'a>) -> Result<Self> {
        let mut rows = Self {
            merge,
            filter,
            describe,
            pair: Default::default(),
            filled: [false; 2],
            current: 0,
            consumed: 0,
        };
        rows.fill(1)?;
        rows.advance()?;
        Ok(rows)
    }

    #[inline]
    pub fn peek(&self) -> Option<&Row> {
        self.filled[self.current].then(|| &self.pair[self.current])
    }

    /// The current row, if it is one of this class and address.
    #[inline]
    pub fn peek_of(&self, class: RowClass, address: &Address) -> Option<&Row> {
        self.peek().filter(|row| row.kind.class() == class && row.at.address == *address)
    }

    /// Decodes the next row that passes the filter into `pair[place]`, if there is one.
    #[inline]
    fn fill(&mut self, place: usize) -> Result<()> {
        let (row, filter) = (&mut self.pair[place], &self.filter);
        self.filled[place] = false;
        while !self.filled[place]
            && let Some((key, value)) = self.merge.peek()
        {
            row.decode(key, value)?;
            self.merge.advance()?;
            self.consumed += 1;
            self.filled[place] = match row.at.source.is_base_state() {
                true => filter.takes_base_state,
                false => {
                    u64::from(row.at.moment.block) >= filter.first_block
                        && row.at.moment.block <= filter.last_block
                        && row.kind.field().is_none_or(|field| filter.tracked.contains(field))
                }
            } && keeps(&filter.only, &row.at.address);
        }
        Ok(())
    }

    /// Moves to the next row, and merges all its duplicates into it.
    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        let ahead = self.current;
        self.current ^= 1;
        loop {
            self.fill(ahead)?;
            if !self.filled[ahead] || !self.pair[0].is_about_the_same(&self.pair[1]) {
                return Ok(());
            }
            self.absorb_repeat(ahead)?;
        }
    }

    /// Merges the duplicate in `pair[ahead]` into the current row, or fails if their values differ.
    /// The result has a value before, and a transaction, if either row does.
    #[cold]
    fn absorb_repeat(&mut self, ahead: usize) -> Result<()> {
        let (row, repeat) = (&self.pair[self.current], &self.pair[ahead]);
        if row.to != repeat.to || row.from.zip(repeat.from).is_some_and(|(a, b)| a != b) {
            let what = match row.kind {
                RowKind::Slot => format!("slot {}", row.slot),
                kind => format!("the {}", kind.field().map_or("op", Field::name)),
            };
            let cause = format!(
                "contradicts {}: they give different values for {what} of {:#x} at the same point of block {}",
                (self.describe)(row.at.source),
                row.at.address,
                row.at.moment.block,
            );
            return Err(Error::input((self.describe)(repeat.at.source), cause));
        }
        let transaction = row.at.transaction().max(repeat.at.transaction());
        if row.from.is_none() {
            self.pair.swap(0, 1);
        }
        self.pair[self.current].at.source.transaction = transaction;
        Ok(())
    }
}
