//! Flat Parquet tables for query engines. 256-bit numbers are decimal text, which all keep exact.

mod log;
mod row_group;
mod state;

use std::fs::File;
use std::path::Path;

use parquet::errors::ParquetError;
use parquet::file::writer::SerializedFileWriter;

use self::row_group::{Kind, RowGroup, Rows};
use super::parallel::encode_in_order;
use super::text::WRITING;
use super::{Export, Exported};
use crate::error::IoContext;
use crate::{Account, Address, Result, SlotValue, Snapshot};

type Columns = &'static [(&'static str, Kind)];

const SUBJECT: Columns = &[("block", Kind::Number), ("address", Kind::Name)];
const SLOT: Columns = &[("slot", Kind::Value)];
const ACCOUNT: Columns = &[
    ("present", Kind::Flag),
    ("balance", Kind::Value),
    ("nonce", Kind::Number),
    ("code_hash", Kind::Name),
    ("uncertain", Kind::Name),
];
const SLOT_VALUE: Columns = &[("value", Kind::Value), ("uncertain", Kind::Flag)];

impl Rows<'_> {
    /// The cells of [`SUBJECT`].
    #[inline]
    fn subject(&mut self, block: u64, address: Option<Address>) -> &mut Self {
        self.number(Some(block)).hex(address.as_ref().map(|it| &it.0.0))
    }

    /// The cells of [`ACCOUNT`].
    #[inline]
    fn account(&mut self, account: &Account) -> &mut Self {
        let uncertain = (!account.uncertain.is_empty()).then(|| account.uncertain.to_string());
        self.flag(account.exists).decimal(account.balance).number(account.nonce);
        self.hex(account.code_hash.as_ref().map(|it| &it.0)).text(uncertain.as_deref())
    }

    /// The cells of [`SLOT_VALUE`].
    #[inline]
    fn slot_value(&mut self, slot: &SlotValue) -> &mut Self {
        self.hex(slot.value.as_ref().map(|it| &it.0)).flag(Some(slot.uncertain))
    }
}

fn io<T>(outcome: Result<T, ParquetError>) -> Result<T> {
    outcome.map_err(std::io::Error::other).context(WRITING)
}

/// The files of an export. Each is written whole before the next is begun.
struct Files<'a> {
    snapshot: &'a Snapshot,
    export: &'a Export,
    folder: &'a Path,
    open: Option<(String, SerializedFileWriter<File>)>,
    exported: Exported,
}

impl Files<'_> {
    /// Writes each part that `next` gives as a row group of the file that it names. `encode` runs
    /// on other threads.
    fn write<'s, Part: Send>(
        &mut self,
        next: impl FnMut() -> Result<Option<(String, Part)>>,
        encode: impl Fn(Part) -> Result<RowGroup<'s>> + Sync,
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
