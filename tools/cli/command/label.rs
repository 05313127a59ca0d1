//! The `label` command, which loads, sets, shows and deletes the JSON documents that a user
//! attaches to addresses.

use std::path::PathBuf;

use anyhow::{Context, Result};
use blockseek::Address;
use blockseek::dump::LabelOptions;
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use crate::args::{self, Db, WrongUsage};
use crate::output::{Output, counted, escape_controls, note};
use crate::table::{Cell, Csv, Style, Table};

/// Load, set, show or delete the JSON labels of addresses
#[derive(clap::Args)]
#[group(id = "action", required = true, args = ["files", "set", "get", "delete", "list"])]
// clap would put the required group before DB, where it does not work.
#[command(override_usage = "blockseek label <DB> <FILE>... [--merge]
       blockseek label <DB> --set <ADDRESS> <JSON>
       blockseek label <DB> --get <ADDRESS>
       blockseek label <DB> --delete <ADDRESS>
       blockseek label <DB> --list [--csv]")]
#[command(after_help = r#"Examples:
  blockseek label db exchanges.csv teams.json
  blockseek label db --set 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 '{"name":"WETH"}'
  blockseek label db --get 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2"#)]
pub struct Label {
    #[command(flatten)]
    db: Db,
    /// A JSON object keyed by address, or JSON Lines or CSV with an address; - is standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Merge the rows of a repeated address into arrays, instead of keeping the last
    #[arg(long, conflicts_with_all = ["set", "get", "delete", "list"])]
    merge: bool,
    /// Give an address this label
    #[arg(long, num_args = 2, value_names = ["ADDRESS", "JSON"], action = clap::ArgAction::Set, allow_negative_numbers = true)]
    set: Vec<String>,
    /// Show an address's label
    #[arg(long, value_name = "ADDRESS", value_parser = args::address)]
    get: Option<Address>,
    /// Delete an address's label
    #[arg(long, value_name = "ADDRESS", value_parser = args::address)]
    delete: Option<Address>,
    /// Show every label
    #[arg(long)]
    list: bool,
    #[command(flatten)]
    form: Csv,
}

#[derive(Serialize)]
struct Labelled<'a> {
    address: String,
    label: Option<&'a RawValue>,
}

impl<'a> Labelled<'a> {
    fn new(address: Address, label: Option<&'a str>) -> Result<Self> {
        Ok(Self {
            address: format!("{address:#x}"),
            label: label.map(serde_json::from_str).transpose()?,
        })
    }
}

impl Label {
    pub fn run(self, output: &mut Output) -> Result<()> {
        if self.list {
            let snapshot = self.db.snapshot()?;
            let rows = snapshot
                .labels()?
                .map(|it| it.map(|(owner, it)| Labelled::new(owner, Some(it)))?);
            return Table::<Labelled<'_>>::new("no labels")
                .without_heading()
                .column("address", Style::Left, |row| Cell::of(&row.address))
                .column("label", Style::Untrusted, |row| Cell::or_blank(row.label))
                .write(rows, &self.form, output);
        }
        if self.form.csv {
            return Err(WrongUsage("--csv is for --list".into()).into());
        }
        if let Some(address) = self.get {
            let snapshot = self.db.snapshot()?;
            let label = snapshot.label(address)?;
            let text =
                || format!("{address:#x}  {}", label.map_or("no label".into(), escape_controls));
            return Ok(output.either(&Labelled::new(address, label)?, text)?);
        }
        if let Some(address) = self.delete {
            let deleted = self.db.open()?.delete_label(address)?;
            return Ok(output.either(&json!({"deleted": deleted}), || {
                if deleted { "Deleted the label." } else { "The address had no label." }
            })?);
        }
        let count = if let [address, label] = &self.set[..] {
            let address = args::address(address).map_err(|cause| WrongUsage(cause.into()))?;
            let label =
                label.parse().map_err(|error: blockseek::Error| WrongUsage(error.to_string()))?;
            self.db.create()?.put_label(address, label).map(|_| 1)?
        } else {
            for path in self.files.iter().filter(|path| path.as_os_str() != "-") {
                path.metadata().with_context(|| path.display().to_string())?;
            }
            let options = LabelOptions::new().merge(self.merge);
            let loaded = self.db.create()?.load_labels_with(&self.files, &options)?;
            loaded.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
            loaded.labels
        };
        Ok(output
            .either(&json!({"labels": count}), || format!("Stored {}.", counted(count, "label")))?)
    }
}
