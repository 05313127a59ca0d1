//! Reads the diff tables of cryo and Xatu.
//!
//! Both are derived from a node's `stateDiff` traces, and have a separate table for each field:
//! `balance_diffs`, `nonce_diffs`, `storage_diffs` and, from cryo only, `code_diffs`. A row is one
//! transaction's change of one value:
//!
//! ```text
//! block_number  transaction_index  address  (slot)  from_value  to_value
//! 7             2                  0xaa..           10          4
//! ```
//!
//! Like the traces behind them, the tables cannot show block rewards, withdrawals, system calls or
//! the DAO fork. They also leave three things to be inferred:
//!
//! - Which field a table holds. The tables share their column names, so this follows from the
//!   columns' types, from the file's name, or as a last resort from the first row.
//! - When an account is created or destroyed. Rows that suggest it get a mark, and where the mark
//!   is ambiguous, `dump::dialect` decides during the fold.
//! - Whether the tracer omitted an EIP-7702 delegation. That takes all of a transaction's rows,
//!   which are in different files, so `dump::hidden` collects them and decides after the reading.

use std::ops::RangeInclusive;

use super::{Column, Columns, Record};
use crate::dump::cell::Cell;
use crate::dump::coverage::{RangeEvidence, widen};
use crate::dump::dialect::GETH_DIFFS;
use crate::dump::name::chain_of;
use crate::dump::omissions::TxFact;
use crate::dump::sampling::Sample;
use crate::dump::senders::CodeSeen;
use crate::dump::sink::Sink;
use crate::dump::{Format, ReadResult};
use crate::schema::encoding::{self, Word};
use crate::types::is_contract;
use crate::write::row::{BlockStep, LAST_STEP, Provenance, RowContext, RowKind};
use crate::{Field, Fields};

/// The step of a row that has no transaction index. It sorts after every transaction.
const NO_STEP: u32 = LAST_STEP - 1;
/// Separates nonces from balances when nothing else does. No real nonce is this high, and hardly
/// any balance that changes is lower.
const NONCE_CEILING: u64 = 1 << 32;
/// A file with fewer rows is not rejected for how many of them end in zero. A lower number would
/// catch smaller files of cryo's `geth_*` datasets, but could reject a small, real table by chance.
const MIN_ROWS_TO_JUDGE: u64 = 50;

/// The columns that can hold the value after, in the order of preference.
const TO_FORMS: [Column; 3] = [Column::ToBinary, Column::ToString, Column::To];

/// The type of the `to_value` column in a Parquet schema, which is evidence of the table's field.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::dump) enum ValueType {
    /// Text or floats, or a file without a schema.
    #[default]
    Unknown,
    /// An integer of 32 or 64 bits, which means nonces.
    Integer,
    /// Bytes of a fixed length, as ClickHouse writes a 256-bit balance.
    Wide,
    /// A decimal, which may be a nonce or a balance.
    Decimal,
    /// Bytes of any length, which are code from cryo and balances from Xatu.
    Bytes,
}

#[derive(Clone, Copy, PartialEq)]
enum ByteOrder {
    Big,
    Little,
}

/// The reader of one diff table, or of one thread's share of it.
pub(in crate::dump) struct Diffs {
    /// The field that the table holds. If neither the schema nor the name shows it, it is `None`
    /// until it has been guessed from the first row.
    pub field: Option<Field>,
    /// The column to read the value before from. Of cryo's forms, the binary one is preferred.
    from: Column,
    /// The same for the value after.
    to: Column,
    is_xatu: bool,
    /// Whether a balance of 32 bytes may be in either byte order, which its value must then show.
    checks_order: bool,
    /// The byte order that the balances have shown so far.
    order: Option<ByteOrder>,
    /// Whether the file's name does not say that it holds nonces. Rows that are read as nonces are
    /// then checked, in case they are really balances.
    guesses_nonces: bool,
    /// The range of blocks in the file's name.
    stated: Option<RangeInclusive<u32>>,
    /// The range from the lowest to the highest block of the rows so far.
    seen: Option<RangeInclusive<u32>>,
    /// The same for the balance rows of blocks that the index does not have yet.
    balance_blocks: Option<RangeInclusive<u32>>,
    /// The blocks that have rows, to detect that cryo was told to skip blocks.
    sample: Option<Sample>,
    /// The number of rows in blocks that the index does not have yet.
    rows: u64,
    /// How many of those end in a zero balance, or go from no code to no code.
    rows_to_zero: u64,
}

impl Diffs {
    /// Whether these are the columns of a diff table, which has some form of `to_value`.
    pub fn fits(columns: Columns) -> bool {
        TO_FORMS.into_iter().chain([Column::Lossy]).any(|column| columns.has(column))
    }

    /// Chooses the columns to read, and works out the tool and the field as far as the schema and
    /// the file's name allow.
    pub fn new(columns: Columns, value_type: ValueType, sink: &Sink<'_, '_>) -> ReadResult<Self> {
        let first_of = |forms: [Column; 3]| forms.into_iter().find(|column| columns.has(*column));
        let from = first_of([Column::FromBinary, Column::FromString, Column::From]);
        let (Some(from), Some(to)) = (from, first_of(TO_FORMS)) else {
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
            // Outside storage, only balances have columns with a suffix such as `_string`.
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
            balance_blocks: None,
            // Every transaction changes a balance and a nonce, so these two tables show every block
            // that has transactions. The other tables would add nothing.
            sample: sink
                .sample(false)
                .filter(|_| matches!(field, Some(Field::Balance | Field::Nonce))),
            rows: 0,
            rows_to_zero: 0,
        })
    }

    /// Whether `row` reads this column.
    pub fn uses(&self, column: Column) -> bool {
        use Column::*;
        matches!(column, Block | BlockNumber | Step | TransactionIndex | Address | Slot)
            || [ChainId, Network, self.from, self.to].contains(&column)
    }

    /// Guesses the field from the values of the first row. Bytes are code, except from Xatu, which
    /// has no table of code. Small numbers are nonces, and anything else is a balance.
    #[cold]
    fn guess_field(&self, from: Cell<'_>, to: Cell<'_>) -> Field {
        if from.is_bytes() || to.is_bytes() {
            return if self.is_xatu { Field::Balance } else { Field::Code };
        }
        let is_small = |cell: Cell<'_>| cell.number("").is_ok_and(|number| number < NONCE_CEILING);
        if is_small(from) && is_small(to) { Field::Nonce } else { Field::Balance }
    }

    /// Reads one row. If the index already has its block, it only counts towards the file's range.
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
        if to.is_null() && TO_FORMS.iter().any(|form| !record[*form].is_null()) {
            // In JSON, the first row chooses the columns. Null code would be read as no code.
            return Err("its values have other keys than those of the first row; put each table in a file of its own".into());
        }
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
                self.balance_blocks = widen(self.balance_blocks.take(), block);
                match from == to {
                    // A row from zero to zero is all that cryo shows of a new contract without
                    // code.
                    true if to.is_zero() => self.part(&at, TxFact::Created, sink),
                    true => Ok(()),
                    false => self.part(&at, TxFact::BalanceMove, sink),
                }
            }
            Field::Nonce => self.nonce_row(&at, from.number("nonce")?, to.number("nonce")?, sink),
            Field::Code => self.code_row(&at, from, to, sink),
        }
    }

    /// Records this row's evidence for the search for omitted delegations in `dump::hidden`.
    ///
    /// Nothing is recorded where that search is pointless: for Xatu, which has no code, for a row
    /// without a transaction index, and for blocks before the chain allowed delegations.
    #[inline]
    fn part(&self, at: &RowContext, part: TxFact, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        let BlockStep { block, step } = at.moment;
        if self.is_xatu || step == NO_STEP || u64::from(block) < sink.chain.delegations_from {
            return Ok(());
        }
        Ok(sink.tx_facts.add(at, part)?)
    }

    /// Parses a balance, and detects its byte order if it is given as 32 bytes.
    ///
    /// cryo writes big-endian bytes, but ClickHouse, and therefore Xatu, writes little-endian ones.
    /// A real balance fits in 128 bits, so the half that is zero shows the order. A value with
    /// neither half zero, or in another order than the earlier ones, is an error.
    #[inline]
    fn balance(&mut self, cell: Cell<'_>) -> ReadResult<Word> {
        let is_whole_word = match (self.to, cell) {
            // cryo's binary column is always big-endian. As text, it may be hex without `0x`.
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
            return Err(format!("the byte order of the balances cannot be determined: {word} does not fit in 128 bits, or does so only in the opposite order to earlier rows; write the balances as decimal text").into());
        }
        self.order = shown;
        if shown == Some(ByteOrder::Little) {
            word.reverse();
        }
        Ok(word)
    }

    /// Writes a nonce row, and the mark that it implies.
    ///
    /// A nonce falls only when its account is destroyed. A row from 0 to 0 is written only for an
    /// account that was created or destroyed, and does not say which.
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
            self.part(at, TxFact::NonceRise(to - from), sink)?;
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

    /// Writes a code row, and the marks that it implies.
    ///
    /// A contract's code disappears only when the account is destroyed, and appears only when it is
    /// deployed. An EIP-7702 delegation that comes or goes implies neither.
    fn code_row(
        &mut self,
        at: &RowContext,
        from: Cell<'_>,
        to: Cell<'_>,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<()> {
        // CSV writes empty code as an empty field, which is read as null.
        let (from, to) = (
            from.optional(Cell::code)?.unwrap_or_default(),
            to.optional(Cell::code)?.unwrap_or_default(),
        );
        self.part(at, TxFact::Code(CodeSeen::of_change(&from, &to)), sink)?;
        let rows = &mut sink.stage.rows;
        if is_contract(&from) && to.is_empty() {
            rows.mark(at, RowKind::Destroyed)?;
        } else if from.is_empty() && is_contract(&to) {
            rows.mark(at, RowKind::DialectMark)?;
            // `Deployed` clears the account's slots. Without a transaction index, it could sort
            // after the constructor's writes and clear those too.
            if at.moment.step != NO_STEP {
                rows.mark(at, RowKind::Deployed)?;
            }
        }
        self.rows_to_zero += u64::from(from.is_empty() && to.is_empty());
        Ok(rows.code(at, Some(&from), &to)?)
    }

    /// Reports the blocks and the field that the file covers, and rejects a file that looks like
    /// one of cryo's `geth_*` datasets under another name.
    pub fn finish(self, sink: &mut Sink<'_, '_>) -> ReadResult<()> {
        let is_unnamed = !self.is_xatu && sink.name.cryo.is_none();
        // Those datasets write an unchanged value as zero, so most of their rows end in zero. In a
        // real table at most half do, since each emptied balance comes with rows for the recipient
        // and for the fee.
        if is_unnamed && self.rows >= MIN_ROWS_TO_JUDGE && self.rows_to_zero > self.rows / 2 {
            return Err(format!("most of its rows end in zero, so it looks like a renamed `geth_*` dataset: {GETH_DIFFS}").into());
        }
        sink.findings.has_unnamed_cryo |= is_unnamed;
        sink.findings.traced.extend(self.balance_blocks);
        sink.findings.samples.extend(self.sample);
        self.stated.iter().chain(&self.seen).for_each(|blocks| sink.findings.add_traces(blocks));
        let extent =
            if self.stated.is_some() { RangeEvidence::Stated } else { RangeEvidence::Rows };
        match self.field {
            Some(field) => {
                sink.cover(Fields::from_iter([field]), self.stated.or(self.seen), extent)
            }
            None => sink
                .warn("it has no rows, and neither its name nor its columns show which dataset it is, so it was skipped"),
        }
        Ok(())
    }
}
