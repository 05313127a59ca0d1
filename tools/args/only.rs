//! `--only`: addresses, and files of them.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail};
use blockseek::Address;
use encoding_rs_io::DecodeReaderBytes;

use super::WrongUsage;

/// A million addresses, each on a long row of a table.
const LARGEST_FILE: u64 = 256 << 20;

#[derive(clap::Args)]
pub struct Only {
    /// Keep just this address, or those in this file; may be repeated. A new index stores the list
    #[arg(long, value_name = "ADDRESS|FILE")]
    only: Vec<String>,
}

impl Only {
    pub fn addresses(&self) -> Result<Option<Vec<Address>>> {
        let mut addresses = Vec::new();
        for argument in &self.only {
            match super::address(argument) {
                Ok(address) => addresses.push(address),
                Err(_) if Path::new(argument).exists() => {
                    addresses.extend(read(argument).with_context(|| argument.clone())?)
                }
                Err(why) => {
                    bail!(WrongUsage(format!("--only {argument:?} is no file, and {why}")))
                }
            }
        }
        Ok((!addresses.is_empty()).then_some(addresses))
    }
}

/// Takes every address, wherever it stands, so that a list, a table and JSON all do.
fn read(path: &str) -> Result<Vec<Address>> {
    let mut text =
        BufReader::new(DecodeReaderBytes::new(std::fs::File::open(path)?)).take(LARGEST_FILE);
    let mut addresses = Vec::new();
    for (line, number) in text.by_ref().split(b'\n').zip(1..) {
        let line = String::from_utf8_lossy(&line?).into_owned();
        let live = line.split('\r').filter(|line| !line.trim_start().starts_with('#'));
        for word in live.flat_map(|line| line.split(|letter: char| !letter.is_ascii_alphanumeric()))
        {
            if looks_like_address(word) {
                let address = super::address(word).map_err(anyhow::Error::msg);
                addresses.push(address.with_context(|| format!("line {number}: `{word}`"))?);
            }
        }
    }
    if text.limit() == 0 {
        bail!("it is over the limit of {} MiB", LARGEST_FILE >> 20);
    }
    if addresses.is_empty() {
        bail!("it holds no address");
    }
    Ok(addresses)
}

/// Also with a digit mistyped, lost or doubled. Shorter words are names, and longer ones hashes.
fn looks_like_address(word: &str) -> bool {
    let is_bare_hex = || word.len() == 40 || !word.bytes().all(|digit| digit.is_ascii_digit());
    let is_hex = word.starts_with("0x")
        || word.starts_with("0X")
        || word.bytes().all(|digit| digit.is_ascii_hexdigit()) && is_bare_hex();
    is_hex && (32..=50).contains(&word.len())
}
