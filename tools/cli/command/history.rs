//! The `history` command.
//!
//! By default it lists the entries of an account's or a slot's stored history. With `--token` or
//! `--every` there is no stored history to list, so it computes a series of values instead.

use anyhow::Result;
use blockseek::archive::Archive;
use blockseek::frontend::{self, IndexStart, TransactionRef, Transactions};
use blockseek::storage::Location;
use blockseek::{Account, Address, Change, Op, Subject};
use serde::Serialize;
use serde_json::json;

use super::series::{At, Series};
use super::variable::VariableJson;
use crate::args::{self, BlockArg, Db, FillFrom, Range, Slot};
use crate::output::{Output, remark};
use crate::table::{Cell, Csv, Style, Table};

/// List the changes of an account, a slot or a token balance, or its value over time
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek history db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --reverse --limit 10 --values
  blockseek history db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 --plot
  blockseek history db 0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640 --token 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2
  blockseek history db 0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640 --every month --csv")]
pub struct History {
    #[command(flatten)]
    db: Db,
    /// The account
    #[arg(value_parser = args::address)]
    address: Address,
    #[command(flatten)]
    range: Range,
    /// Only changes of this kind: C (created), U (updated) or D (deleted)
    #[arg(long, value_name = "C|U|D", conflicts_with_all = ["token", "every"])]
    op: Option<Op>,
    #[command(flatten)]
    slot: Slot,
    /// List its balance of this ERC-20 token
    #[arg(long, value_name = "CONTRACT", value_parser = args::address, conflicts_with = "slot")]
    token: Option<Address>,
    /// Add the values after each change, and in JSON and CSV its transaction
    #[arg(long, group = "view")]
    values: bool,
    /// Print only the number of changes
    #[arg(long, group = "view", conflicts_with_all = ["token", "every", "csv"])]
    count: bool,
    /// Draw a bar chart of the number of changes over the blocks
    #[arg(long, group = "view", conflicts_with_all = ["token", "every", "csv"])]
    plot: bool,
    #[command(flatten)]
    fill: FillFrom,
    #[command(flatten)]
    form: Csv,
}

#[derive(Serialize)]
struct WithValue<T> {
    #[serde(flatten)]
    change: Change,
    #[serde(flatten)]
    value: T,
    timestamp: Option<u64>,
    #[serde(flatten)]
    made_by: TransactionRef,
}

/// A change without its values. The transaction is shown only to people.
#[derive(Serialize)]
#[serde(transparent)]
struct WithoutValue {
    change: Change,
    #[serde(skip)]
    made_by: TransactionRef,
}

type Changes<'a> = Box<dyn Iterator<Item = blockseek::Result<Change>> + 'a>;

fn table<'a, T: Serialize>(change: impl Fn(&T) -> Change + Copy + 'a) -> Table<'a, T> {
    Table::new("no changes")
        .column("block", Style::Right, move |row| Cell::of(change(row).block))
        .column("op", Style::Left, move |row| Cell::of(change(row).op))
}

fn table_with_values<'a, T: Serialize + 'a>(
    archive: Archive<'a>,
    values: impl FnOnce(Table<'a, WithValue<T>>) -> Table<'a, WithValue<T>>,
) -> Table<'a, WithValue<T>> {
    values(table(|row: &WithValue<T>| row.change))
        .time(archive, |row| row.change.block)
        .made_by(|row| row.made_by)
}

impl History {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let (location, every) = (self.slot.location()?, self.range.every()?);
        let source = self.fill.open(&self.db)?;
        if self.token.is_none() && every.is_none() {
            return self.list_changes(source.archive(), location.as_ref(), output);
        }
        let (archive, address) = (source.archive(), self.address);
        let series = Series::new(archive, &self.range, every)?;
        let series = series.with_transactions(self.values || !output.is_json);
        match (self.token, &location) {
            (Some(token), _) => {
                super::token::history(&series, [token, address], &self.form, output)
            }
            (None, Some(location)) => {
                let read = |block| {
                    Ok(At {
                        block,
                        value: VariableJson(archive.variable(address, location, block)?, location),
                    })
                };
                let table = series
                    .table::<At<VariableJson<'_>>>()
                    .variable(location, |it| &it.value.value.0);
                table.write(series.samples(read)?, &self.form, output)
            }
            (None, None) => {
                let read = |block| Ok(At { block, value: archive.account(address, block)? });
                let table = series.table::<At<Account>>().account(|point| point.value.value);
                table.write(series.samples(read)?, &self.form, output)
            }
        }
    }

    fn list_changes(
        &self,
        archive: Archive<'_>,
        location: Option<&Location>,
        output: &mut Output,
    ) -> Result<()> {
        let (snapshot, (typed, from, to)) = (archive.snapshot(), self.range.bounds(archive)?);
        let subject = Subject::from((self.address, location.map(Location::slot)));
        let history =
            snapshot.history(subject).from(from).to(to).op(self.op).reverse(self.range.reverse);
        let limit = self.range.limit.unwrap_or(u64::MAX);
        let changes = || -> Result<Changes<'_>> {
            Ok(match location {
                Some(location) => Box::new(history.of_variable(location)?.take(limit as usize)),
                None => Box::new(history.iter()?.take(limit as usize)),
            })
        };
        // With `--reverse --limit`, the listing may end long after the index begins. The note about
        // the index's start then applies only if the oldest row shown reaches it.
        let reached = match self.range.limit.filter(|_| self.range.reverse) {
            Some(limit) => changes()?.nth((limit as usize).saturating_sub(1)).transpose()?,
            None => None,
        };
        let (typed, start) =
            reached.map_or((typed, from.unwrap_or(0)), |it| (BlockArg::Number(it.block), it.block));
        remark(IndexStart::if_reached_by(typed, start, snapshot)?);
        remark(frontend::open_doubt_note(subject, snapshot)?);
        if self.count {
            let count = match location.is_none_or(Location::is_whole_slot) {
                true => history.count()?.min(limit),
                false => changes()?.try_fold(0, |count, change| change.map(|_| count + 1))?,
            };
            return Ok(output.either(&json!({"count": count}), || count)?);
        }
        if self.plot && changes()?.next().is_some() {
            let status = snapshot.status()?;
            let (first, head) = (status.first_block.unwrap_or(0), status.head.unwrap_or(0));
            let blocks = from.unwrap_or(0).max(first)..=to.unwrap_or(head).min(head);
            return super::plot::draw(changes()?, blocks, output);
        }
        if self.values {
            return self.list_values(archive, location, changes()?, output);
        }
        // Programs that want transactions ask for --values, so that this listing stays fast for them.
        let (is_for_people, mut transactions) =
            (!output.is_json && !self.form.csv, Transactions::new(snapshot));
        let rows = changes()?.map(|change| {
            let change = change?;
            let made_by = match location {
                _ if !is_for_people => TransactionRef::default(),
                Some(location) => transactions.of_variable(self.address, location, change.block)?,
                None => transactions.of(self.address, change.block)?,
            };
            Ok(WithoutValue { change, made_by })
        });
        table(|row: &WithoutValue| row.change)
            .time(archive, |row| row.change.block)
            .made_by_for_people(|row| row.made_by)
            .write(rows, &self.form, output)
    }

    fn list_values(
        &self,
        archive: Archive<'_>,
        location: Option<&Location>,
        changes: Changes<'_>,
        output: &mut Output,
    ) -> Result<()> {
        let (address, mut cursor) = (self.address, archive.snapshot().cursor());
        let mut transactions = Transactions::new(archive.snapshot());
        let Some(location) = location else {
            let rows = changes.map(|change| {
                let (change, block) = change.map(|change| (change, change.block))?;
                let made_by = transactions.of(address, block)?;
                let value =
                    archive.fill_account(cursor.account(address, block)?, address, block)?;
                Ok(WithValue { change, value, timestamp: archive.timestamp(block)?, made_by })
            });
            let table =
                table_with_values::<Account>(archive, |table| table.account(|row| row.value));
            return table.write(rows, &self.form, output);
        };
        let rows = changes.map(|change| {
            let (change, block) = change.map(|change| (change, change.block))?;
            let made_by = transactions.of_variable(address, location, block)?;
            let value = VariableJson(archive.variable(address, location, block)?, location);
            Ok(WithValue { change, value, timestamp: archive.timestamp(block)?, made_by })
        });
        let table = table_with_values::<VariableJson<'_>>(archive, |table| {
            table.variable(location, |row| &row.value.0)
        });
        table.write(rows, &self.form, output)
    }
}
