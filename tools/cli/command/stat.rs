//! The `stat` command, which shows an index's range, totals and sizes, or lists its gaps or its
//! doubts.

use anyhow::Result;
use blockseek::{Doubt, Fork, Gap, Snapshot, Status, Usage};
use indicatif::HumanCount;
use serde::Serialize;
use serde_json::{Value, json};

use crate::args::{Db, WrongUsage};
use crate::output::{Output, counted, pairs, size};
use crate::table::{Cell, Csv, Style, Table};

/// Show what an index holds, and the space it takes
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek stat db
  blockseek stat db --gaps --json")]
pub struct Stat {
    #[command(flatten)]
    db: Db,
    /// List the gaps: changes that the input omitted, found where an old value did not match
    #[arg(long)]
    gaps: bool,
    /// List the doubts: other evidence that the input omitted something
    #[arg(long, conflicts_with = "gaps")]
    doubts: bool,
    #[command(flatten)]
    form: Csv,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    status: Status,
    #[serde(flatten)]
    usage: Value,
}

impl Stat {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let snapshot = self.db.snapshot()?;
        if self.gaps {
            return list_gaps(&snapshot, &self.form, output);
        }
        if self.doubts {
            return list_doubts(&snapshot, &self.form, output);
        }
        if self.form.csv {
            return Err(WrongUsage("--csv is for --gaps and --doubts".into()).into());
        }
        let (status, usage) = (snapshot.status()?, snapshot.usage()?);
        let tables = usage.tables.iter().map(|table| {
            (table.name.to_owned(), json!({"entries": table.entries, "bytes": table.bytes}))
        });
        let only =
            snapshot.only()?.map(|only| Vec::from_iter(only.iter().map(|it| format!("{it:#x}"))));
        let (forks, format) = (snapshot.forks()?, snapshot.format()?);
        let json = json!({
            "forks": forks,
            "only": only,
            "format": format,
            "size_bytes": usage.file_bytes,
            "page_size": usage.page_size,
            "free_pages": usage.free_pages,
            "tables": Value::Object(tables.collect()),
            "oldest_reader": usage.oldest_reader.map(|reader| json!({"pid": reader.pid, "commits_behind": reader.commits_behind})),
        });
        Ok(output.either(&Report { status, usage: json }, || {
            describe(&status, &usage, format) + &describe_forks(&forks) + &describe_list(only)
        })?)
    }
}

fn describe(status: &Status, usage: &Usage, format: u32) -> String {
    let none = || "none".to_owned();
    let blocks = status.first_block.zip(status.head).map(|(first, head)| {
        format!("{first} to {head}{}", if status.pruned { " (pruned)" } else { "" })
    });
    let summary = pairs([
        ("blocks", blocks.unwrap_or_else(none)),
        (
            "base state",
            status
                .base_block
                .map_or("none: what the dump did not show is unknown".into(), |block| {
                    format!("block {block}")
                }),
        ),
        (
            "proved",
            status
                .proved_block
                .map_or_else(none, |block| format!("block {block}, by its state root")),
        ),
        ("chain id", status.chain_id.map_or("unknown".into(), |id| id.to_string())),
        (
            "tracks",
            if status.tracked.is_empty() {
                "history only".into()
            } else {
                status.tracked.to_string()
            },
        ),
        ("accounts", HumanCount(status.accounts).to_string()),
        ("account changes", HumanCount(status.changes).to_string()),
        ("slot changes", HumanCount(status.storage_changes).to_string()),
        ("gaps", HumanCount(status.gaps).to_string()),
        ("doubts", HumanCount(status.doubts).to_string()),
        (
            "format",
            format!("{format}{}", if format == 1 { ", which `upgrade` makes smaller" } else { "" }),
        ),
        ("size", size(usage.file_bytes)),
        (
            "free pages",
            format!(
                "{} ({})",
                HumanCount(usage.free_pages),
                size(usage.free_pages * usage.page_size)
            ),
        ),
        (
            "oldest reader",
            usage.oldest_reader.map_or_else(none, |reader| {
                format!(
                    "process {}, {} behind",
                    reader.pid,
                    counted(reader.commits_behind, "commit")
                )
            }),
        ),
    ]);
    let rows = usage.tables.iter().filter(|table| table.entries > 0).map(|table| {
        format!(
            "\n{:<15}  {:>14}  {:>10}",
            table.name,
            HumanCount(table.entries).to_string(),
            size(table.bytes)
        )
    });
    format!(
        "{summary}\n{:<15}  {:>14}  {:>10}{}",
        "table",
        "entries",
        "size",
        rows.collect::<String>()
    )
}

fn describe_forks(forks: &[Fork]) -> String {
    let lines: String = forks.iter().map(|fork| format!("\n  {fork}")).collect();
    format!("\nforks:{}", if forks.is_empty() { " unknown" } else { &lines })
}

fn describe_list(only: Option<Vec<String>>) -> String {
    only.map_or(String::new(), |only| {
        format!("\nonly these are kept, and any other address is unknown:\n{}", only.join("\n"))
    })
}

/// Adds a CSV column for each of these keys of a row's JSON.
fn keys<'a, T: Serialize>(table: Table<'a, T>, keys: &[&'static str]) -> Table<'a, T> {
    keys.iter().copied().fold(table, |table, key| {
        table.for_csv(key, move |row| Cell::or_blank(json!(row)[key].as_str()))
    })
}

fn list_gaps(snapshot: &Snapshot, form: &Csv, output: &mut Output) -> Result<()> {
    let table = Table::<Gap>::new("no gaps")
        .column("since", Style::Right, |gap| Cell::of(gap.since))
        .block(snapshot.archive(), |gap| gap.block)
        .for_people("gap", Style::Prose, |gap| Cell::of(gap));
    let table = keys(table, &["address", "field", "slot", "known", "found"]);
    table.write(snapshot.gaps()?.map(|gap| Ok(gap?)), form, output)
}

fn list_doubts(snapshot: &Snapshot, form: &Csv, output: &mut Output) -> Result<()> {
    let table = Table::<Doubt>::new("no doubts")
        .column("since", Style::Right, |doubt| Cell::of(doubt.since))
        .column("until", Style::Right, |doubt| Cell::or_blank(doubt.until))
        .block(snapshot.archive(), |doubt| doubt.block)
        .for_people("doubt", Style::Prose, |doubt| Cell::of(doubt));
    let table = keys(table, &["address", "field", "cause"]);
    table.write(snapshot.doubts()?.map(|doubt| Ok(doubt?)), form, output)
}
