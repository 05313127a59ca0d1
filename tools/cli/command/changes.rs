//! The `changes` command, which lists the accounts or the slots that a range of blocks changed,
//! with their values before and after.

use anyhow::Result;
use blockseek::archive::Archive;
use blockseek::frontend::{self, TransactionRef, Transactions};
use blockseek::{AccountChange, Address, Field, SlotChange, SlotValue};
use serde::Serialize;

use crate::args::{self, BlockArg, Db};
use crate::output::{Output, brief_field, remark};
use crate::table::{Cell, Csv, Style, Table};

/// List what a block, or a range of blocks, changed
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek changes db 17073191
  blockseek changes db 17073191 --to latest --storage --json")]
pub struct Changes {
    #[command(flatten)]
    db: Db,
    /// The block, or the first of the range; or a month or quarter, such as 2024-01
    block: BlockArg,
    /// The last block of the range
    #[arg(long, value_name = "N")]
    to: Option<BlockArg>,
    /// List only the changes of this account, or with --storage of its slots
    #[arg(long, value_name = "ADDRESS", value_parser = args::address)]
    address: Option<Address>,
    /// List storage slots instead of accounts
    #[arg(long)]
    storage: bool,
    #[command(flatten)]
    zone: args::Zone,
    #[command(flatten)]
    form: Csv,
}

/// A line for each field that differs.
fn describe(change: &AccountChange, tracks_storage: bool) -> String {
    let (before, after) = (&change.before, &change.after);
    let differs = [
        before.balance != after.balance,
        before.nonce != after.nonce,
        before.code_hash != after.code_hash,
    ];
    let fields = [Field::Balance, Field::Nonce, Field::Code].into_iter().zip(differs);
    let lines = fields.filter(|(_, differs)| *differs).map(|(name, _)| {
        format!("{name:<7}  {} → {}", brief_field(before, name), brief_field(after, name))
    });
    let rest = if tracks_storage { "storage" } else { "values not recorded" };
    lines.reduce(|lines, line| lines + "\n" + &line).unwrap_or(rest.into())
}

/// A change, with its transaction and any standard name of its slot.
#[derive(Serialize)]
struct Row<T> {
    #[serde(flatten)]
    change: T,
    #[serde(flatten)]
    made_by: TransactionRef,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<&'static str>,
}

fn accounts(archive: Archive<'_>, tracks_storage: bool) -> Table<'_, Row<AccountChange>> {
    Table::<Row<AccountChange>>::new("no changes")
        .column("block", Style::Right, |row| Cell::of(row.change.block))
        .address(|row| row.change.address)
        .column("op", Style::Left, |row| Cell::of(row.change.op))
        .time(archive, |row| row.change.block)
        .account_in_csv("before_", |row| row.change.before)
        .account_in_csv("", |row| row.change.after)
        .made_by(|row| row.made_by)
        .for_people("change", Style::Prose, move |row| {
            Cell::of(describe(&row.change, tracks_storage))
        })
}

fn slots(archive: Archive<'_>) -> Table<'_, Row<SlotChange>> {
    let value = |slot: SlotValue| Cell::value(slot.value, slot.uncertain);
    Table::<Row<SlotChange>>::new("no changes")
        .column("block", Style::Right, |row| Cell::of(row.change.block))
        .address(|row| row.change.address)
        .column("op", Style::Left, |row| Cell::of(row.change.op))
        .time(archive, |row| row.change.block)
        .column("slot", Style::Left, |row| Cell::of(row.change.slot))
        .for_people("name", Style::Left, |row| Cell::or_blank(row.name))
        .for_people("before", Style::Left, move |row| value(row.change.before))
        .for_people("after", Style::Left, move |row| value(row.change.after))
        .slot_in_csv("before_", |row| row.change.before)
        .slot_in_csv("", |row| row.change.after)
        .made_by(|row| row.made_by)
        .for_csv("name", |row| Cell::or_blank(row.name))
}

impl Changes {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let snapshot = self.db.snapshot()?;
        remark(frontend::address_filter_note(&snapshot).filter(|_| self.address.is_none()));
        let (from, end) = (self.zone.start(self.block)?, self.to.unwrap_or(self.block));
        let end = self.zone.end(end, snapshot.archive())?;
        let (blocks, cut) =
            frontend::changed_blocks(from, self.to.and(Some(end)), &snapshot, args::wrong_usage)?;
        remark(cut);
        let (archive, mut transactions) = (snapshot.archive(), Transactions::new(&snapshot));
        if self.storage {
            let rows = frontend::slot_changes(&snapshot, blocks, self.address)?.map(|change| {
                let change = change?;
                let made_by = transactions.of((change.address, change.slot), change.block)?;
                Ok(Row { change, made_by, name: frontend::slot_name(change.slot) })
            });
            return slots(archive).write(rows, &self.form, output);
        }
        let rows = frontend::account_changes(&snapshot, blocks, self.address)?.map(|change| {
            let change = change?;
            Ok(Row { change, made_by: transactions.of(change.address, change.block)?, name: None })
        });
        let table = accounts(archive, snapshot.status()?.tracked.contains(Field::Storage));
        table.write(rows, &self.form, output)
    }
}
