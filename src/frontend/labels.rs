//! Shows a label to people, and searches the labels by their words.
//!
//! A label is any JSON that a user attached to an address. It has no schema, so an address's name
//! is guessed from the usual keys.

use serde_json::value::RawValue;

use crate::json::Members;

/// The keys that may hold a name, best first, in lower case and without spaces or underscores.
const NAME_KEYS: [&str; 4] = ["name", "nametag", "label", "title"];
/// A name is cut to this many characters, so that it fits a table or a heading.
const MAX_NAME: usize = 80;

/// Flattens a JSON value to text without quotes or brackets. Numbers are never parsed, so they keep
/// all their digits.
fn plain(json: &str) -> String {
    let parts = match json.as_bytes().first() {
        Some(b'[') => (serde_json::from_str::<Vec<&RawValue>>(json).ok())
            .map(|items| Vec::from_iter(items.iter().map(|item| plain(item.get())))),
        Some(b'{') => members(json)
            .map(|members| Vec::from_iter(members.iter().map(|(key, it)| format!("{key}: {it}")))),
        Some(b'n') => Some(Vec::new()),
        _ => serde_json::from_str(json).ok().map(|text: String| vec![text]),
    };
    parts.map_or_else(|| json.to_owned(), |parts| parts.join(", "))
}

fn members(json: &str) -> Option<Vec<(String, String)>> {
    let members = serde_json::from_str::<Members<'_>>(json).ok()?.0;
    Some(members.into_iter().map(|(key, value)| (key.0.into(), plain(value.get()))).collect())
}

/// Each key of the label with its value as text, leaving out empty values.
pub fn label_lines(json: &str) -> Vec<(String, String)> {
    let mut lines = members(json).unwrap_or_else(|| vec![("label".into(), plain(json))]);
    lines.retain(|(_, text)| !text.is_empty());
    lines
}

/// The name to show for an address that has this label.
pub fn label_name(json: &str) -> Option<String> {
    let lines = label_lines(json);
    let named = |wanted: &str| {
        lines.iter().find(|(key, _)| key.replace([' ', '_'], "").eq_ignore_ascii_case(wanted))
    };
    let (_, name) = NAME_KEYS.into_iter().find_map(named).or(lines.first())?;
    Some(name.chars().take(MAX_NAME).collect())
}

/// The addresses whose labels have every word of `text` in their values, in any letter case. Those
/// whose names begin with `text` come first, then those whose names contain it, each in name order.
#[cfg(feature = "rpc")]
pub(crate) fn search_labels(
    snapshot: &crate::Snapshot,
    text: &str,
    check_cancelled: impl Fn() -> crate::Result<()>,
) -> crate::Result<Vec<crate::Address>> {
    let (text, mut found) = (text.to_lowercase(), Vec::new());
    for labelled in snapshot.labels()? {
        let (address, json) = check_cancelled().and(labelled)?;
        let values = Vec::from_iter(label_lines(json).iter().map(|(_, it)| it.to_lowercase()));
        if text.split_whitespace().all(|word| values.iter().any(|value| value.contains(word))) {
            let name = label_name(json).unwrap_or_default().to_lowercase();
            found.push((!name.starts_with(&text), !name.contains(&text), name, address));
        }
    }
    found.sort_unstable();
    Ok(found.into_iter().map(|(.., address)| address).collect())
}
