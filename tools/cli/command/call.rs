//! The `call` command, which runs a contract's function at one block, or lists its results over a
//! range of blocks.

use alloy_primitives::hex;
use anyhow::{Result, bail};
use blockseek::archive::{self, Called, Ending, Function};
use blockseek::{Address, Bytes, U256};
use serde::Serialize;
use serde_json::Value;

use super::series::{Series, note_assumed_fork_of};
use crate::args::{self, BlockArg, Db, FillFrom, Range, WrongUsage};
use crate::output::{Output, escape_controls, note};
use crate::table::{Cell, Csv, Style};

/// Run a contract's function at a block, or list each result that it has had
#[derive(clap::Args)]
#[command(after_help = "Examples:
  blockseek call db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 'totalSupply()(uint256)' --at 17073191
  blockseek call db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 'balanceOf(address)(uint256)' 0x88e6a0c2ddd26feeb64f039a2c41296fcb3f5640 --history
  blockseek call db 0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2 0x18160ddd --every month --csv")]
#[command(group(clap::ArgGroup::new("listing").args(["history", "every"]).multiple(true).conflicts_with("at")))]
#[command(group(clap::ArgGroup::new("of-listing").args(["from", "to", "reverse", "limit"]).multiple(true).requires("listing")))]
pub struct Call {
    #[command(flatten)]
    db: Db,
    /// The contract
    #[arg(value_parser = args::address)]
    contract: Address,
    /// A signature such as 'balanceOf(address)(uint256)', or the call's data in hex
    #[arg(value_name = "SIGNATURE|DATA")]
    function: String,
    /// The function's arguments, spelt as for `cast`
    #[arg(value_name = "ARG", allow_negative_numbers = true)]
    arguments: Vec<String>,
    /// The block, or a date or time [default: the head]
    #[arg(long, value_name = "N", alias = "block")]
    at: Option<BlockArg>,
    /// List the first block's result, and then each that differs
    #[arg(long)]
    history: bool,
    #[command(flatten)]
    range: Range,
    /// Who sends the call [default: the zero address]
    #[arg(long, value_name = "ADDRESS", value_parser = args::address, alias = "sender")]
    caller: Option<Address>,
    /// The wei to send with the call
    #[arg(long, value_name = "WEI", value_parser = wei)]
    value: Option<U256>,
    /// The gas limit [default and maximum: 50,000,000]
    #[arg(long, value_name = "GAS", value_parser = args::number)]
    gas: Option<u64>,
    #[command(flatten)]
    fill: FillFrom,
    #[command(flatten)]
    form: Csv,
}

fn wei(text: &str) -> Result<U256, &'static str> {
    args::numbered_slot(text).map(Into::into).map_err(|_| "expected a whole number of wei")
}

#[derive(Serialize)]
struct Line {
    #[serde(flatten)]
    called: Called,
    /// `None` unless the result has the signature's types.
    values: Option<Vec<Value>>,
}

/// As `cast` prints it.
fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(parts) => format!("[{}]", Vec::from_iter(parts.iter().map(plain)).join(", ")),
        other => other.to_string(),
    }
}

fn decode(function: Option<&Function>, output: &Bytes) -> blockseek::Result<Vec<Value>> {
    function.map_or(Ok(Vec::new()), |function| function.decode(output))
}

impl Call {
    fn message(&self) -> Result<(Option<Function>, archive::Call)> {
        let wrong = |error: blockseek::Error| WrongUsage(error.to_string());
        let warnings = self.arguments.iter().filter_map(|it| args::checked_address(it).ok()?.1);
        warnings.for_each(|warning| note(format_args!("warning: {warning}")));
        let (function, data) = match hex::decode(self.function.trim()) {
            Ok(data) if self.arguments.is_empty() => (None, data.into()),
            Ok(_) => {
                bail!(WrongUsage("arguments need a signature, in place of data in hex".into()))
            }
            Err(_) => {
                let function: Function = self.function.parse().map_err(wrong)?;
                let data = function.encode(&self.arguments).map_err(wrong)?;
                (Some(function), data)
            }
        };
        let call = archive::Call::new(self.contract)
            .data(data)
            .caller(self.caller.unwrap_or_default())
            .value(self.value.unwrap_or_default());
        Ok((function, self.gas.into_iter().fold(call, archive::Call::gas)))
    }

    pub fn run(self, output: &mut Output) -> Result<()> {
        let (function, call) = self.message()?;
        let (source, function) = (self.fill.open(&self.db)?, function.as_ref());
        let every = self.range.every()?;
        if self.history || every.is_some() {
            let series = Series::new(source.archive(), &self.range, every)?;
            return list(
                &series.with_transactions(!output.is_json),
                &call,
                function,
                &self.form,
                output,
            );
        }
        if self.form.csv {
            bail!(WrongUsage("--csv is for --history and --every".into()));
        }
        let block =
            self.range.zone.resolve(self.at.unwrap_or(BlockArg::Latest), source.archive())?;
        let called = source.archive().call(&call, block)?;
        note_assumed_fork_of(&called);
        let result = match (&called.ending, called.failure().unwrap_or_default()) {
            (Ending::Returned(result), _) => result.clone(),
            (Ending::Reverted(data), failure) if !data.is_empty() && !failure.contains(':') => {
                bail!("{failure}, with the data {data}")
            }
            (_, failure) => bail!("{}", escape_controls(&failure)),
        };
        let values = decode(function, &result)?;
        let lines = Vec::from_iter(values.iter().map(|value| escape_controls(&plain(value))));
        let text = if lines.is_empty() { result.to_string() } else { lines.join("\n") };
        Ok(output.either(&Line { called, values: Some(values) }, || text)?)
    }
}

fn list(
    series: &Series<'_>,
    call: &archive::Call,
    function: Option<&Function>,
    form: &Csv,
    output: &mut Output,
) -> Result<()> {
    let (mut table, count) = (series.table::<Line>(), function.map_or(0, Function::returns));
    let value = |line: &Line, place: usize| line.values.as_ref()?.get(place).map(plain);
    for place in 0..count {
        let name = if count == 1 { "value".into() } else { format!("value_{}", place + 1) };
        table = table.column(&name, Style::Left, move |it| Cell::or_blank(value(&it.value, place)));
    }
    let show = |called: Called| {
        let values = called.output().and_then(|output| decode(function, output).ok());
        Ok(Line { called, values })
    };
    let table = table
        .for_people("result", Style::Left, |point| {
            let Line { called, values } = &point.value;
            Cell::or_blank(called.output().filter(|_| values.as_ref().is_none_or(Vec::is_empty)))
        })
        .for_csv("result", |point| Cell::or_blank(point.value.called.output()));
    series.finish(table, |line| line.called.failure()).write(
        series.calls(call, show)?,
        form,
        output,
    )
}
