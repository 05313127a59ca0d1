//! The rows that every source is turned into, and their form in the sorter.
//!
//! Within an address they sort as the fold needs them: first the marks that bear on all its
//! storage, then each slot's values, then its own fields; each by block and step.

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

/// A block, and a step within it: a transaction's index, or any other rising number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BlockStep {
    pub block: u32,
    pub step: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowContext {
    pub address: Address,
    pub moment: BlockStep,
    pub source: RowOrigin,
}

impl RowContext {
    /// The index in its block of the transaction that made the row, where the input tells.
    #[inline]
    pub fn transaction(&self) -> Option<u32> {
        self.source.transaction.filter(|_| !self.source.is_base_state())
    }
}

/// What a row says. A value row has a value after, and perhaps one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum RowKind {
    #[default]
    Balance,
    Nonce,
    Code,
    /// The history entry is given, as the value after.
    Op,
    /// It means nothing by itself, and is passed to the source's dialect.
    DialectMark,
    Slot,
    /// The account was absent before this step.
    Created,
    /// A contract was deployed, so any slot still held missed its wipe.
    Deployed,
    /// The account came or went, and its source's dialect tells which. Either way no slot stays.
    CreatedOrDestroyed,
    /// The account is destroyed. Values after at the same step outlive that.
    Destroyed,
    /// After this step, slots never shown are zero.
    StorageZeroed,
    /// The nonce rose, and not for a transaction that the account sent.
    UnexplainedNonce,
    /// From this block on, the account is paid what no row shows.
    UntracedBalance,
    /// A constructor, which nobody ran, gives the account its nonce, code and storage.
    ConstructorNotRun,
    /// A doubt of another index begins here, or ends here.
    DoubtBegins,
    DoubtEnds,
}

impl RowKind {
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

    /// Whether the mark shows every slot that no row has shown to be zero.
    pub fn blanks_slots(self) -> bool {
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RowClass {
    Mark,
    Slot,
    Account,
}

pub(crate) fn code_word(code: &[u8]) -> Word {
    if code.is_empty() { Word::ZERO } else { keccak256(code) }
}

#[cfg(feature = "dump")]
pub(crate) fn op_word(op: Op) -> Word {
    encoding::word_of_u64(op.letter().into())
}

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

    /// A balance, a nonce or an op.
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

    /// A doubt as another index recorded it.
    #[cfg(feature = "dump")]
    pub fn restate(&mut self, doubt: &crate::Doubt, source: RowOrigin) -> Result<()> {
        let (field, cause) = (doubt.field as u32, doubt.cause as u32);
        let mut mark = |kind, block: u64, step, value| {
            // Only the block that raises it can be that of a base state.
            let source = if block == doubt.block { source } else { source.after_base_state() };
            let at = RowContext {
                address: doubt.address,
                moment: BlockStep { block: block as u32, step },
                source,
            };
            self.value(&at, kind, None, &encoding::word_of_u64(value))
        };
        // Within a block, earlier doubts end, then its own begin, and then those may end.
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

#[derive(Clone, Default)]
pub(crate) struct Row {
    pub at: RowContext,
    pub kind: RowKind,
    pub slot: B256,
    pub from: Option<Word>,
    pub to: Word,
    /// Of a code row: whether the code before, and the code after, is a contract's.
    pub are_contracts: [bool; 2],
}

impl Row {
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

    #[inline]
    fn is_about_the_same(&self, other: &Self) -> bool {
        self.at.moment == other.at.moment
            && self.kind == other.kind
            && self.at.address == other.at.address
            && (self.kind != RowKind::Slot || self.slot == other.slot)
    }
}

/// Which rows count.
#[derive(Clone)]
pub(crate) struct RowFilter {
    /// Blocks before this one are in the index already, or belong to the base state.
    pub first_block: u64,
    pub last_block: u32,
    pub takes_base_state: bool,
    pub tracked: Fields,
    /// A list that came too late for the [`RowWriter`], since one of the files gave it.
    pub only: Option<AddressFilter>,
}

/// Names a source: the file, and the row in it.
pub(crate) type Describe<'a> = &'a (dyn Fn(RowOrigin) -> String + Sync);

/// The sorted rows that count, each once.
pub(crate) struct SortedRows<'a> {
    merge: Merge<'a>,
    filter: RowFilter,
    pub describe: Describe<'a>,
    /// The current row and the one after it, by turns.
    pair: [Row; 2],
    filled: [bool; 2],
    current: usize,
    pub consumed: u64,
}

impl<'a> SortedRows<'a> {
    pub fn new(merge: Merge<'a>, filter: RowFilter, describe: Describe<'a>) -> Result<Self> {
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
