//! cryo's and Xatu's diff tables: a row for each transaction and field.

use std::ops::RangeInclusive;

use super::{Column, Columns, Record};
use crate::dump::cell::Cell;
use crate::dump::coverage::{Extent, widen};
use crate::dump::dialect::GETH_DIFFS;
use crate::dump::hidden::Part;
use crate::dump::name::chain_of;
use crate::dump::sampling::Sample;
use crate::dump::senders::CodeSeen;
use crate::dump::sink::Sink;
use crate::dump::{Format, ReadResult};
use crate::schema::encoding::{self, Word};
use crate::types::is_contract;
use crate::write::row::{BlockStep, LAST_STEP, Provenance, RowContext, RowKind};
use crate::{Field, Fields};

/// The step of a row without a transaction index.
const NO_STEP: u32 = LAST_STEP - 1;
/// No nonce is this high, and hardly any balance that changes is lower.
const NONCE_CEILING: u64 = 1 << 32;

/// What Parquet's schema says of `from_value`.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::dump) enum ValueType {
    #[default]
    Unknown,
    Integer,
    /// 32 fixed bytes.
    Wide,
    Decimal,
    Bytes,
}

#[derive(Clone, Copy, PartialEq)]
enum ByteOrder {
    Big,
    Little,
}

pub(in crate::dump) struct Diffs {
    /// `None` until the first row tells.
    pub field: Option<Field>,
    from: Column,
    to: Column,
    is_xatu: bool,
    /// The balances are bytes, in an order that only their values can tell.
    checks_order: bool,
    order: Option<ByteOrder>,
    /// Only the values say that these are nonces.
    guesses_nonces: bool,
    stated: Option<RangeInclusive<u32>>,
    seen: Option<RangeInclusive<u32>>,
    /// The new blocks from the first balance row to the last.
    paid: Option<RangeInclusive<u32>>,
    sample: Option<Sample>,
    rows: u64,
    rows_to_zero: u64,
}

impl Diffs {
    pub fn fits(columns: Columns) -> bool {
        [Column::To, Column::ToBinary, Column::ToString, Column::Lossy]
            .into_iter()
            .any(|column| columns.has(column))
    }

    pub fn new(columns: Columns, value_type: ValueType, sink: &Sink<'_, '_>) -> ReadResult<Self> {
        let first_of = |forms: [Column; 3]| forms.into_iter().find(|column| columns.has(*column));
        let from = first_of([Column::FromBinary, Column::FromString, Column::From]);
        let (Some(from), Some(to)) =
            (from, first_of([Column::ToBinary, Column::ToString, Column::To]))
        else {
            return Err(match columns.has(Column::Lossy) {
                true => "its balances exist only as floats or wrapped integers; export the `_binary` or `_string` columns".into(),
                false => "it has no `from_value` column".into(),
            });
        };
        if !columns.has(Column::Address)
            || !columns.has(Column::BlockNumber) && !columns.has(Column::Block)
        {
            return Err("it lacks the `block_number` or the `address` column".into());
        }
        let is_xatu = columns.has(Column::Network)
            || columns.has(Column::InternalIndex)
            || sink.format == Some(Format::Xatu);
        sink.recognised(if is_xatu { Format::Xatu } else { Format::Cryo })?;
        let named = sink.name.field;
        let field = match value_type {
            _ if columns.has(Column::Slot) => Some(Field::Storage),
            _ if named == Some(Field::Storage) && sink.name.cryo.is_some() => {
                return Err("it lacks the `slot` column".into());
            }
            _ if to != Column::To || columns.has(Column::Lossy) => Some(Field::Balance),
            _ if named == Some(Field::Balance) => named,
            ValueType::Integer => Some(Field::Nonce),
            ValueType::Wide => Some(Field::Balance),
            ValueType::Bytes => Some(if is_xatu { Field::Balance } else { Field::Code }),
            ValueType::Unknown | ValueType::Decimal => {
                named.filter(|field| *field != Field::Storage)
            }
        };
        if let Some((named, found)) =
            named.zip(field).filter(|(named, found)| named != found && sink.name.cryo.is_some())
        {
            return Err(format!(
                "its name says {named} diffs, but its columns are those of {found} diffs"
            )
            .into());
        }
        let stated = sink
            .name
            .cryo
            .as_ref()
            .map(|(_, blocks)| blocks.clone())
            .or_else(|| sink.name.xatu_blocks().filter(|_| is_xatu));
        let checks_order = to == Column::To && value_type != ValueType::Decimal;
        let guesses_nonces = named != Some(Field::Nonce);
        Ok(Self {
            field,
            from,
            to,
            is_xatu,
            checks_order,
            order: None,
            guesses_nonces,
            stated,
            seen: None,
            paid: None,
            // Every transaction has rows for these two, so the others would add nothing.
            sample: sink
                .sample(false)
                .filter(|_| matches!(field, Some(Field::Balance | Field::Nonce))),
            rows: 0,
            rows_to_zero: 0,
        })
    }

    pub fn uses(&self, column: Column) -> bool {
        use Column::*;
        matches!(column, Block | BlockNumber | Step | TransactionIndex | Address | Slot)
            || [ChainId, Network, self.from, self.to].contains(&column)
    }

    #[cold]
    fn guess_field(&self, from: Cell<'_>, to: Cell<'_>) -> Field {
        if from.is_bytes() || to.is_bytes() {
            return if self.is_xatu { Field::Balance } else { Field::Code };
        }
        let is_small = |cell: Cell<'_>| cell.number("").is_ok_and(|number| number < NONCE_CEILING);
        if is_small(from) && is_small(to) { Field::Nonce } else { Field::Balance }
    }

    #[inline]
    pub fn row(&mut self, record: &Record<'_>, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        let block = record.block().block()?;
        if let Some(stated) = self.stated.as_ref().filter(|stated| !stated.contains(&block)) {
            return Err(format!(
                "block {block} is outside the range in the file's name, {} to {}",
                stated.start(),
                stated.end()
            )
            .into());
        }
        self.seen = widen(self.seen.take(), block);
        self.sample.iter_mut().for_each(|sample| sample.add(block));
        if let Some(chain_id) =
            record[Column::Network].optional(|cell| cell.text("network"))?.and_then(chain_of)
        {
            sink.chain(chain_id);
        }
        let transaction = record[Column::TransactionIndex].optional(Cell::step)?;
        let step = match transaction {
            Some(index) => index,
            None => record[Column::Step].optional(Cell::step)?.unwrap_or(NO_STEP),
        };
        let (mut at, from, to) = (
            sink.at(record[Column::Address].address()?, block, step),
            record[self.from],
            record[self.to],
        );
        let field = match self.field {
            Some(field) => field,
            None => *self.field.insert(self.guess_field(from, to)),
        };
        if !sink.is_new(block) {
            return Ok(());
        }
        self.rows += 1;
        at.source = at.source.with_provenance(Provenance::Traced).in_transaction(transaction);
        let rows = &mut sink.stage.rows;
        match field {
            Field::Storage => Ok(rows.slot(
                &at,
                &record[Column::Slot].word("slot")?,
                Some(&from.word("slot's value")?),
                &to.word("slot's value")?,
            )?),
            Field::Balance => {
                let (from, to) = (self.balance(from)?, self.balance(to)?);
                self.rows_to_zero += u64::from(to.is_zero());
                rows.value(&at, RowKind::Balance, Some(&from), &to)?;
                self.paid = widen(self.paid.take(), block);
                match from == to {
                    true if to.is_zero() => self.part(&at, Part::Birth, sink),
                    true => Ok(()),
                    false => self.part(&at, Part::BalanceMove, sink),
                }
            }
            Field::Nonce => self.nonce_row(&at, from.number("nonce")?, to.number("nonce")?, sink),
            Field::Code => self.code_row(&at, from, to, sink),
        }
    }

    /// Keeps what may betray a hidden delegation, where there can be one and code is tracked.
    #[inline]
    fn part(&self, at: &RowContext, part: Part, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        let BlockStep { block, step } = at.moment;
        if self.is_xatu || step == NO_STEP || u64::from(block) < sink.chain.delegations_from {
            return Ok(());
        }
        Ok(sink.parts.add(at, part)?)
    }

    /// ClickHouse writes little-endian bytes. A real balance fits 128 bits, so its zeros tell.
    #[inline]
    fn balance(&mut self, cell: Cell<'_>) -> ReadResult<Word> {
        let is_whole_word = match (self.to, cell) {
            // A writer may spell bytes in hex without `0x`.
            (Column::ToBinary, _) => return cell.word("balance"),
            (_, Cell::Binary(bytes)) => bytes.len() == 32,
            (_, Cell::Text(text)) => cell.is_bytes() && text.len() >= 64 || text.len() == 64,
            _ => false,
        };
        if !is_whole_word || !self.checks_order {
            return cell.amount("balance");
        }
        let mut word = cell.word("balance")?;
        let shown = match (word[..16] == [0; 16], word[16..] == [0; 16]) {
            (true, true) => return Ok(word),
            (true, false) => Some(ByteOrder::Big),
            (false, true) => Some(ByteOrder::Little),
            (false, false) => None,
        };
        if shown.is_none() || self.order.is_some_and(|order| Some(order) != shown) {
            return Err(format!("the byte order of the balances cannot be told: {word} does not fit 128 bits as the others do; write them as decimal text").into());
        }
        self.order = shown;
        if shown == Some(ByteOrder::Little) {
            word.reverse();
        }
        Ok(word)
    }

    #[inline]
    fn nonce_row(
        &mut self,
        at: &RowContext,
        from: u64,
        to: u64,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<()> {
        if self.guesses_nonces && from.abs_diff(to) >= NONCE_CEILING {
            return Err("these look like balances in a table of nonces; put `balance` or `nonce` in the file's name".into());
        }
        if to > from {
            self.part(at, Part::NonceRise(to - from), sink)?;
        }
        let rows = &mut sink.stage.rows;
        if to < from {
            rows.mark(at, RowKind::Destroyed)?;
        } else if to == 0 {
            rows.mark(at, RowKind::CreatedOrDestroyed)?;
        }
        Ok(rows.value(
            at,
            RowKind::Nonce,
            Some(&encoding::word_of_u64(from)),
            &encoding::word_of_u64(to),
        )?)
    }

    fn code_row(
        &mut self,
        at: &RowContext,
        from: Cell<'_>,
        to: Cell<'_>,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<()> {
        // Empty bytes come back from CSV as nothing at all.
        let (from, to) = (
            from.optional(Cell::code)?.unwrap_or_default(),
            to.optional(Cell::code)?.unwrap_or_default(),
        );
        self.part(at, Part::Code(CodeSeen::of_change(&from, &to)), sink)?;
        let rows = &mut sink.stage.rows;
        if is_contract(&from) && to.is_empty() {
            rows.mark(at, RowKind::Destroyed)?;
        } else if from.is_empty() && is_contract(&to) {
            rows.mark(at, RowKind::DialectMark)?;
            // Without its step, the mark could fall after the constructor's writes.
            if at.moment.step != NO_STEP {
                rows.mark(at, RowKind::Deployed)?;
            }
        }
        self.rows_to_zero += u64::from(from.is_empty() && to.is_empty());
        Ok(rows.code(at, Some(&from), &to)?)
    }

    pub fn finish(self, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        let is_unnamed = !self.is_xatu && sink.name.cryo.is_none();
        // In real diffs, each emptied balance has a recipient and a fee beside it.
        if is_unnamed && self.rows >= 50 && self.rows_to_zero > self.rows / 2 {
            return Err(format!("most of its rows end in zero: {GETH_DIFFS}").into());
        }
        sink.findings.has_unnamed_cryo |= is_unnamed;
        sink.findings.traced.extend(self.paid);
        sink.findings.samples.extend(self.sample);
        self.stated.iter().chain(&self.seen).for_each(|blocks| sink.findings.add_traces(blocks));
        let extent = if self.stated.is_some() { Extent::Stated } else { Extent::Rows };
        match self.field {
            Some(field) => {
                sink.cover(Fields::from_iter([field]), self.stated.or(self.seen), extent)
            }
            None => sink
                .warn("it has no rows, and nothing says which dataset it is; it was passed over"),
        }
        Ok(())
    }
}
