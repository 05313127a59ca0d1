//! Results on stdout, for people or as JSON; everything else on stderr.

use std::fmt::Display;
use std::io::{self, BufWriter, Stdout, Write};

use alloy_primitives::KECCAK256_EMPTY;
use blockseek::{Account, Field, SlotValue, U256};
use serde::Serialize;

pub struct Output {
    pub is_json: bool,
    stdout: BufWriter<Stdout>,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        Self { is_json, stdout: BufWriter::with_capacity(1 << 16, io::stdout()) }
    }

    pub fn json(&mut self, value: &impl Serialize) -> io::Result<()> {
        serde_json::to_writer(&mut self.stdout, value)?;
        self.stdout.write_all(b"\n")
    }

    /// One result, in the form that was asked for.
    pub fn either<D: Display>(
        &mut self,
        json: &impl Serialize,
        text: impl FnOnce() -> D,
    ) -> io::Result<()> {
        if self.is_json {
            self.json(json)
        } else {
            writeln!(self.stdout, "{}", text().to_string().trim_end())
        }
    }

    /// A line that only people get.
    pub fn text(&mut self, line: impl Display) -> io::Result<()> {
        if self.is_json { Ok(()) } else { writeln!(self.stdout, "{line}") }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stdout.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stdout.flush()
    }
}

/// Writes a line to stderr, which may be closed.
pub fn note(message: impl Display) {
    let lines: Vec<String> = message.to_string().split('\n').map(harmless).collect();
    let _ = writeln!(io::stderr(), "{}", lines.join("\n"));
}

/// Escapes what a terminal would obey rather than show.
pub fn harmless(text: &str) -> String {
    let is_active = |letter: char| {
        letter.is_control()
            || matches!(letter, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}' | '\u{2028}' | '\u{2029}')
    };
    text.chars()
        .map(|letter| {
            if is_active(letter) { format!("\\u{:04x}", u32::from(letter)) } else { letter.into() }
        })
        .collect()
}

/// Names and values in two aligned columns.
pub fn pairs(pairs: impl IntoIterator<Item = (&'static str, String)>) -> String {
    let pairs: Vec<_> = pairs.into_iter().collect();
    let width = pairs.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    pairs.iter().map(|(name, value)| format!("{name:width$}  {value}\n")).collect()
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

/// "1 block", "1,200 blocks".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(count), if count == 1 { "" } else { "s" })
}

pub fn ether(wei: U256) -> String {
    let digits = format!("{:0>19}", wei.to_string());
    let (whole, fraction) = digits.split_at(digits.len() - 18);
    format!("{whole}.{fraction}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

fn or_unknown(value: Option<impl Display>) -> String {
    value.map_or("unknown".into(), |value| value.to_string())
}

/// A field for people, marked if it is uncertain.
pub fn field(account: &Account, field: Field) -> String {
    let value =
        match field {
            Field::Balance => {
                or_unknown(account.balance.map(|wei| format!("{wei} wei ({} ether)", ether(wei))))
            }
            Field::Nonce => or_unknown(account.nonce),
            _ => or_unknown(account.code_hash.map(|hash| {
                if hash == KECCAK256_EMPTY { "none".into() } else { hash.to_string() }
            })),
        };
    if account.uncertain.contains(field) { value + " (uncertain)" } else { value }
}

pub fn slot(slot: &SlotValue) -> String {
    or_unknown(slot.value) + if slot.uncertain { " (uncertain)" } else { "" }
}

pub const ACCOUNT_HEADING: &str =
    "                 balance (wei)                     balance (ether)    nonce  code    ";

/// An account under [`ACCOUNT_HEADING`]; `?` marks an uncertain value.
pub fn account_columns(account: &Account) -> String {
    let mark = |field, value: String| {
        if account.uncertain.contains(field) { format!("?{value}") } else { value }
    };
    let ether = account.balance.map(ether).unwrap_or_default();
    let (whole, fraction) = ether.split_at(ether.find('.').unwrap_or(ether.len()));
    let code = account.code_hash.map(|hash| {
        if hash == KECCAK256_EMPTY { "none".into() } else { hash.to_string()[..8].to_owned() }
    });
    let (wei, nonce) = (
        mark(Field::Balance, or_unknown(account.balance)),
        mark(Field::Nonce, or_unknown(account.nonce)),
    );
    format!(
        "{wei:>30}  {whole:>15}{fraction:<19}  {nonce:>7}  {:<8}",
        mark(Field::Code, or_unknown(code))
    )
}
