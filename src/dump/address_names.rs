//! Finds the name beside each address in a list that a person made, for display in reports.
//!
//! `AddressList::read_with_names` calls this on the text whose addresses it has already read. A
//! name is only shown and never relied on, so this is guesswork that cannot fail: an address
//! without a recognisable name simply gets none.

use std::collections::HashMap;

use alloy_primitives::Address;
use serde_json::Value;

use crate::frontend::{checked_address, label_name};

/// Words that identify the column of names, best first. A heading matches if it contains one.
const HEADINGS: [&str; 6] = ["name", "label", "description", "owner", "wallet", "account"];
/// Characters that may stand between a name and its address in one cell, and are trimmed off.
const SEPARATORS: [char; 9] = [' ', '#', ':', '=', '-', '–', '"', '\'', '\u{A0}'];

fn address(text: &str) -> Option<Address> {
    checked_address(text).ok().map(|(address, _)| address)
}

/// Finds names in JSON, at any depth. With A an address and N its name, the shapes are
/// `{"address": A, "name": N}`, `{A: N}`, `{A: {"name": N}}` and `{N: A}`.
fn add_from_json(json: &Value, names: &mut HashMap<Address, String>) {
    let Value::Object(members) = json else {
        return json.as_array().into_iter().flatten().for_each(|it| add_from_json(it, names));
    };
    for (key, value) in members {
        match (address(key), value.as_str().and_then(address)) {
            (Some(owner), _) => {
                names.extend(label_name(&value.to_string()).map(|name| (owner, name)))
            }
            (_, Some(owner)) if key.to_lowercase().contains("address") => {
                let name = column_of_names(members.keys()).and_then(|it| members.values().nth(it));
                names.extend(name.and_then(Value::as_str).map(|name| (owner, name.into())));
            }
            (_, Some(owner)) => _ = names.insert(owner, key.clone()),
            _ => add_from_json(value, names),
        }
    }
}

/// The index of the heading that most likely has the names. One that mentions "address", such as
/// "wallet address", is never chosen.
fn column_of_names(headings: impl Iterator<Item = impl AsRef<str>>) -> Option<usize> {
    let headings = Vec::from_iter(headings.map(|heading| heading.as_ref().to_lowercase()));
    let place = |word| headings.iter().position(|it| it.contains(word) && !it.contains("address"));
    HEADINGS.into_iter().find_map(place)
}

/// Splits a line into cells. The delimiter is the first of tab, `;`, `|` and `,`, in that order of
/// preference, that the line has outside quotes.
fn cells(line: &str) -> Vec<String> {
    let unquoted = String::from_iter(line.split('"').step_by(2));
    let delimiter = b"\t;|,".iter().copied().find(|it| unquoted.as_bytes().contains(it));
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).trim(csv::Trim::All).buffer_capacity(line.len() + 1);
    let row = reader
        .delimiter(delimiter.unwrap_or(b','))
        .from_reader(line.as_bytes())
        .into_records()
        .next();
    row.and_then(Result::ok).iter().flatten().map(String::from).collect()
}

/// Finds names in a list or a table, on the lines that have exactly one address.
///
/// If a line above the first address has a heading for names, that column is used. Otherwise the
/// name is the first cell that still has a letter once the address is removed. An address keeps the
/// first name found.
fn add_from_lines(text: &str, names: &mut HashMap<Address, String>) {
    let (mut column, mut has_rows) = (None, false);
    for line in text.split(['\n', '\r']).map(str::trim).filter(|line| !line.starts_with('#')) {
        let words = line.split(|letter: char| !letter.is_ascii_alphanumeric());
        let found = Vec::from_iter(words.filter_map(|word| Some((word, address(word)?))));
        let [(written, owner)] = found[..] else {
            if found.is_empty() && !has_rows {
                let cells = cells(line);
                column = column_of_names(cells.iter()).filter(|_| cells.len() > 1).or(column);
            }
            continue;
        };
        has_rows = true;
        let rest = |cell: &String| cell.replace(written, "").trim_matches(SEPARATORS).to_owned();
        let cells = cells(line);
        let name = match column.filter(|it| cells.get(*it).is_none_or(|it| !it.contains(written))) {
            Some(column) => cells.get(column).cloned(),
            None => cells.iter().map(rest).find(|cell| cell.contains(char::is_alphabetic)),
        };
        if let Some(name) = name.filter(|name| !name.is_empty()) {
            names.entry(owner).or_insert(name);
        }
    }
}

/// Returns the name of each address in `text` that has one.
pub(super) fn find(text: &str, is_json: bool) -> HashMap<Address, String> {
    let mut names = HashMap::new();
    match is_json {
        true => (serde_json::Deserializer::from_str(text).into_iter().map_while(Result::ok))
            .for_each(|json: Value| add_from_json(&json, &mut names)),
        false => add_from_lines(text, &mut names),
    }
    names
}
