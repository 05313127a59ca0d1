//! The tables of the state after one block: `accounts` and `storage`.

use super::row_group::{Kind, Rows, Schema};
use super::{ACCOUNT, Columns, Files, SLOT, SLOT_VALUE, SUBJECT, io};
use crate::Result;

const LABEL: Columns = &[("label", Kind::Value)];

/// Writes one file. `add_row` says whether it had a row to add.
fn write_table(
    files: &mut Files<'_>,
    name: String,
    columns: &[Columns],
    mut add_row: impl FnMut(&mut Rows<'_>) -> Result<bool>,
) -> Result<()> {
    let schema = io(Schema::new(columns))?;
    let next_group = || {
        let mut rows = Rows::new(&schema);
        while !rows.is_full() && add_row(&mut rows)? {}
        Ok((rows.len() > 0).then(|| (name.clone(), rows)))
    };
    files.write(next_group, Ok)
}

pub(super) fn write(files: &mut Files<'_>, block: u64) -> Result<()> {
    let snapshot = files.snapshot;
    snapshot.begin_state_export()?;

    let (name, mut accounts) =
        (format!("accounts__{block:010}.parquet"), snapshot.accounts(block)?);
    write_table(files, name, &[SUBJECT, ACCOUNT, LABEL], |rows| {
        let Some((address, account)) = accounts.next().transpose()? else { return Ok(false) };
        rows.subject(block, Some(address)).account(&account).text(snapshot.label(address)?);
        Ok(true)
    })?;

    let (name, mut accounts) = (format!("storage__{block:010}.parquet"), snapshot.accounts(block)?);
    let mut next_account = || {
        let Some((address, _)) = accounts.next().transpose()? else { return Ok(None) };
        snapshot.slots(address, block).map(|slots| Some((address, slots)))
    };
    let mut current = next_account()?;
    write_table(files, name, &[SUBJECT, SLOT, SLOT_VALUE], |rows| {
        while let Some((address, slots)) = &mut current {
            if let Some((slot, value)) = slots.next().transpose()? {
                rows.subject(block, Some(*address)).hex(Some(&slot.0)).slot_value(&value);
                return Ok(true);
            }
            current = next_account()?;
        }
        Ok(false)
    })
}
