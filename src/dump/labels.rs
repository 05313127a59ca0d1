//! Loading labels from files.

use std::path::Path;

use alloy_primitives::Address;

use super::cell::Cell;
use super::input::csv::Csv;
use super::input::json::Json;
use super::input::{Content, Input, Stream};
use super::sink::Position;
use super::table::Column;
use super::{Fault, Reading};
use crate::database::INDEX_MEMORY;
use crate::schema::wire::Take;
use crate::search::Label;
use crate::sort::{SortWriter, Sorter};
use crate::{Database, Progress, Result, kv};

struct LabelReader<'s> {
    labels: SortWriter<'s>,
    position: Position,
}

impl Database {
    /// Loads labels, in one commit, and says how many addresses got one.
    ///
    /// A file is a JSON object keyed by address; or JSON Lines, a JSON list or CSV with an
    /// `address`, whose other members or columns make the label. An address's last label
    /// replaces all earlier ones.
    pub fn load_labels(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<u64> {
        let mut inputs = Vec::new();
        paths
            .into_iter()
            .try_for_each(|path| Input::gather(path.as_ref(), self.path(), &mut inputs))?;
        let (sorter, progress) =
            (Sorter::new(self.path(), kv::affordable(INDEX_MEMORY)), Progress::default());
        let mut reader = LabelReader { labels: sorter.writer(1), position: Position::Whole };
        for input in &inputs {
            reader.position = Position::Whole;
            let read = input.open(&progress, self.path()).and_then(|content| match content {
                Content::Json(stream) => {
                    let mut json = Json::new(stream);
                    reader
                        .read_json(&mut json)
                        .inspect_err(|_| reader.position = Position::Line(json.line))
                }
                Content::Text(stream, start) => reader.read_csv(stream, &start),
                Content::Parquet(_) => Err("labels are read from JSON or CSV, not Parquet".into()),
            });
            read.map_err(|fault| fault.at(reader.position.within(input)))?;
        }
        reader.labels.flush()?;
        drop(reader);

        let sorted = sorter.finish()?;
        self.write(|writer| {
            let (mut labels, mut count, mut last) = (sorted.merge()?, 0, None);
            while let Some((address, text)) = labels.peek() {
                let address = Take(address).address()?;
                writer.set_label(address, Some(text))?;
                count += u64::from(last.replace(address) != Some(address));
                labels.advance()?;
            }
            Ok(count)
        })
    }
}

impl LabelReader<'_> {
    fn add(&mut self, address: Address, json: &[u8]) -> Reading<()> {
        let text =
            str::from_utf8(json).map_err(|_| "the text is not UTF-8; save the file as UTF-8")?;
        let label: Label = text.parse().map_err(|error| format!("{address:#x}: {error}"))?;
        Ok(self.labels.push(
            |out| out.extend_from_slice(address.as_slice()),
            |out| out.extend_from_slice(label.as_str().as_bytes()),
        )?)
    }

    fn read_json(&mut self, json: &mut Json<'_>) -> Reading<()> {
        while let Some(first) = json.peek()? {
            if first != b'[' {
                self.read_object(json)?;
                continue;
            }
            let mut is_first = true;
            while json.has_item(b"[]", &mut is_first)? {
                self.read_object(json)?;
            }
        }
        Ok(())
    }

    fn read_object(&mut self, json: &mut Json<'_>) -> Reading<()> {
        let (mut is_first, mut key, mut is_keyed) = (true, Vec::new(), false);
        let (mut address, mut members, mut size) = (None, Vec::new(), 0);
        while json.has_item(b"{}", &mut is_first)? {
            json.key(&mut key)?;
            let (name, value) = (Cell::Text(key.trim_ascii()), json.value()?);
            is_keyed |= address.is_none()
                && members.is_empty()
                && (key.starts_with(b"0x") || key.len() >= 40 && name.address().is_ok());
            if is_keyed {
                self.add(name.address()?, value)?;
            } else if Column::named(&key) == Some(Column::Address) && address.is_none() {
                address = Some(Cell::of_json(value).address()?);
            } else {
                size += key.len() + value.len();
                if size > Label::MAX_SIZE {
                    return Err(
                        format!("a label is over the limit of {} bytes", Label::MAX_SIZE).into()
                    );
                }
                members.push([b"\"", &key[..], b"\":", value].concat());
            }
        }
        match (address, &members[..]) {
            (None, []) => Ok(()),
            (None, _) => Err("the object is not keyed by address, and has no `address`".into()),
            // This is how `find` and `export` write a label.
            (Some(address), [only])
                if let Some(label) =
                    only.strip_prefix(b"\"label\":").filter(|label| label.starts_with(b"{")) =>
            {
                self.add(address, label)
            }
            (Some(address), _) => {
                self.add(address, &[b"{", &members.join(&b',')[..], b"}"].concat())
            }
        }
    }

    fn read_csv(&mut self, stream: Stream<'_>, start: &[u8]) -> Reading<()> {
        let is_address = |name: &[u8]| Column::named(name) == Some(Column::Address);
        let opened =
            Csv::open(
                stream,
                start,
                |names| if names.iter().any(is_address) { names.len() } else { 0 },
            );
        let mut csv = opened.map_err(|fault| match fault {
            Fault::Unrecognised(_) => "it is neither JSON, nor CSV with an `address` column".into(),
            other => other,
        })?;
        let address_place = csv.header.iter().position(is_address).unwrap_or(0);
        let quoted = |field: &[u8]| match str::from_utf8(field) {
            Ok(text) => Ok(serde_json::Value::from(text.trim().replace("\r\n", "\n")).to_string()),
            Err(_) => Err("the text is not UTF-8; save the file as UTF-8"),
        };
        loop {
            let found = csv.next_row();
            self.position = Position::Line(csv.line);
            if !found? {
                return Ok(());
            }
            let mut members = Vec::new();
            for (place, (name, field)) in csv.header.iter().zip(&csv.row).enumerate() {
                if place != address_place
                    && !name.trim_ascii().is_empty()
                    && !field.trim_ascii().is_empty()
                {
                    members.push(format!("{}:{}", quoted(name)?, quoted(field)?));
                }
            }
            self.add(
                Cell::of_csv(&csv.row[address_place]).address()?,
                format!("{{{}}}", members.join(",")).as_bytes(),
            )?;
        }
    }
}
