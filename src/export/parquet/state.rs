//! Writes the state after one block as the Parquet tables `accounts` and `storage`.
//!
//! Each table is one file in address order, which is the index's own order, so nothing is sorted.
//! The calling thread reads the rows, and worker threads compress them.

use super::row_group::{ColumnKind, ROWS_PER_GROUP, RowGroup, RowGroupWriter, TableSchema};
use super::{ACCOUNT, Columns, Files, SLOT, SLOT_VALUE, SUBJECT, io};
use crate::Result;
use crate::read::until_error;

const LABEL: Columns = &[("label", ColumnKind::UniqueText)];
/// A row group ends early once it has this many bytes of labels. A label can have 1 MiB, so the
/// limit on rows alone would not bound a group's memory.
const MAX_LABEL_BYTES: usize = 32 << 20;

/// Writes one file, with a row for each item. Each item comes with the length of its label, or
/// zero.
fn write_table<T: Send>(
    files: &mut Files<'_>,
    name: String,
    columns: &[Columns],
    mut items: impl Iterator<Item = Result<(T, usize)>>,
    add_row: impl Fn(&T, &mut RowGroupWriter<'_>) -> Result<()> + Sync,
) -> Result<()> {
    let next_group = || {
        let (mut group, mut label_bytes) = (Vec::new(), 0);
        while group.len() < ROWS_PER_GROUP
            && label_bytes < MAX_LABEL_BYTES
            && let Some((item, label_len)) = items.next().transpose()?
        {
            group.push(item);
            label_bytes += label_len;
        }
        Ok((!group.is_empty()).then(|| (name.clone(), group)))
    };
    let schema = io(TableSchema::new(columns))?;
    files.write(next_group, |group| {
        RowGroup::of(&schema, |rows| group.iter().try_for_each(|item| add_row(item, rows)))
    })
}

pub(super) fn write(files: &mut Files<'_>, block: u64) -> Result<()> {
    let snapshot = files.snapshot;
    snapshot.begin_state_export()?;

    let accounts = snapshot.accounts(block)?.map(|listed| {
        let (address, account) = listed?;
        let label = snapshot.label(address)?;
        Ok(((address, account, label), label.map_or(0, str::len)))
    });
    let (name, columns) = (format!("accounts__{block:010}.parquet"), [SUBJECT, ACCOUNT, LABEL]);
    write_table(files, name, &columns, accounts, |(address, account, label), rows| {
        rows.subject(block, Some(*address)).account(account).text(*label).end_row()
    })?;

    let mut accounts = snapshot.accounts(block)?;
    let mut next_account = || {
        let Some((address, _)) = accounts.next().transpose()? else { return Ok(None) };
        snapshot.slots(address, block).map(|slots| Some((address, slots)))
    };
    let mut current = next_account()?;
    let slots = until_error(|| {
        while let Some((address, slots)) = &mut current {
            if let Some((slot, value)) = slots.next().transpose()? {
                return Ok(Some(((*address, slot, value), 0)));
            }
            current = next_account()?;
        }
        Ok(None)
    });
    let (name, columns) = (format!("storage__{block:010}.parquet"), [SUBJECT, SLOT, SLOT_VALUE]);
    write_table(files, name, &columns, slots, |(address, slot, value), rows| {
        rows.subject(block, Some(*address)).hex(Some(&slot.0)).slot_value(value).end_row()
    })
}
