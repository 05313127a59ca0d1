use anyhow::Result;
use blockseek::archive::Archive;
use blockseek::frontend;
use blockseek::{AccountChange, Field, SlotChange, SlotValue};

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

fn accounts(archive: Archive<'_>, tracks_storage: bool) -> Table<'_, AccountChange> {
    Table::<AccountChange>::new("no changes")
        .column("block", Style::Right, |change| Cell::of(change.block))
        .address(|change| change.address)
        .column("op", Style::Left, |change| Cell::of(change.op))
        .time(archive, |change| change.block)
        .for_people("change", Style::Prose, move |change| {
            Cell::of(describe(change, tracks_storage))
        })
        .account_in_csv("before_", |change| change.before)
        .account_in_csv("", |change| change.after)
}

fn slots(archive: Archive<'_>) -> Table<'_, SlotChange> {
    let value = |slot: SlotValue| Cell::value(slot.value, slot.uncertain);
    Table::<SlotChange>::new("no changes")
        .column("block", Style::Right, |change| Cell::of(change.block))
        .address(|change| change.address)
        .column("op", Style::Left, |change| Cell::of(change.op))
        .time(archive, |change| change.block)
        .column("slot", Style::Left, |change| Cell::of(change.slot))
        .for_people("before", Style::Left, move |change| value(change.before))
        .for_people("after", Style::Left, move |change| value(change.after))
        .slot_in_csv("before_", |change| change.before)
        .slot_in_csv("", |change| change.after)
}

impl Changes {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let snapshot = self.db.snapshot()?;
        remark(frontend::selection(&snapshot));
        let (from, end) = (self.zone.start(self.block)?, self.to.unwrap_or(self.block));
        let end = self.zone.end(end, snapshot.archive())?;
        let (blocks, cut) =
            frontend::changed_blocks(from, self.to.and(Some(end)), &snapshot, args::wrong_usage)?;
        remark(cut);
        let (archive, form) = (snapshot.archive(), &self.form);
        if self.storage {
            let changes = blocks.map(|blocks| snapshot.storage_changes(blocks)).transpose()?;
            return slots(archive).write(
                changes.into_iter().flatten().map(|it| Ok(it?)),
                form,
                output,
            );
        }
        let changes = blocks.map(|blocks| snapshot.changes(blocks)).transpose()?;
        let table = accounts(archive, snapshot.status()?.tracked.contains(Field::Storage));
        table.write(changes.into_iter().flatten().map(|it| Ok(it?)), form, output)
    }
}
