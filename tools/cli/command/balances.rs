//! The `balances` command, which reports many wallets in many assets, at one block or at the end of
//! each period.
//!
//! `frontend::Report` computes the rows. A balance that is missing or uncertain stays in the
//! listing, and a note at the end counts them.

use std::cell::Cell as Counter;
use std::path::Path;

use anyhow::{Result, bail};
use blockseek::Address;
use blockseek::archive::Archive;
use blockseek::frontend::{Report, ReportRow};

use super::series::{PeriodEnd, Point, dated_table, note_assumed_fork};
use crate::args::{self, BlockArg, Db, FillFrom, Range, WrongUsage};
use crate::output::{Output, counted, escape_controls, note};
use crate::table::{Cell, Csv, Style, Table};

/// Report the ether and token balances of many addresses, at one block or for each period
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek balances db wallets.csv --token 0xa0b86991c6218b36c1d19d4a2e9eb0ce3606eb48 --every month --from 2024-01 --csv
  blockseek balances db 0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640 --token tokenlist.json --nonzero --at 2024-Q1")]
#[command(group(clap::ArgGroup::new("of-series").args(["from", "to", "reverse", "limit"]).multiple(true).requires("every")))]
pub struct Balances {
    #[command(flatten)]
    db: Db,
    /// Addresses, or files of them. A name beside an address in a file appears in the report
    #[arg(value_name = "ADDRESS|FILE", required = true)]
    wallets: Vec<String>,
    /// Add this ERC-20 token, or those in this token list or file of addresses; may be repeated
    #[arg(long, value_name = "CONTRACT|FILE", alias = "tokens")]
    token: Vec<String>,
    /// The block, or a date or time [default: the head]
    #[arg(long, value_name = "N", conflicts_with = "every")]
    at: Option<BlockArg>,
    #[command(flatten)]
    range: Range,
    /// Leave out each balance that is certainly zero
    #[arg(long)]
    nonzero: bool,
    #[command(flatten)]
    fill: FillFrom,
    #[command(flatten)]
    form: Csv,
}

/// `None` if the argument names a file.
fn address_or_file(argument: &str) -> Result<Option<Address>> {
    match args::address(argument) {
        Ok(address) => Ok(Some(address)),
        Err(_) if argument == "-" || Path::new(argument).exists() => Ok(None),
        Err(why) => bail!(WrongUsage(format!("{argument:?} is not a file, and {why}"))),
    }
}

fn asset(row: &ReportRow) -> String {
    let contract = || format!("{:#x}", row.token.unwrap_or_default());
    let name = row.unit.symbol.as_deref().map_or_else(contract, escape_controls);
    if row.unit.decimals.is_some() { name } else { format!("base units of {name}") }
}

fn table(archive: Archive<'_>, has_periods: bool) -> Table<'_, Point<ReportRow>> {
    dated_table::<ReportRow>(archive, has_periods, "no balances")
        .address(|point| point.value.address)
        .for_people("name", Style::Left, |point| {
            Cell::or_blank(point.value.name.as_deref().map(escape_controls))
        })
        .for_people("balance", Style::Decimal, |point| {
            let (row, balance) = (&point.value, &point.value.balance);
            let raw = balance.units.map(|units| units.to_string());
            Cell::value(row.amount().or(raw), balance.is_uncertain)
        })
        .for_people("asset", Style::Left, |point| Cell::of(asset(&point.value)))
        .for_csv("name", |point| Cell::or_blank(point.value.name.as_ref()))
        .for_csv("token", |point| Cell::or_blank(point.value.token.map(|it| format!("{it:#x}"))))
        .for_csv("symbol", |point| Cell::or_blank(point.value.unit.symbol.as_ref()))
        .for_csv("decimals", |point| Cell::or_blank(point.value.unit.decimals))
        .for_csv("balance", |point| Cell::or_blank(point.value.balance.units))
        .for_csv("amount", |point| Cell::or_blank(point.value.amount()))
        .for_csv("uncertain", |point| {
            Cell::or_blank(point.value.balance.is_uncertain.then_some("balance"))
        })
        .column("error", Style::Untrusted, |point| {
            Cell::or_blank(point.value.balance.error.as_ref())
        })
}

impl Balances {
    fn report(&self, archive: Archive<'_>) -> Result<Report> {
        let mut report = Report::default();
        report.is_nonzero = self.nonzero;
        for wallet in &self.wallets {
            match address_or_file(wallet)? {
                Some(address) => report.add_wallet(address, None),
                None => report.add_wallets_from(Path::new(wallet))?,
            }
        }
        for token in &self.token {
            match address_or_file(token)? {
                Some(address) => report.add_token(address, archive)?,
                None => report.add_tokens_from(Path::new(token), archive)?,
            }
        }
        report.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
        Ok(report)
    }

    fn points(&self, archive: Archive<'_>) -> Result<Vec<(u64, Option<PeriodEnd>)>> {
        let Some(every) = self.range.every()? else {
            return Ok(vec![(
                self.range.zone.resolve(self.at.unwrap_or(BlockArg::Latest), archive)?,
                None,
            )]);
        };
        let periods = self.range.arrange(archive.periods(&every, self.range.blocks(archive)?)?)?;
        periods
            .map(|period| period.and_then(|it| Ok((it.block, Some(PeriodEnd::of(&it, archive)?)))))
            .collect()
    }

    pub fn run(self, output: &mut Output) -> Result<()> {
        let source = self.fill.open(&self.db)?;
        let archive = source.archive();
        let (report, points) = (self.report(archive)?, self.points(archive)?);
        let [missing, uncertain] = [0, 0].map(Counter::new);
        let rows = points.iter().flat_map(|(block, sample)| {
            report.rows(archive, *block).map(|row| {
                let row = row?;
                note_assumed_fork(row.balance.assumed_fork, row.block);
                missing.update(|count| count + u64::from(row.balance.units.is_none()));
                uncertain.update(|count| count + u64::from(row.balance.is_uncertain));
                Ok(Point::new(row.block, row, sample.clone()))
            })
        });
        table(archive, self.range.every()?.is_some()).write(rows, &self.form, output)?;
        if missing.get() > 0 {
            let rows = counted(missing.get(), "row");
            note(format_args!(
                "note: no balance could be given in {rows}, so totals would be too low; `error` gives each reason, and --fill-from URL asks a node for what the index does not know"
            ));
        }
        if uncertain.get() > 0 {
            let rows = counted(uncertain.get(), "row");
            note(format_args!(
                "note: the balance is uncertain in {rows}, because the input omits a change; `stat --gaps` and `stat --doubts` list those"
            ));
        }
        Ok(())
    }
}
