//! Flat Parquet tables for query engines. 256-bit numbers are decimal text, which all keep exact.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{Compression, ZstdLevel};
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, Int64Type};
use parquet::errors::ParquetError;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::terms::PARQUET_MARK;
use super::text::WRITING;
use super::{Export, Exported};
use crate::error::IoContext;
use crate::{Account, Address, Result, SlotValue, Snapshot, Subject};

const ROWS_PER_GROUP: usize = 1 << 16;

enum Value {
    Number(Option<u64>),
    Text(Option<String>),
    Flag(Option<bool>),
}

type Row = Vec<(&'static str, Value)>;

fn text(value: Option<impl ToString>) -> Value {
    Value::Text(value.map(|value| value.to_string()))
}

fn subject(block: u64, address: Address) -> Row {
    vec![("block", Value::Number(Some(block))), ("address", text(Some(format!("{address:#x}"))))]
}

fn account_columns(
    names: [&'static str; 5],
    account: &Account,
) -> impl Iterator<Item = (&'static str, Value)> {
    let uncertain = text((!account.uncertain.is_empty()).then_some(account.uncertain));
    names.into_iter().zip([
        Value::Flag(account.exists),
        text(account.balance),
        Value::Number(account.nonce),
        text(account.code_hash),
        uncertain,
    ])
}

fn slot_columns(
    names: [&'static str; 2],
    slot: SlotValue,
) -> impl Iterator<Item = (&'static str, Value)> {
    names.into_iter().zip([text(slot.value), Value::Flag(Some(slot.uncertain))])
}

const AFTER: [&str; 5] = ["present", "balance", "nonce", "code_hash", "uncertain"];
const BEFORE: [&str; 5] =
    ["before_present", "before_balance", "before_nonce", "before_code_hash", "before_uncertain"];

#[derive(Default)]
struct ColumnBuffer {
    /// 1 for each row with a value, and 0 for a null.
    levels: Vec<i16>,
    numbers: Vec<i64>,
    flags: Vec<bool>,
    text: Vec<u8>,
    text_ends: Vec<usize>,
}

/// A file that takes its schema from its first row.
struct TableFile {
    writer: SerializedFileWriter<File>,
    columns: Vec<ColumnBuffer>,
}

impl TableFile {
    fn create(path: &Path, first: &Row) -> Result<Self, ParquetError> {
        let column = |(name, value): &(&str, Value)| match value {
            Value::Number(_) => format!("optional int64 {name} (INTEGER(64,false));"),
            Value::Text(_) => format!("optional binary {name} (STRING);"),
            Value::Flag(_) => format!("optional boolean {name};"),
        };
        let schema = parse_message_type(&format!(
            "message blockseek {{ {} }}",
            first.iter().map(column).collect::<String>()
        ))?;
        // Parquet allows a key without a value, but Spark cannot read a file that has one.
        let mark = KeyValue::new(PARQUET_MARK.into(), String::from("true"));
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            .set_key_value_metadata(Some(vec![mark]));
        let writer = SerializedFileWriter::new(
            File::create(path)?,
            Arc::new(schema),
            Arc::new(properties.build()),
        )?;
        Ok(Self { writer, columns: first.iter().map(|_| ColumnBuffer::default()).collect() })
    }

    fn push(&mut self, row: Row) -> Result<(), ParquetError> {
        for ((_, value), column) in row.into_iter().zip(&mut self.columns) {
            let written = match value {
                Value::Number(number) => {
                    number.map(|number| column.numbers.push(number.cast_signed()))
                }
                Value::Flag(flag) => flag.map(|flag| column.flags.push(flag)),
                Value::Text(text) => text.map(|text| {
                    column.text.extend_from_slice(text.as_bytes());
                    column.text_ends.push(column.text.len());
                }),
            };
            column.levels.push(written.is_some().into());
        }
        let is_full = self
            .columns
            .iter()
            .any(|column| column.levels.len() >= ROWS_PER_GROUP || column.text.len() >= 32 << 20);
        if is_full { self.write_group() } else { Ok(()) }
    }

    fn write_group(&mut self) -> Result<(), ParquetError> {
        let mut group = self.writer.next_row_group()?;
        for buffer in self.columns.iter_mut().map(std::mem::take) {
            let Some(mut column) = group.next_column()? else { break };
            let levels = Some(&buffer.levels[..]);
            match column.untyped() {
                parquet::column::writer::ColumnWriter::Int64ColumnWriter(_) => {
                    column.typed::<Int64Type>().write_batch(&buffer.numbers, levels, None)
                }
                parquet::column::writer::ColumnWriter::BoolColumnWriter(_) => {
                    column.typed::<BoolType>().write_batch(&buffer.flags, levels, None)
                }
                _ => {
                    // The values are views of one buffer.
                    let (text, mut start) = (Bytes::from(buffer.text), 0);
                    let values: Vec<ByteArray> = buffer
                        .text_ends
                        .iter()
                        .map(|end| text.slice(std::mem::replace(&mut start, *end)..*end).into())
                        .collect();
                    column.typed::<ByteArrayType>().write_batch(&values, levels, None)
                }
            }?;
            column.close()?;
        }
        group.close().map(drop)
    }

    fn finish(mut self) -> Result<(), ParquetError> {
        if self.columns.iter().any(|column| !column.levels.is_empty()) {
            self.write_group()?;
        }
        Ok(self.writer.into_inner()?.sync_all()?)
    }
}

/// Writes rows to `folder`, starting a new file whenever their file name changes.
fn write_table(
    snapshot: &Snapshot,
    folder: &Path,
    rows: impl Iterator<Item = Result<(String, Row)>>,
    exported: &mut Exported,
) -> Result<()> {
    fn io<T>(outcome: Result<T, ParquetError>) -> Result<T> {
        outcome.map_err(std::io::Error::other).context(WRITING)
    }
    let mut open: Option<(String, TableFile)> = None;
    for row in rows {
        let (name, row) = row?;
        if let Some((_, file)) = open.take_if(|(open_name, _)| *open_name != name) {
            io(file.finish())?;
        }
        let (_, file) = match &mut open {
            Some(open) => open,
            none => {
                exported.files += 1;
                let file = io(TableFile::create(&folder.join(&name), &row))?;
                none.insert((name, file))
            }
        };
        io(file.push(row))?;
        exported.rows += 1;
        snapshot.watcher.step(1)?;
    }
    open.map_or(Ok(()), |(_, file)| io(file.finish()))
}

pub(super) fn write(snapshot: &Snapshot, export: &Export, folder: &Path) -> Result<Exported> {
    let mut exported = Exported::default();
    match export.block {
        Some(block) => write_state(snapshot, block, folder, &mut exported)?,
        None => write_log(snapshot, export.blocks_per_file, folder, &mut exported)?,
    }
    Ok(exported)
}

fn write_log(
    snapshot: &Snapshot,
    blocks_per_file: u64,
    folder: &Path,
    exported: &mut Exported,
) -> Result<()> {
    let span = snapshot.meta.span()?;
    let (first, head) = (u64::from(span.first_kept()), u64::from(span.head));
    let file_name = |table: &str, block: u64| {
        let start = block - block % blocks_per_file;
        format!(
            "{table}__{:010}_to_{:010}.parquet",
            start.max(first),
            (start + blocks_per_file - 1).min(head)
        )
    };
    let mut cursor = snapshot.cursor();
    let mut transaction = |subject: Subject, block| -> Result<_> {
        Ok(("transaction", Value::Number(cursor.transaction(subject, block)?.map(u64::from))))
    };
    let accounts = snapshot.changes(first..=head)?.map(|change| {
        let (change, mut row) =
            change.map(|change| (change, subject(change.block, change.address)))?;
        row.push(("op", text(Some(change.op))));
        row.extend(
            account_columns(AFTER, &change.after).chain(account_columns(BEFORE, &change.before)),
        );
        row.push(transaction(change.address.into(), change.block)?);
        Ok((file_name("account_changes", change.block), row))
    });
    write_table(snapshot, folder, accounts, exported)?;
    let slots = snapshot.storage_changes(first..=head)?.map(|change| {
        let (change, mut row) =
            change.map(|change| (change, subject(change.block, change.address)))?;
        row.extend([("slot", text(Some(change.slot))), ("op", text(Some(change.op)))]);
        row.extend(
            slot_columns(["value", "uncertain"], change.after)
                .chain(slot_columns(["before_value", "before_uncertain"], change.before)),
        );
        row.push(transaction((change.address, change.slot).into(), change.block)?);
        Ok((file_name("storage_changes", change.block), row))
    });
    write_table(snapshot, folder, slots, exported)
}

fn write_state(
    snapshot: &Snapshot,
    block: u64,
    folder: &Path,
    exported: &mut Exported,
) -> Result<()> {
    let accounts = snapshot.accounts(block)?.map(|account| {
        let (address, account) = account?;
        let mut row = subject(block, address);
        row.extend(
            account_columns(AFTER, &account).chain([("label", text(snapshot.label(address)?))]),
        );
        Ok((format!("accounts__{block:010}.parquet"), row))
    });
    write_table(snapshot, folder, accounts, exported)?;
    let slots_of =
        |account: Result<(Address, Account)>| -> Box<dyn Iterator<Item = Result<(String, Row)>>> {
            match account.and_then(|(address, _)| Ok((address, snapshot.slots(address, block)?))) {
                Err(error) => Box::new(std::iter::once(Err(error))),
                Ok((address, slots)) => Box::new(slots.map(move |slot| {
                    let (slot, value) = slot?;
                    let mut row = subject(block, address);
                    row.extend(
                        [("slot", text(Some(slot)))]
                            .into_iter()
                            .chain(slot_columns(["value", "uncertain"], value)),
                    );
                    Ok((format!("storage__{block:010}.parquet"), row))
                })),
            }
        };
    write_table(snapshot, folder, snapshot.accounts(block)?.flat_map(slots_of), exported)
}
