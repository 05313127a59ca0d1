//! The `diff` command, which lists the values that differ between the states after two blocks.
//! `frontend::diff` finds and names them.

use std::collections::HashSet;
use std::path::PathBuf;

use anyhow::Result;
use blockseek::frontend::{self, DiffRow, VariableDiff, ether};
use blockseek::storage::Layout;
use blockseek::{Address, Field, SlotValue};

use crate::args::{self, BlockArg, Db};
use crate::output::{Output, escape_controls, remark};
use crate::table::{Cell, Csv, Style, Table};

/// List the values that differ between the states after two blocks
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek diff db 17073190 17073192
  blockseek diff db 2023-12 2024-Q1 --address 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --layout layout.json")]
pub struct Diff {
    #[command(flatten)]
    db: Db,
    /// The block, date or time of the first state
    from: BlockArg,
    /// That of the second state
    to: BlockArg,
    /// Compare only this account and its storage
    #[arg(long, value_name = "ADDRESS", value_parser = args::address)]
    address: Option<Address>,
    /// The contract's storage layout, from solc, forge or Vyper, to name its slots
    #[arg(long, value_name = "FILE", requires = "address")]
    layout: Option<PathBuf>,
    #[command(flatten)]
    zone: args::Zone,
    #[command(flatten)]
    form: Csv,
}

/// Text gets quotes, so that an empty one can be seen.
fn shown(variable: &VariableDiff, side: usize) -> Option<String> {
    match [&variable.before, &variable.after][side] {
        _ if variable.is_absent[side] => Some("none".into()),
        Some(text) if variable.type_name.as_deref() == Some("string") => {
            Some(format!("\"{text}\""))
        }
        value => value.clone(),
    }
}

/// A line for each variable in the slot, or one for the whole value.
fn describe(row: &DiffRow) -> String {
    let (difference, values) = (&row.difference, row.values());
    let sides = [difference.before, difference.after];
    let line = |name: &str, texts: [Option<&String>; 2]| {
        let [before, after] = [0, 1].map(|side| {
            let mark = if sides[side].uncertain { "?" } else { "" };
            texts[side].map_or("unknown".into(), |text| escape_controls(text) + mark)
        });
        format!("{}  {before} → {after}", escape_controls(name))
    };
    let in_ether = sides.map(|it: SlotValue| it.value.map(|wei| ether(wei.into()) + " ether"));
    match (difference.field, difference.slot) {
        _ if !row.variables.is_empty() => {
            let lines = row.variables.iter().map(|variable| {
                let texts = [0, 1].map(|side| shown(variable, side));
                line(&variable.name, texts.each_ref().map(Option::as_ref))
            });
            Vec::from_iter(lines).join("\n")
        }
        (Field::Balance, _) => line("balance", in_ether.each_ref().map(Option::as_ref)),
        (field, slot) => {
            let name = slot.map_or(field.to_string(), |slot| format!("slot {slot}"));
            line(&name, values.each_ref().map(Option::as_ref))
        }
    }
}

impl Diff {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let layout = self.layout.as_ref().map(Layout::read).transpose()?;
        let snapshot = self.db.snapshot()?;
        let resolve = |block| self.zone.resolve(block, snapshot.archive());
        let ends = [resolve(self.from)?, resolve(self.to)?];
        let (rows, notes) = frontend::diff(&snapshot, ends, self.address, layout.as_ref())?;
        notes.iter().map(Some).for_each(remark);
        // A long string lies in several slots, and people need to see it only once.
        let (is_for_people, mut seen) = (!output.is_json && !self.form.csv, HashSet::new());
        let rows = rows.filter(|row| match row.as_ref().ok().and_then(DiffRow::name) {
            Some(name) if is_for_people && layout.is_some() => seen.insert(name),
            _ => true,
        });
        let address = |row: &DiffRow| Cell::of(format_args!("{:#x}", row.difference.address));
        let value = |side: usize| move |row: &DiffRow| Cell::or_blank(row.values()[side].as_ref());
        Table::<DiffRow>::new("no differences")
            .for_people("address", Style::Left, |row| {
                if self.address.is_some() { Cell::Blank } else { address(row) }
            })
            .for_people("difference", Style::Prose, |row| Cell::of(describe(row)))
            .for_csv("address", address)
            .for_csv("field", |row| Cell::of(row.difference.field))
            .for_csv("slot", |row| Cell::or_blank(row.difference.slot))
            .for_csv("name", |row| Cell::or_blank(row.name()))
            .for_csv("before", value(0))
            .for_csv("after", value(1))
            .for_csv("uncertain", |row| Cell::of(row.is_uncertain()))
            .write(rows.map(|row| Ok(row?)), &self.form, output)
    }
}
