//! Loads address labels from files into the index.
//!
//! A *label* is a JSON value that the user attaches to an address, and that `crate::search` can
//! query. Labels do not belong to any block, so they share only the file parsers with an ingest.
//!
//! `read.rs` turns each row of a file into an address and a label, and writes them to an external
//! sorter. `store`, below, then goes through them by address in one write transaction. Of several
//! rows for an address it keeps the last, or combines them with `merged.rs`.

mod merged;
mod read;

use std::path::Path;

use alloy_primitives::Address;

use self::merged::MergedLabel;
use self::read::LabelReader;
use super::input::Input;
use crate::database::INDEX_MEMORY;
use crate::schema::encoding::{Decoder, malformed};
use crate::sort::{Merge, Sorter};
use crate::write::Writer;
use crate::{Database, Error, Result, kv};

/// Options for [`load_labels_with`](Database::load_labels_with).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct LabelOptions {
    merge: bool,
}

impl LabelOptions {
    /// The default options, with which an address that has several rows keeps the last.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets whether all the rows that the files have for an address are combined into one label. A
    /// member in which they differ becomes an array of its distinct values, in the order of the
    /// rows. A label that the index already has is replaced in either case.
    pub fn merge(self, merge: bool) -> Self {
        Self { merge }
    }
}

/// What a load of labels did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LoadedLabels {
    /// The number of addresses that got a label.
    pub labels: u64,
    /// The number of rows that were replaced by a later, different row for the same address.
    pub dropped_rows: u64,
    /// Warnings about the input, to be shown to the user.
    pub warnings: Vec<String>,
}

/// Counts the rows that have some problem, and keeps the first one's address as an example.
#[derive(Default)]
struct RowCounter(Option<(u64, Address)>);

impl RowCounter {
    fn add(&mut self, address: Address) {
        self.0.get_or_insert((0, address)).0 += 1;
    }

    /// The warning, if any row was counted. `what` continues the sentence, and must suit both one
    /// row and several.
    fn describe(&self, what: &str) -> Option<String> {
        self.0.map(|(count, first)| match count {
            1 => format!("1 row, for {first:#x}, {what}"),
            _ => format!("{count} rows, such as one for {first:#x}, {what}"),
        })
    }
}

impl Database {
    /// Loads labels from files or folders, in one commit, and returns how many addresses got one.
    ///
    /// A file may be a JSON object keyed by address. It may also be JSON Lines, a JSON array or CSV
    /// in which each row has an `address`, and then the row's other members or columns make up the
    /// label. The last label for an address replaces all earlier ones.
    ///
    /// # Errors
    /// - [`Error::Input`] if a file or a row is malformed, or a label is too large. No label is
    ///   stored then.
    /// - [`Error::Io`] if a path does not exist.
    /// - [`Error::ReadOnly`] if the index is open read-only.
    pub fn load_labels(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<u64> {
        self.load_labels_with(paths, &LabelOptions::new()).map(|loaded| loaded.labels)
    }

    /// As [`load_labels`](Self::load_labels), but takes options, and also returns warnings.
    ///
    /// # Errors
    /// The same as for [`load_labels`](Self::load_labels). A merged label that is too large is an
    /// [`Error::Input`] as well.
    pub fn load_labels_with(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        options: &LabelOptions,
    ) -> Result<LoadedLabels> {
        let mut inputs = Vec::new();
        paths
            .into_iter()
            .try_for_each(|path| Input::gather(path.as_ref(), self.path(), &mut inputs))?;
        let sorter = Sorter::new(self.path(), kv::affordable(INDEX_MEMORY));
        let mut reader = LabelReader::new(sorter.writer(1));
        inputs.iter().try_for_each(|input| reader.read(input, self.path()))?;
        let [bad_checksums, not_utf8] = reader.finish()?;

        let sorted = sorter.finish()?;
        let (labels, dropped) = self.write(|writer| store(sorted.merge()?, options, writer))?;
        let warnings = [
            dropped.describe(
                "got replaced by a later row for the same address; use --merge to keep the values of all rows",
            ),
            bad_checksums
                .describe("had an address that fails its EIP-55 checksum; is a digit mistyped?"),
            not_utf8.describe(
                "had text that is not UTF-8, and was read as Windows-1252; if letters look wrong, save the file as \"CSV UTF-8\"",
            ),
        ];
        Ok(LoadedLabels {
            labels,
            dropped_rows: dropped.0.map_or(0, |(count, _)| count),
            warnings: warnings.into_iter().flatten().collect(),
        })
    }
}

/// Writes one label for each address in `rows`, which are sorted by address, and within an address
/// are in the order of the input. Returns the number of labels, and the rows that were replaced.
fn store(
    mut rows: Merge<'_>,
    options: &LabelOptions,
    writer: &mut Writer<'_>,
) -> Result<(u64, RowCounter)> {
    let (mut count, mut dropped, mut label) = (0, RowCounter::default(), Vec::new());
    while let Some((key, first)) = rows.peek() {
        let address = Decoder(key).address()?;
        let refused =
            |cause: Error| Error::input(format!("the merged rows of {address:#x}"), cause);
        // Merging starts only at the first row that differs, so that a lone or repeated row is
        // stored as it is.
        let mut merged: Option<MergedLabel> = None;
        first.clone_into(&mut label);
        rows.advance()?;
        while let Some((_, row)) = rows.peek().filter(|(key, _)| *key == address.as_slice()) {
            if row != label && options.merge {
                let rows = merged.is_none().then_some(&label[..]).into_iter().chain([row]);
                for row in rows {
                    let row = str::from_utf8(row).map_err(|_| malformed())?;
                    merged.get_or_insert_default().add(row).map_err(refused)?;
                }
            } else if row != label {
                dropped.add(address);
                row.clone_into(&mut label);
            }
            rows.advance()?;
        }
        let merged = merged.map(MergedLabel::finish).transpose().map_err(refused)?;
        let label = merged.as_ref().map_or(&label[..], |merged| merged.as_str().as_bytes());
        writer.set_label(address, Some(label))?;
        count += 1;
    }
    Ok((count, dropped))
}
