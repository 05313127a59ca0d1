//! Results on stdout, for people or as JSON; everything else on stderr.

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

/// Says what limits an answer, if anything does.
pub fn remark(caveat: Option<impl Display>) {
    caveat.into_iter().for_each(|caveat| note(format_args!("note: {caveat}")));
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

/// The columns that a line of output may take. A pipe gets each row on one line.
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

/// "1 block", "1,200 blocks".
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
