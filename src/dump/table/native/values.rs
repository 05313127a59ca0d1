//! The values and marks of a native line.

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

/// Whether the line tells of a new contract that neither had nor has a balance.
fn deploys_without_ether(record: &Record<'_>) -> bool {
    use Column::*;
    let is_zero = |column| record[column].amount("").is_ok_and(|word| word == Word::ZERO);
    [BeforeBalance, Balance, BeforeNonce].into_iter().all(is_zero)
        && !is_zero(Nonce)
        && record[BeforeCode].code().is_ok_and(|code| code.is_empty())
        && record[Code].code().is_ok_and(|code| is_contract(&code))
}

impl Native {
    /// A write may show that the older blocks hide the account's code, as a tracer's would.
    pub(super) fn for_slots(&self, at: RowContext) -> RowContext {
        if self.is_spliced {
            RowContext { source: at.source.with_provenance(Provenance::Traced), ..at }
        } else {
            at
        }
    }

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
        // From cryo's rows that zero is a guess, which the older blocks may know better.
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
                // The first mark comes before the constructor's writes, which lack values before.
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
        // An export says outright what was wiped; elsewhere a `D` implies it.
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
        // What was a creation or an update for all that the export knew may be neither.
        let op = op.filter(|_| !self.is_spliced);
        Ok(op.map_or(Ok(()), |op| rows.value(at, RowKind::Op, None, &op_word(op)))?)
    }
}
