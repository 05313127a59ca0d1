//! `--token`, for `get` and `history`.

use anyhow::{Result, bail};
use blockseek::archive::{Archive, Call, Called, Ending, Token};
use blockseek::{Address, U256};
use serde::Serialize;

use super::series::{Series, mention_rules};
use crate::output::{Output, harmless, note, pairs};
use crate::table::{Cell, Csv, Style};

#[derive(Serialize)]
struct Balance {
    block: u64,
    #[serde(skip)]
    units: Option<U256>,
    balance: Option<String>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    uncertain: &'static [&'static str],
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl Balance {
    fn of(called: Called) -> Result<Self> {
        if let Ending::Unknown(what) = &called.ending {
            bail!("{what} is unknown to the index; --fill-from URL asks a node for it");
        }
        let units = called.number();
        Ok(Self {
            block: called.block,
            units,
            balance: units.map(|units| units.to_string()),
            uncertain: if called.uncertain.is_some() { &["balance"] } else { &[] },
            error: blockseek::frontend::no_balance(&called),
        })
    }
}

fn unit(token: &Token) -> String {
    match (token.decimals, token.symbol.as_deref().map(harmless)) {
        (Some(_), symbol) => symbol.unwrap_or("tokens".into()),
        (None, Some(symbol)) => format!("base units of {symbol}"),
        (None, None) => "base units".into(),
    }
}

fn shown(token: &Token, units: U256) -> String {
    token.amount(units).unwrap_or(units.to_string())
}

pub fn get(
    archive: Archive<'_>,
    [contract, owner]: [Address; 2],
    block: u64,
    output: &mut Output,
) -> Result<()> {
    let called = archive.call(&Call::balance_of(contract, owner).lenient(), block)?;
    let token = archive.token(contract, block)?;
    mention_rules(&called);
    called.uncertain.iter().for_each(|what| note(format_args!("note: {what} is uncertain")));
    let Balance { units, balance, uncertain, error, .. } = Balance::of(called)?;
    let Some(units) = units else {
        bail!(
            "{contract:#x} gives no balance at block {block}: {}",
            harmless(&error.unwrap_or_default())
        );
    };
    #[derive(Serialize)]
    struct Line<'a> {
        balance: Option<String>,
        decimals: Option<u8>,
        symbol: Option<&'a str>,
        uncertain: &'a [&'a str],
    }
    let line =
        Line { balance, decimals: token.decimals, symbol: token.symbol.as_deref(), uncertain };
    Ok(output.either(&line, || {
        let mark = if uncertain.is_empty() { "" } else { " (uncertain)" };
        let balance = format!("{} {}{mark}", shown(&token, units), unit(&token));
        let in_units = token.decimals.map(|_| ("base units", units.to_string()));
        pairs([("block", block.to_string()), ("balance", balance)].into_iter().chain(in_units))
    })?)
}

pub fn history(
    series: &Series<'_>,
    [contract, owner]: [Address; 2],
    form: &Csv,
    output: &mut Output,
) -> Result<()> {
    let token = &series.archive.token(contract, *series.blocks.end())?;
    let call = Call::balance_of(contract, owner).lenient();
    series
        .table::<Balance>()
        .for_people(&format!("balance ({})", unit(token)), Style::Decimal, |point| {
            let Balance { units, uncertain, .. } = point.value;
            units.map_or(Cell::Blank, |it| {
                Cell::value(Some(shown(token, it)), !uncertain.is_empty())
            })
        })
        .for_csv("balance", |point| Cell::or_blank(point.value.units))
        .for_csv("amount", |point| {
            Cell::or_blank(point.value.units.and_then(|it| token.amount(it)))
        })
        .for_csv("symbol", |_| Cell::or_blank(token.symbol.as_ref()))
        .for_csv("uncertain", |point| Cell::of(point.value.uncertain.join(" ")))
        .column("error", Style::Foreign, |point| Cell::or_blank(point.value.error.as_ref()))
        .write(series.calls(&call, Balance::of)?, form, output)
}
