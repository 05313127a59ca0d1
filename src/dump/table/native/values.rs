//! Turns an account's line in the native dump into rows.
//!
//! A line gives a row for each value that it has, and marks for `deleted` and `unlisted_slots`.
//! Most special cases here are for a spliced export, which the parent module defines: its index did
//! not know the older blocks, so some of what it states is only a guess.

use super::Native;
use crate::dump::ReadResult;
use crate::dump::cell::Cell;
use crate::dump::sink::Sink;
use crate::dump::table::{Column, Record};
use crate::export::terms::{ZERO_ALWAYS, ZERO_SINCE};
use crate::schema::encoding::Word;
use crate::types::is_contract;
use crate::write::row::{BlockStep, Provenance, RowContext, RowKind, op_word};
use crate::{Field, Op};

/// Whether the line shows a new contract whose balance is zero both before and after.
fn deploys_without_ether(record: &Record<'_>) -> bool {
    use Column::*;
    let is_zero = |column| record[column].amount("").is_ok_and(|word| word == Word::ZERO);
    [BeforeBalance, Balance, BeforeNonce].into_iter().all(is_zero)
        && !is_zero(Nonce)
        && record[BeforeCode].code().is_ok_and(|code| code.is_empty())
        && record[Code].code().is_ok_and(|code| is_contract(&code))
}

impl Native {
    /// Adapts a line's context for its slots.
    ///
    /// The slots of a spliced export count as traced. A write to an account that has no code in the
    /// older blocks then raises a doubt about that code, as a tracer's write would.
    pub(super) fn for_slots(&self, at: RowContext) -> RowContext {
        if self.is_spliced {
            RowContext { source: at.source.with_provenance(Provenance::Traced), ..at }
        } else {
            at
        }
    }

    /// Writes the rows of a line, except for the slots in a JSON `storage` object. `uncertain` is
    /// the text of the line's `uncertain` column, and the fields that it names are left out.
    pub(super) fn write_values(
        &self,
        record: &Record<'_>,
        at: &RowContext,
        op: Option<Op>,
        uncertain: &str,
        sink: &mut Sink<'_, '_>,
    ) -> ReadResult<()> {
        use Column::*;
        let rows = &mut sink.stage.rows;
        let is_given = |column: Column, field: Field| {
            !record[column].is_null() && !uncertain.contains(field.name())
        };
        // If the exporting index was built from cryo's rows, it only guessed that a new contract's
        // balance was zero, and the older blocks may show that the address had been funded. So the
        // zero is replaced by the mark that cryo's rows would give, and the fold guesses again.
        if self.is_spliced && deploys_without_ether(record) {
            rows.mark(at, RowKind::DialectMark)?;
        } else if is_given(Balance, Field::Balance) {
            let read = |cell: Cell<'_>| cell.amount("balance");
            rows.value(
                at,
                RowKind::Balance,
                record[BeforeBalance].optional(read)?.as_ref(),
                &read(record[Balance])?,
            )?;
        }
        if is_given(Nonce, Field::Nonce) {
            rows.value(
                at,
                RowKind::Nonce,
                record[BeforeNonce].optional(Cell::nonce)?.as_ref(),
                &record[Nonce].nonce()?,
            )?;
        }
        if is_given(Code, Field::Code) {
            let (before, code) = (record[BeforeCode].optional(Cell::code)?, record[Code].code()?);
            rows.code(at, before.as_deref(), &code)?;
            if self.is_spliced && before.is_some_and(|it| it.is_empty()) && is_contract(&code) {
                // The deployment is marked twice. The mark at step 0 comes before the constructor's
                // writes, whose values before are missing from the export.
                rows.mark(
                    &RowContext { moment: BlockStep { step: 0, ..at.moment }, ..*at },
                    RowKind::Deployed,
                )?;
                rows.mark(at, RowKind::Deployed)?;
            }
        }
        if is_given(Slot, Field::Storage) || is_given(Value, Field::Storage) {
            let read = |cell: Cell<'_>| cell.word("slot's value");
            rows.slot(
                &self.for_slots(*at),
                &record[Slot].word("slot")?,
                record[BeforeValue].optional(read)?.as_ref(),
                &read(record[Value])?,
            )?;
        }
        // An export uses `deleted` wherever storage was wiped. In any other file, the op `D`
        // implies that too.
        let is_implied = op == Some(crate::Op::Delete) && self.preamble.is_none();
        if record[Deleted].flag("`deleted` flag")? || is_implied {
            rows.mark(at, RowKind::Destroyed)?;
        }
        match record[UnlistedSlots].optional(|cell| cell.text("`unlisted_slots`"))? {
            None => {}
            Some(ZERO_SINCE) => rows.mark(at, RowKind::StorageZeroed)?,
            Some(ZERO_ALWAYS) => rows.mark(at, RowKind::Created)?,
            Some(_) => {
                return Err(format!(
                    "`unlisted_slots` is neither {ZERO_SINCE:?} nor {ZERO_ALWAYS:?}"
                )
                .into());
            }
        }
        // What the exporting index took for a creation or an update may be neither, given the older
        // blocks. So a spliced export's ops are dropped, and derived again from the values.
        let op = op.filter(|_| !self.is_spliced);
        Ok(op.map_or(Ok(()), |op| rows.value(at, RowKind::Op, None, &op_word(op)))?)
    }
}
