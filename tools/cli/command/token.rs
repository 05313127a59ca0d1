//! The `--token` option of `get` and `history`, which reads an ERC-20 balance by running the
//! token's `balanceOf`.
//!
//! A token's symbol and decimals can change, so each balance is shown in the unit that the token
//! had at that block.

use anyhow::{Result, bail};
use blockseek::archive::{Archive, Call, Called, Ending, Token};
use blockseek::{Address, U256};
use serde::Serialize;

use super::series::{Series, note_assumed_fork_of};
use crate::output::{Output, escape_controls, note, pairs};
use crate::table::{Cell, Csv, Style};

/// The rows that are read ahead, to see whether one unit can stand in the heading.
const ROWS_AHEAD: usize = 1000;

#[derive(Serialize)]
struct Balance {
    block: u64,
    #[serde(skip)]
    units: Option<U256>,
    /// The token's symbol and decimals at the same block.
    #[serde(skip)]
    token: Token,
    balance: Option<String>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    uncertain: &'static [&'static str],
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl Balance {
    fn of(called: Called) -> Result<Self> {
        if let (Ending::Unknown(_), Some(why)) = (&called.ending, called.failure()) {
            // The error about an address that is not kept has its own advice.
            let has_advice = why.contains("--fill-from");
            bail!("{why}{}", if has_advice { "" } else { "; --fill-from URL asks a node for it" });
        }
        let units = called.number();
        Ok(Self {
            block: called.block,
            units,
            token: Token::default(),
            balance: units.map(|units| units.to_string()),
            uncertain: if called.uncertain.is_some() { &["balance"] } else { &[] },
            error: blockseek::frontend::no_balance(&called),
        })
    }

    /// The unit to show. A zero from before the token was deployed, or after it was destroyed, has
    /// none.
    fn unit(&self) -> Option<String> {
        let needs_unit = |units: &U256| !units.is_zero() || self.token != Token::default();
        self.units.filter(needs_unit).map(|_| unit(&self.token))
    }
}

fn unit(token: &Token) -> String {
    match (token.decimals, token.symbol.as_deref().map(escape_controls)) {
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
    note_assumed_fork_of(&called);
    called.uncertain.iter().for_each(|what| note(format_args!("note: {what} is uncertain")));
    let Balance { units, balance, uncertain, error, .. } = Balance::of(called)?;
    let Some(units) = units else {
        bail!(
            "{contract:#x} gives no balance at block {block}: {}",
            escape_controls(&error.unwrap_or_default())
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
    // An address that never had code would pass for a token that nobody holds.
    series.archive.token(contract, *series.blocks.end())?;
    let (call, is_json) = (Call::balance_of(contract, owner).lenient(), output.is_json);
    let mut rows = series.calls(&call, move |called| {
        let token = (!is_json).then(|| series.archive.token(contract, called.block));
        Ok(Balance { token: token.transpose()?.unwrap_or_default(), ..Balance::of(called)? })
    })?;
    let mut first_rows = Vec::new();
    while first_rows.len() < ROWS_AHEAD && first_rows.last().is_none_or(Result::is_ok) {
        let Some(row) = rows.next() else { break };
        first_rows.push(row);
    }
    let mut units = first_rows.iter().flatten().filter_map(|point| point.value.unit());
    let common = units.next().filter(|first| units.all(|other| other == *first));
    let heading = common.as_ref().map_or("balance".into(), |unit| format!("balance ({unit})"));
    let table = series
        .table::<Balance>()
        .for_people(&heading, Style::Decimal, |point| {
            let Balance { units, uncertain, token, .. } = &point.value;
            units.map_or(Cell::Blank, |it| {
                Cell::value(Some(shown(token, it)), !uncertain.is_empty())
            })
        })
        .for_people("unit", Style::Left, |point| {
            Cell::or_blank(point.value.unit().filter(|own| Some(own) != common.as_ref()))
        })
        .for_csv("balance", |point| Cell::or_blank(point.value.units))
        .for_csv("amount", |point| {
            Cell::or_blank(point.value.units.and_then(|it| point.value.token.amount(it)))
        })
        .for_csv("symbol", |point| Cell::or_blank(point.value.token.symbol.as_ref()))
        .for_csv("uncertain", |point| Cell::of(point.value.uncertain.join(" ")));
    series.finish(table, |balance| balance.error.clone()).write(
        first_rows.into_iter().chain(rows),
        form,
        output,
    )
}
