//! Writes flat Parquet tables for query engines.
//!
//! Parquet's readers share no exact 256-bit type, so balances are decimal text, and slots and
//! hashes are hex. `log.rs` and `state.rs` define the tables, and cut their rows into groups.
//! `row_group.rs` compresses each group on a worker thread, and this file appends the groups to
//! their files. It also has the columns that several tables share.

mod log;
mod row_group;
mod state;

use std::fs::File;
use std::path::Path;

use parquet::errors::ParquetError;
use parquet::file::writer::SerializedFileWriter;

use self::row_group::{ColumnKind, RowGroup, RowGroupWriter};
use super::parallel::encode_in_order;
use super::text::WRITING;
use super::{Export, Exported};
use crate::error::IoContext;
use crate::{Account, Address, Result, SlotValue, Snapshot};

/// The names and types of some adjacent columns. A table is a list of these.
type Columns = &'static [(&'static str, ColumnKind)];

const SUBJECT: Columns = &[("block", ColumnKind::Number), ("address", ColumnKind::RepeatedText)];
const SLOT: Columns = &[("slot", ColumnKind::UniqueText)];
const ACCOUNT: Columns = &[
    ("present", ColumnKind::Flag),
    ("balance", ColumnKind::UniqueText),
    ("nonce", ColumnKind::Number),
    ("code_hash", ColumnKind::RepeatedText),
    ("uncertain", ColumnKind::RepeatedText),
];
const SLOT_VALUE: Columns = &[("value", ColumnKind::UniqueText), ("uncertain", ColumnKind::Flag)];

impl RowGroupWriter<'_> {
    /// Adds the cells of [`SUBJECT`].
    #[inline]
    fn subject(&mut self, block: u64, address: Option<Address>) -> &mut Self {
        self.number(Some(block)).hex(address.as_ref().map(|it| &it.0.0))
    }

    /// Adds the cells of [`ACCOUNT`].
    #[inline]
    fn account(&mut self, account: &Account) -> &mut Self {
        let uncertain = (!account.uncertain.is_empty()).then(|| account.uncertain.to_string());
        self.flag(account.exists).decimal(account.balance).number(account.nonce);
        self.hex(account.code_hash.as_ref().map(|it| &it.0)).text(uncertain.as_deref())
    }

    /// Adds the cells of [`SLOT_VALUE`].
    #[inline]
    fn slot_value(&mut self, slot: &SlotValue) -> &mut Self {
        self.hex(slot.value.as_ref().map(|it| &it.0)).flag(Some(slot.uncertain))
    }
}

/// Converts a Parquet error into an I/O error of the export.
fn io<T>(outcome: Result<T, ParquetError>) -> Result<T> {
    outcome.map_err(std::io::Error::other).context(WRITING)
}

/// The files of an export. Each is written whole before the next is begun.
struct Files<'a> {
    snapshot: &'a Snapshot,
    export: &'a Export,
    folder: &'a Path,
    /// The file that is being written, with its name.
    open: Option<(String, SerializedFileWriter<File>)>,
    exported: Exported,
}

impl Files<'_> {
    /// Writes a row group for each part that `next` returns, into the file that is named with it.
    /// The parts of one file must be consecutive. `encode` runs on other threads.
    fn write<'s, Input: Send>(
        &mut self,
        next: impl FnMut() -> Result<Option<(String, Input)>>,
        encode: impl Fn(Input) -> Result<RowGroup<'s>> + Sync,
    ) -> Result<()> {
        let (snapshot, memory) = (self.snapshot, self.export.memory);
        let encode = |(name, part)| Ok((name, encode(part)?));
        encode_in_order(memory, next, encode, |(name, group): (String, RowGroup<'s>)| {
            snapshot.watcher.step(group.rows)?;
            io(self.append(name, group))
        })?;
        io(self.close())
    }

    fn append(&mut self, name: String, group: RowGroup<'_>) -> Result<(), ParquetError> {
        if self.open.as_ref().is_some_and(|(open, _)| *open != name) {
            self.close()?;
        }
        let (_, file) = match &mut self.open {
            Some(open) => open,
            none => {
                self.exported.files += 1;
                let (file, schema) = (File::create(self.folder.join(&name))?, group.schema);
                let columns = schema.descriptor.root_schema_ptr();
                let writer = SerializedFileWriter::new(file, columns, schema.properties.clone())?;
                none.insert((name, writer))
            }
        };
        let mut writer = file.next_row_group()?;
        for (bytes, column) in group.columns {
            writer.append_column(&bytes, column)?;
        }
        self.exported.rows += group.rows;
        writer.close().map(drop)
    }

    fn close(&mut self) -> Result<(), ParquetError> {
        let Some((_, file)) = self.open.take() else { return Ok(()) };
        Ok(file.into_inner()?.sync_all()?)
    }
}

pub(super) fn write(snapshot: &Snapshot, export: &Export, folder: &Path) -> Result<Exported> {
    let mut files = Files { snapshot, export, folder, open: None, exported: Exported::default() };
    match export.block {
        Some(block) => state::write(&mut files, block)?,
        None => log::write(&mut files)?,
    }
    Ok(files.exported)
}
