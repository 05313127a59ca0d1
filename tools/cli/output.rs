//! Writes results to stdout, as text for people or as JSON Lines, and notes to stderr.
//!
//! Text from outside, such as a label or a token's symbol, must pass through [`escape_controls`] before it
//! reaches a terminal.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};

use alloy_primitives::KECCAK256_EMPTY;
use blockseek::frontend::ether;
use blockseek::{Account, B256, Field, U256};
use serde::Serialize;
use textwrap::core::display_width;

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

    /// Writes one result: `json` if `--json` was given, and otherwise `text`.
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

    /// Writes a line for people. With `--json` it writes nothing.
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

/// Writes a line to stderr. A closed stderr is ignored.
pub fn note(message: impl Display) {
    let lines: Vec<String> = message.to_string().split('\n').map(escape_controls).collect();
    let _ = writeln!(io::stderr(), "{}", lines.join("\n"));
}

/// Writes a note on what limits an answer, if there is one.
pub fn remark(caveat: Option<impl Display>) {
    caveat.into_iter().for_each(|caveat| note(format_args!("note: {caveat}")));
}

/// Escapes control characters and changes of writing direction, which a terminal would obey instead
/// of showing.
pub fn escape_controls(text: &str) -> String {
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

/// The number of columns that a line may take. For a pipe there is no limit, so that each row stays
/// on one line.
pub fn line_width() -> usize {
    let asked = std::env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok());
    let of_terminal = io::stdout().is_terminal().then(textwrap::termwidth);
    asked.or(of_terminal).unwrap_or(usize::MAX / 2).max(20)
}

/// Names and values in two aligned columns. A value wraps only at spaces, so no number is cut.
pub fn pairs(pairs: impl IntoIterator<Item = (&'static str, String)>) -> String {
    let (pairs, width): (Vec<_>, _) = (pairs.into_iter().collect(), line_width());
    let indent = pairs.iter().map(|(name, _)| name.len() + 2).max().unwrap_or(0);
    let options = textwrap::Options::new(width.saturating_sub(indent))
        .break_words(false)
        .word_splitter(textwrap::WordSplitter::NoHyphenation);
    let mut text = String::new();
    for (mut name, value) in pairs {
        for piece in textwrap::wrap(&value, &options) {
            let start = indent.min(width.saturating_sub(display_width(&piece)));
            if start < indent && !name.is_empty() {
                text += &format!("{}\n", std::mem::take(&mut name));
            }
            text += &format!("{:start$}{piece}\n", std::mem::take(&mut name));
        }
    }
    text
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

/// A count with its noun, such as "1 block" or "1,200 blocks".
pub fn counted(count: u64, noun: &str) -> String {
    let ending = match count {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", indicatif::HumanCount(count))
}

fn or_unknown(value: Option<impl Display>) -> String {
    value.map_or("unknown".into(), |value| value.to_string())
}

fn marked(account: &Account, field: Field, balance: fn(U256) -> String) -> String {
    let code = |hash| if hash == KECCAK256_EMPTY { "none".into() } else { B256::to_string(&hash) };
    let value = match field {
        Field::Balance => or_unknown(account.balance.map(balance)),
        Field::Nonce => or_unknown(account.nonce),
        _ => or_unknown(account.code_hash.map(code)),
    };
    if account.uncertain.contains(field) { value + " (uncertain)" } else { value }
}

/// A field for people, marked if it is uncertain.
pub fn field(account: &Account, field: Field) -> String {
    marked(account, field, |wei| format!("{wei} wei ({} ether)", ether(wei)))
}

/// The same, with a balance in ether alone.
pub fn brief_field(account: &Account, field: Field) -> String {
    marked(account, field, |wei| format!("{} ether", ether(wei)))
}
