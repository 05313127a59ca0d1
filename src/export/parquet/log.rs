//! Writes the change log as the Parquet tables `account_changes` and `storage_changes`.
//!
//! Each change goes through the sort as a record of its op, its transaction, and the values after
//! and before it. Events without an op are left out. The sort key begins with the table, so one
//! sort serves both, and their files are written one after another.

use super::row_group::{ColumnKind, ROWS_PER_GROUP, RowGroup, RowGroupWriter, TableSchema};
use super::{ACCOUNT, Columns, Files, SLOT, SLOT_VALUE, SUBJECT, io};
use crate::export::sorted_log::{LogSorter, RecordChunk, SortKey};
use crate::kv::KeyRange;
use crate::schema::encoding::{self, Decoder, Encoder, Word};
use crate::sort::SortWriter;
use crate::{Account, Fields, Op, Result, SlotValue, Snapshot};

const OP: Columns = &[("op", ColumnKind::RepeatedText)];
const ACCOUNT_BEFORE: Columns = &[
    ("before_present", ColumnKind::Flag),
    ("before_balance", ColumnKind::UniqueText),
    ("before_nonce", ColumnKind::Number),
    ("before_code_hash", ColumnKind::RepeatedText),
    ("before_uncertain", ColumnKind::RepeatedText),
];
const SLOT_VALUE_BEFORE: Columns =
    &[("before_value", ColumnKind::UniqueText), ("before_uncertain", ColumnKind::Flag)];
const TRANSACTION: Columns = &[("transaction", ColumnKind::Number)];

/// The name and the columns of each table, indexed by [`SortKey::table`].
const TABLES: [(&str, &[Columns]); 2] = [
    ("account_changes", &[SUBJECT, OP, ACCOUNT, ACCOUNT_BEFORE, TRANSACTION]),
    ("storage_changes", &[SUBJECT, SLOT, OP, SLOT_VALUE, SLOT_VALUE_BEFORE, TRANSACTION]),
];
const ACCOUNT_CHANGES: u8 = 0;
const STORAGE_CHANGES: u8 = 1;

// Flags in the first byte of an encoded account. Its low four bits are the uncertain fields.
const EXISTS: u8 = 1 << 4;
const IS_ABSENT: u8 = 1 << 5;
/// The code hash is left out, because it equals that of `last`.
const SAME_CODE: u8 = 1 << 6;

/// Encodes an account for the sort. `last` is an account whose code hash it is likely to share, and
/// decoding must be given the same one.
#[inline]
fn encode_account(account: &Account, last: &Account, out: &mut Vec<u8>) {
    let exists = account.exists.map_or(0, |exists| if exists { EXISTS } else { IS_ABSENT });
    let has_same_code = account.code_hash == last.code_hash;
    out.push(account.uncertain.bits() | exists | if has_same_code { SAME_CODE } else { 0 });
    out.put_maybe_word(account.balance.map(Word::from).as_ref());
    out.put_maybe_word(account.nonce.map(encoding::word_of_u64).as_ref());
    if !has_same_code {
        out.put_maybe_word(account.code_hash.map(encoding::word_of_code_hash).as_ref());
    }
}

#[inline]
fn decode_account(bytes: &mut Decoder<'_>, last: &Account) -> Result<Account> {
    let flags = bytes.u8()?;
    Ok(Account {
        exists: (flags & (EXISTS | IS_ABSENT) != 0).then_some(flags & EXISTS != 0),
        balance: bytes.maybe_word()?.as_ref().map(encoding::u256_of),
        nonce: bytes.maybe_word()?.as_ref().map(encoding::u64_of),
        code_hash: match flags & SAME_CODE {
            0 => bytes.maybe_word()?.as_ref().map(encoding::code_hash_of),
            _ => last.code_hash,
        },
        uncertain: Fields::from_bits(flags),
    })
}

#[inline]
fn encode_op_and_transaction(op: Op, transaction: Option<u32>, out: &mut Vec<u8>) {
    out.push(op.letter() as u8);
    out.put_maybe_index(transaction);
}

/// Adds a sort record for each change of an account or a slot in `range`.
fn push_changes(snapshot: &Snapshot, range: &KeyRange, records: &mut SortWriter<'_>) -> Result<()> {
    let mut cursor = snapshot.cursor();
    snapshot.for_each_account_event(range, |block, address, event| {
        let Some(op) = event.op else { return Ok(()) };
        let before = cursor.complete_account(address, block.into(), *event)?;
        let after = cursor.account_before(address, u64::from(block) + 1)?;
        let place = SortKey { table: ACCOUNT_CHANGES, block, address: Some(address), slot: None };
        place.push(records, |out| {
            encode_op_and_transaction(op, event.transaction, out);
            encode_account(&after, &Account::default(), out);
            encode_account(&before, &after, out);
        })
    })?;
    snapshot.for_each_slot_event(range, |change| {
        let Some(op) = change.event.op else { return Ok(()) };
        let [before, after] = change.values(&mut cursor)?;
        let (address, slot) = (Some(change.address), Some(change.event.slot));
        SortKey { table: STORAGE_CHANGES, block: change.block, address, slot }.push(
            records,
            |out| {
                encode_op_and_transaction(op, change.event.transaction, out);
                for SlotValue { value, uncertain } in [after, before] {
                    out.push(uncertain.into());
                    out.put_maybe_word(value.as_ref());
                }
            },
        )
    })
}

/// Decodes sort records, which must all be of one table, into rows.
fn add_rows(chunk: &RecordChunk, rows: &mut RowGroupWriter<'_>) -> Result<()> {
    chunk.for_each(|place, mut value| {
        let (op, transaction) = (char::from(value.u8()?), value.maybe_index()?);
        rows.subject(place.block.into(), place.address);
        if let Some(slot) = &place.slot {
            rows.hex(Some(&slot.0));
        }
        rows.text(Some(op.encode_utf8(&mut [0; 4])));
        if place.table == ACCOUNT_CHANGES {
            let after = decode_account(&mut value, &Account::default())?;
            rows.account(&after).account(&decode_account(&mut value, &after)?);
        } else {
            for _after_then_before in 0..2 {
                let uncertain = value.u8()? != 0;
                rows.slot_value(&SlotValue { value: value.maybe_word()?, uncertain });
            }
        }
        rows.number(transaction.map(u64::from)).end_row()
    })
}

pub(super) fn write(files: &mut Files<'_>) -> Result<()> {
    let Files { snapshot, export, folder, .. } = *files;
    let span = snapshot.meta.span()?;
    let sorter = LogSorter::new(snapshot, folder, export.memory);
    sorter.add_events(|range, records| push_changes(snapshot, range, records))?;
    snapshot.begin_log_export()?;

    let log = sorter.finish()?;
    let mut reader = log.reader()?;
    // Files start at multiples of `blocks_per_file`, and their names give only blocks that the
    // index has. A row group ends when it is full, or at the end of its file.
    let next_group = || {
        let Some(key) = reader.next_key() else { return Ok(None) };
        let (table, block) = SortKey::table_and_block(key)?;
        let start = u64::from(block) - u64::from(block) % export.blocks_per_file;
        let first = start.max(span.first_kept().into());
        let last = (start + export.blocks_per_file - 1).min(span.head.into());
        let chunk = reader.take_while(|key, taken| {
            Ok(taken < ROWS_PER_GROUP && SortKey::table_and_block(key)? <= (table, last as u32))
        })?;
        let name = TABLES[usize::from(table)].0;
        Ok(Some((format!("{name}__{first:010}_to_{last:010}.parquet"), (table, chunk))))
    };
    let schemas =
        io(TABLES.iter().map(|(_, it)| TableSchema::new(it)).collect::<Result<Vec<_>, _>>())?;
    files.write(next_group, |(table, chunk)| {
        RowGroup::of(&schemas[usize::from(table)], |rows| add_rows(&chunk, rows))
    })
}
